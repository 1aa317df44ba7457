// Two threads, each on its own CPU, take 40 turns at writing 4,096 lines. All turns but the first two move every line.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>

static volatile char buffer[256 << 10] __attribute__((aligned(64)));
static pthread_barrier_t turn_ended;

__attribute__((noinline)) void write_all(void) {
    for (unsigned i = 0; i < sizeof buffer; i += 64) buffer[i]++;
}

static void *take_turns(void *argument) {
    long cpu = (long)argument;
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    sched_setaffinity(0, sizeof set, &set);
    pthread_barrier_wait(&turn_ended);
    for (int turn = 0; turn < 40; turn++) {
        if (turn % 2 == cpu) {
            write_all();
            for (long i = 0; i < 500000; i++) __asm__ volatile("" : "+r"(i));
        }
        pthread_barrier_wait(&turn_ended);
    }
    return 0;
}

int main(void) {
    pthread_t other;
    pthread_barrier_init(&turn_ended, 0, 2);
    pthread_create(&other, 0, take_turns, (void *)1);
    take_turns(0);
    pthread_join(other, 0);
}
