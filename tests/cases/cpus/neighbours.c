// A thread on each of two CPUs counts in its own counter, and now and then in a common one.
// The own counters share a line unless PADDED is defined. The argument is how far they count.
#define _GNU_SOURCE
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef PADDED
#define APART 64
#else
#define APART 8
#endif

static _Alignas(128) struct {
    _Alignas(APART) volatile long count;
} counters[128 / APART];
static _Alignas(128) atomic_long common[16];
static pthread_barrier_t start;
static long limit;

static void *count(void *argument) {
    long cpu = (long)argument, rounds = limit;
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    if (sched_setaffinity(0, sizeof set, &set)) abort();
    pthread_barrier_wait(&start);
    for (long round = 0; round < rounds; round++) {
        counters[cpu].count++;
        if (round % 64 == 0) common[0]++;
    }
    return NULL;
}

int main(int argc, char **argv) {
    limit = argc > 1 ? atol(argv[1]) : 100000;
    pthread_barrier_init(&start, NULL, 2);
    pthread_t threads[2];
    for (long cpu = 0; cpu < 2; cpu++) pthread_create(&threads[cpu], NULL, count, (void *)cpu);
    for (long cpu = 0; cpu < 2; cpu++) pthread_join(threads[cpu], NULL);
    printf("%ld %ld\n", counters[0].count + counters[1].count, (long)common[0]);
}
