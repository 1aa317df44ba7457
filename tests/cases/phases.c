// Three phases of different lengths that differ in their branches and in their cache misses, twice over.

#include <stdint.h>

#define WORDS (1 << 17)

static volatile uint64_t table[WORDS];

int main(void) {
    uint64_t state = 1;
    for (int round = 0; round < 2; round++) {
        for (int step = 0; step < 300000; step++) {
            state = state * 6364136223846793005u + 1;
            table[state >> 47] += step;
        }
        for (int step = 0; step < 200000; step++) {
            for (uint64_t bits = table[step % 64] | 0x100; bits & 0x1ff; bits >>= 7)
                table[bits & 7] = bits;
        }
        for (int step = 0; step < 4 * WORDS; step++)
            state += table[step % WORDS];
    }
    return state == 0;
}
