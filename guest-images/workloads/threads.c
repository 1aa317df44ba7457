// Threads that take turns by spinning on shared memory, so only the timer can switch between them, and
// that race for an atomic counter.

#include "native.h"
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

enum { THREADS = 3, ROUNDS = 3, ADDITIONS = 200000 };

static atomic_long turn, total;

NATIVE static void *work(void *argument) {
    for (long round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < ADDITIONS; i++)
            total += i;
        while (turn != round * THREADS + (long)argument)
            __builtin_ia32_pause();
        turn++;
    }
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    for (long i = 0; i < THREADS; i++)
        if (pthread_create(&threads[i], NULL, work, (void *)i))
            return 1;
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    printf("%ld %ld\n", turn, total);
    return 0;
}
