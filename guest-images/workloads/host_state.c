// Reads what a host would leak into a guest, each time after enough work to be running natively.

#include <cpuid.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <x86intrin.h>

#define ROUNDS 20
// A page of its own for each, so that a hazard in one does not get the others interpreted.
#define ALONE __attribute__((noipa, aligned(4096)))

static volatile uint64_t seen[ROUNDS][4];
static volatile sig_atomic_t traps;
static _Alignas(16) unsigned char saved[ROUNDS][512];

// Ends with a multiplication, which leaves four flags undefined.
ALONE static uint64_t work(uint64_t value) {
    for (int i = 0; i < 300000; i++) {
        value = (value ^ value >> 29) * 0x9e3779b97f4a7c15;
    }
    __asm__ volatile("fld1; fstp %%st(0); imul %0, %0" : "+r"(value) : : "cc");
    return value;
}

ALONE static uint64_t flags(void) { return __readeflags(); }

ALONE static uint64_t time_stamp(void) { return __rdtsc(); }

ALONE static void trap(void) { __asm__ volatile("int3"); }

ALONE static void save(unsigned char *area) { _fxsave64(area); }

// Runs natively, with x87 pointers that are not zero.
ALONE static void load_environment(void) {
    static const uint32_t environment[7] = {0x27f, 0, 0xffff, 0x1234, 0x1d90033, 0x5678, 0x2b};
    __asm__ volatile("fldenv %0" : : "m"(environment));
}

ALONE static void brand(unsigned *words) {
    for (int leaf = 0; leaf < 3; leaf++, words += 4) {
        __cpuid(0x80000002 + leaf, words[0], words[1], words[2], words[3]);
    }
}

ALONE static void count_trap(int signal) { traps += signal == SIGTRAP; }

int main(void) {
    signal(SIGTRAP, count_trap);
    unsigned name[13] = {0};
    int ours = 0, ordered = 0;
    for (int round = 0; round < ROUNDS; round++) {
        seen[round][0] = work(round + 1);
        seen[round][1] = flags();
        work(1);
        seen[round][2] = time_stamp();
        work(2);
        trap();
        work(3);
        load_environment();
        save(saved[round]);
        work(4);
        brand(name);
        ours += strncmp((char *)name, "tracefan", 8) == 0;
        ordered += round == 0 || seen[round][2] > seen[round - 1][2];
    }
    printf("%d %d %d\n", ours, ordered, traps);
    return 0;
}
