// Code that is rewritten between calls, in place and through a second mapping, and code that rewrites its
// own next instruction.

#define _GNU_SOURCE
#include "native.h"
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

typedef unsigned Function(unsigned);

NATIVE int main(void) {
    // xor eax, eax; mov ecx, edi; again: add eax, CONSTANT; dec ecx; jnz again; ret
    // From no offset does it decode as a hazard, which would keep it from running natively.
    static const unsigned char sum[] = {0x31, 0xc0, 0x89, 0xf9, 0x05, 0, 0, 0, 0, 0xff, 0xc9, 0x75, 0xf7, 0xc3};
    // mov [rip + 1], edi; mov eax, CONSTANT; ret
    static const unsigned char echo[] = {0x89, 0x3d, 1, 0, 0, 0, 0xb8, 0, 0, 0, 0, 0xc3};
    int file = memfd_create("code", 0);
    if (ftruncate(file, 4096))
        return 1;
    char *code = mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_SHARED, file, 0);
    char *alias = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    memcpy(code, sum, sizeof sum);
    memcpy(code + 64, echo, sizeof echo);
    unsigned digest = 0;
    for (unsigned round = 0; round < 100; round++) {
        memcpy((round % 2 ? code : alias) + 5, &round, 4);
        digest = digest * 31 + ((Function *)code)(200000);
        digest += ((Function *)(code + 64))(digest & 7);
    }
    printf("%u\n", digest);
    return 0;
}
