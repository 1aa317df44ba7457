// Transparent huge pages that are shared by a fork, split and dropped. Says on standard error how much
// memory was huge.

#include "native.h"
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { HUGE = 2 << 20, BYTES = 4 * HUGE };

NATIVE static unsigned stir(unsigned char *memory) {
    unsigned sum = 0;
    for (int pass = 0; pass < 20; pass++)
        for (int i = 0; i < BYTES; i += 128)
            sum = sum * 31 + (memory[i] += (sum >> 9) + 1);
    return sum;
}

int main(void) {
    void *area = mmap(NULL, BYTES + HUGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    unsigned char *memory = (unsigned char *)(((uintptr_t)area + HUGE - 1) & -HUGE);
    madvise(memory, BYTES, MADV_HUGEPAGE);
    // A read would map the shared page of zeros, which the first write splits.
    memset(memory, 1, BYTES);
    int first = stir(memory), child;
    char line[100];
    for (FILE *summary = fopen("/proc/self/smaps_rollup", "r"); fgets(line, sizeof line, summary);)
        if (strstr(line, "AnonHugePages") && !strstr(line, " 0 kB"))
            fputs(line, stderr);
    if (fork() == 0)
        _exit(stir(memory));
    madvise(memory + HUGE + 4096, 8192, MADV_DONTNEED);
    madvise(memory + 2 * HUGE, HUGE, MADV_DONTNEED);
    int second = stir(memory);
    wait(&child);
    printf("%d %d %d\n", first, second, child);
    return 0;
}
