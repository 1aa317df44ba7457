// A TCG plugin that writes a record for each block that runs and for each access, through zstd level 1. A block
// is its distance from the one before, and is listed once when it is translated. An access is its distance from
// the instruction's last one, with its physical page whenever the offset to that changes.
//
// Its one argument is `out=FILE`, and it leaves the number of instructions in FILE.count. Debian ships no header
// for plugins, so the part of the interface that it needs is declared here, as of QEMU 7.2.

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zstd.h>

typedef uint64_t Id;
enum { NO_REGISTERS = 0, READS_AND_WRITES = 3 };

void qemu_plugin_register_vcpu_tb_trans_cb(Id, void (*)(Id, void *));
void qemu_plugin_register_vcpu_tb_exec_cb(void *, void (*)(unsigned, void *), int, void *);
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

#define BUFFER_BYTES (1 << 20)
static const char SIGNAL[] = "\x0f\x1f\x80tfan";

static Id self;
static FILE *out;
static ZSTD_CCtx *compressor;
static bool tracing, ended;
static char count_path[4096];
static uint8_t buffer[BUFFER_BYTES + 16];
static size_t used;
static uint64_t instructions, last_block;

enum { BLOCK, ACCESS, PAGE, LISTING };

struct block {
    uint64_t address, instructions;
};

// An instruction's last access.
struct site {
    uint64_t address, to_physical;
};

static void flush(ZSTD_EndDirective how) {
    static char packed[1 << 18];
    ZSTD_inBuffer input = {buffer, used, 0};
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

// A signed LEB128 number, with the kind in its lowest two bits.
static inline void put(int kind, int64_t value) {
    unsigned __int128 rest = (unsigned __int128)((uint64_t)value << 1 ^ (uint64_t)(value >> 63)) << 2 | kind;
    for (; rest >= 0x80; rest >>= 7) {
        buffer[used++] = rest | 0x80;
    }
    buffer[used++] = rest;
    if (used >= BUFFER_BYTES) {
        flush(ZSTD_e_continue);
    }
}

static void on_block(unsigned, void *data) {
    const struct block *block = data;
    put(BLOCK, block->address - last_block);
    last_block = block->address;
    instructions += block->instructions;
}

static void on_access(unsigned, uint32_t info, uint64_t address, void *data) {
    struct site *site = data;
    void *place = qemu_plugin_get_hwaddr(info, address);
    uint64_t physical = place ? qemu_plugin_hwaddr_phys_addr(place) : 0;
    if (physical - address != site->to_physical) {
        put(PAGE, physical >> 12);
    }
    put(ACCESS, address - site->address);
    *site = (struct site){address, physical - address};
}

static void on_translation(Id, void *block);

static void watch_translations(Id id) { qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation); }

// The reset throws away all translations, so that the boot runs without hooks and the command with them.
// There is none at the end, because QEMU 7.2 can go on using the access hooks that a reset has freed.
static void on_signal(unsigned, void *) {
    if (tracing) {
        flush(ZSTD_e_end);
        fflush(out);
        FILE *count = fopen(count_path, "w");
        if (!count || fprintf(count, "%lu\n", instructions) < 0 || fclose(count) != 0) {
            abort();
        }
        ended = true;
    } else {
        tracing = true;
        qemu_plugin_reset(self, watch_translations);
    }
}

static void on_translation(Id, void *block) {
    if (tracing) {
        struct block *data = malloc(sizeof *data);
        data->address = qemu_plugin_insn_vaddr(qemu_plugin_tb_get_insn(block, 0));
        data->instructions = qemu_plugin_tb_n_insns(block);
        put(LISTING, data->address);
        qemu_plugin_register_vcpu_tb_exec_cb(block, on_block, NO_REGISTERS, data);
    }
    for (size_t index = 0; index < qemu_plugin_tb_n_insns(block); index++) {
        void *instruction = qemu_plugin_tb_get_insn(block, index);
        size_t size = qemu_plugin_insn_size(instruction);
        if (size == strlen(SIGNAL) && memcmp(qemu_plugin_insn_data(instruction), SIGNAL, size) == 0) {
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_signal, NO_REGISTERS, NULL);
        } else if (tracing) {
            struct site *site = calloc(1, sizeof *site);
            put(LISTING, size);
            qemu_plugin_register_vcpu_mem_cb(instruction, on_access, NO_REGISTERS, READS_AND_WRITES, site);
        }
    }
}

int qemu_plugin_install(Id id, const void *, int count, char **arguments) {
    if (count != 1 || strncmp(arguments[0], "out=", 4) != 0 || !(out = fopen(arguments[0] + 4, "wb"))) {
        return -1;
    }
    self = id;
    snprintf(count_path, sizeof count_path, "%s.count", arguments[0] + 4);
    compressor = ZSTD_createCCtx();
    ZSTD_CCtx_setParameter(compressor, ZSTD_c_compressionLevel, 1);
    watch_translations(id);
    return 0;
}
