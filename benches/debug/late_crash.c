// Spoils three words at its start, sorts for the given number of seconds, and then crashes on one of them.
#include <stdlib.h>
#include <time.h>

enum { COUNT = 200000 };

// The sorting never touches the first page, reads the second, and writes to the third in each round.
static struct {
    long *alone;
    char gap[8192];
    long *beside_the_size;
    int size;
    char second_gap[8192];
    long *beside_the_counter;
    long rounds;
} state __attribute__((aligned(4096)));

static int compare(const void *left, const void *right) {
    int a = *(const int *)left, b = *(const int *)right;
    return (a > b) - (a < b);
}

int main(int argc, char **argv) {
    if (argc != 2)
        return 2;
    *(long *volatile *)&state.alone = (long *)8;
    *(long *volatile *)&state.beside_the_counter = (long *)8;
    *(long *volatile *)&state.beside_the_size = (long *)8;
    state.size = COUNT;
    int *numbers = malloc(COUNT * sizeof *numbers);
    for (time_t end = time(NULL) + atol(argv[1]); time(NULL) <= end; ++*(volatile long *)&state.rounds) {
        for (int i = 0; i < COUNT; i++)
            numbers[i] = rand();
        qsort(numbers, *(volatile int *)&state.size, sizeof *numbers, compare);
    }
    return (int)**(long *volatile *)&state.alone;
}
