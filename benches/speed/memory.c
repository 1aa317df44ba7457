// memory FILL SET SECONDS: fills FILL MiB with data, and then keeps changing every page of the first SET MiB.

#include <stdint.h>
#include <stdlib.h>
#include <time.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **arguments) {
    if (count != 4) {
        return 2;
    }
    size_t fill = atol(arguments[1]) << 17, set = atol(arguments[2]) << 17;
    volatile uint64_t *words = malloc(fill * sizeof *words);
    uint64_t state = 1;
    // No two pages are equal, and each compresses to about half.
    for (size_t index = 0; index < fill; index++) {
        state = state * 6364136223846793005 + 1442695040888963407;
        words[index] = index % 32 < 16 ? state : index / 32;
    }
    for (double end = now() + atof(arguments[3]); now() < end;) {
        for (size_t index = 0; index < set; index += 512) {
            words[index]++;
        }
    }
    return 0;
}
