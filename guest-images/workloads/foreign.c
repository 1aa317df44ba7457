// Runs an instruction that -march=native gives on a host with AVX-512. With an argument, it runs one that no
// CPU has.

int main(int count, char **arguments) {
    (void)arguments;
    if (count > 1)
        __builtin_trap();
    __asm__ volatile("vpmullq %zmm1, %zmm2, %zmm3");
    return 0;
}
