// A TCG plugin that writes each instruction's address, and each access's virtual and physical address,
// through zstd level 1. Its one argument is `out=FILE`. Debian ships no header for plugins, so the part of
// the interface that it needs is declared here, as of QEMU 7.2.

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zstd.h>

typedef uint64_t Id;
enum { NO_REGISTERS = 0, READS_AND_WRITES = 3 };

void qemu_plugin_register_vcpu_tb_trans_cb(Id, void (*)(Id, void *));
void qemu_plugin_register_vcpu_insn_exec_cb(void *, void (*)(unsigned, void *), int, void *);
void qemu_plugin_register_vcpu_mem_cb(void *, void (*)(unsigned, uint32_t, uint64_t, void *), int, int, void *);
void qemu_plugin_reset(Id, void (*)(Id));
size_t qemu_plugin_tb_n_insns(const void *);
void *qemu_plugin_tb_get_insn(const void *, size_t);
const void *qemu_plugin_insn_data(const void *);
size_t qemu_plugin_insn_size(const void *);
uint64_t qemu_plugin_insn_vaddr(const void *);
void *qemu_plugin_get_hwaddr(uint32_t, uint64_t);
uint64_t qemu_plugin_hwaddr_phys_addr(const void *);

int qemu_plugin_version = 1;

#define WORDS (1 << 17)
static const char SIGNAL[] = "\x0f\x1f\x80tfan";

static Id self;
static FILE *out;
static ZSTD_CCtx *compressor;
static bool tracing, ended;
static uint64_t words[WORDS];
static size_t used;

static void flush(ZSTD_EndDirective how) {
    static char packed[1 << 18];
    ZSTD_inBuffer input = {words, used * sizeof *words, 0};
    size_t left;
    if (ended) {
        used = 0;
        return;
    }
    do {
        ZSTD_outBuffer output = {packed, sizeof packed, 0};
        left = ZSTD_compressStream2(compressor, &output, &input, how);
        if (ZSTD_isError(left) || fwrite(packed, 1, output.pos, out) != output.pos) {
            abort();
        }
    } while (input.pos < input.size || (how == ZSTD_e_end && left > 0));
    used = 0;
}

static inline void put(uint64_t word) {
    words[used++] = word;
    if (used == WORDS) {
        flush(ZSTD_e_continue);
    }
}

static void on_instruction(unsigned, void *address) { put((uintptr_t)address); }

static void on_access(unsigned, uint32_t info, uint64_t address, void *) {
    void *place = qemu_plugin_get_hwaddr(info, address);
    put(address);
    put(place ? qemu_plugin_hwaddr_phys_addr(place) : 0);
}

static void on_translation(Id, void *block);

static void watch_translations(Id id) { qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation); }

// The reset throws away all translations, so that the boot runs without hooks and the command with them.
// There is none at the end, because QEMU 7.2 can go on using the access hooks that a reset has freed.
static void on_signal(unsigned, void *) {
    if (tracing) {
        flush(ZSTD_e_end);
        fflush(out);
        ended = true;
    } else {
        tracing = true;
        qemu_plugin_reset(self, watch_translations);
    }
}

static void on_translation(Id, void *block) {
    for (size_t index = 0; index < qemu_plugin_tb_n_insns(block); index++) {
        void *instruction = qemu_plugin_tb_get_insn(block, index);
        size_t size = qemu_plugin_insn_size(instruction);
        if (size == strlen(SIGNAL) && memcmp(qemu_plugin_insn_data(instruction), SIGNAL, size) == 0) {
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_signal, NO_REGISTERS, NULL);
        } else if (tracing) {
            void *address = (void *)(uintptr_t)qemu_plugin_insn_vaddr(instruction);
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_instruction, NO_REGISTERS, address);
            qemu_plugin_register_vcpu_mem_cb(instruction, on_access, NO_REGISTERS, READS_AND_WRITES, NULL);
        }
    }
}

int qemu_plugin_install(Id id, const void *, int count, char **arguments) {
    if (count != 1 || strncmp(arguments[0], "out=", 4) != 0 || !(out = fopen(arguments[0] + 4, "wb"))) {
        return -1;
    }
    self = id;
    compressor = ZSTD_createCCtx();
    ZSTD_CCtx_setParameter(compressor, ZSTD_c_compressionLevel, 1);
    watch_translations(id);
    return 0;
}
