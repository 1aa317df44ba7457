// Walks 20 times through 6 MiB, which fit the default last level but not the second, and computes in between.
static volatile char lines[6 << 20];

__attribute__((noinline)) void walk(void) {
    for (unsigned i = 0; i < sizeof lines; i += 64) lines[i]++;
}

int main(void) {
    for (int round = 0; round < 20; round++) {
        walk();
        for (long i = 0; i < 2000000; i++) __asm__ volatile("" : "+r"(i));
    }
}
