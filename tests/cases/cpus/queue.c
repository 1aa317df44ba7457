// Two threads put numbers into a bounded queue without locks, and two take them out. The argument is how many.
#include <immintrin.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

enum { SLOTS = 4096, PAIRS = 2 };

// A slot's turn is twice the round while it is free, and one more while it is full.
static struct {
    atomic_long turn;
    long value;
} slots[SLOTS];
static atomic_long next_put, next_take, sum;
static long each;

static long claim(atomic_long *next, int full) {
    for (;;) {
        long ticket = *next;
        if (slots[ticket % SLOTS].turn == ticket / SLOTS * 2 + full &&
            atomic_compare_exchange_weak(next, &ticket, ticket + 1))
            return ticket % SLOTS;
        _mm_pause();
    }
}

static void *put(void *unused) {
    for (long value = 0; value < each; value++) {
        long slot = claim(&next_put, 0);
        slots[slot].value = value;
        slots[slot].turn++;
    }
    return unused;
}

static void *take(void *unused) {
    for (long count = 0; count < each; count++) {
        long slot = claim(&next_take, 1);
        sum += slots[slot].value * slots[slot].value;
        slots[slot].turn++;
    }
    return unused;
}

int main(int argc, char **argv) {
    each = argc > 1 ? atol(argv[1]) : 100000;
    pthread_t threads[2 * PAIRS];
    for (int index = 0; index < 2 * PAIRS; index++) pthread_create(&threads[index], NULL, index % 2 ? take : put, NULL);
    for (int index = 0; index < 2 * PAIRS; index++) pthread_join(threads[index], NULL);
    printf("%ld\n", (long)sum);
}
