// A program whose landmarks repeat. Each pass of the outer loop goes through the very same registers and
// stack; only a counter on the heap tells them apart, and it changes too rarely to become a witness.

#include <stdio.h>
#include <stdlib.h>

// A page away from the C library's `cpuid`, or else it would never run natively.
__attribute__((noipa, aligned(4096))) static void count(long *passes) {
    __asm__ volatile(
        "1: mov $200000, %%ecx\n"
        "2: dec %%ecx\n"
        "   jnz 2b\n"
        "   incq (%0)\n"
        "   cmpq $700, (%0)\n"
        "   jne 1b\n"
        :
        : "r"(passes)
        : "rcx", "cc", "memory");
}

__attribute__((aligned(4096), section(".text"))) int main(void) {
    long *passes = calloc(1, sizeof *passes);
    count(passes);
    printf("%ld\n", *passes);
    return 0;
}
