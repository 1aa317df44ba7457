// Pins a thread to each CPU. Each checks that all ways to ask for its CPU agree and that no CPU has seen a later
// time, and runs a marker 100 times more often than the one on the CPU before.
#define _GNU_SOURCE
#include <assert.h>
#include <cpuid.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static atomic_long latest;

static void check_time(void) {
    long before = latest;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    long nanoseconds = now.tv_sec * 1000000000 + now.tv_nsec;
    assert(nanoseconds >= before);
    latest = nanoseconds;
}

static void *work(void *argument) {
    unsigned cpu = (long)argument, by_call, by_vdso, eax, ebx, ecx, edx;
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    assert(sched_setaffinity(0, sizeof set, &set) == 0);
    syscall(SYS_getcpu, &by_call, NULL, NULL);
    getcpu(&by_vdso, NULL);
    __cpuid(1, eax, ebx, ecx, edx);
    assert(by_call == cpu && by_vdso == cpu && sched_getcpu() == (int)cpu && ebx >> 24 == cpu);
    for (unsigned round = 0; round < 100 * (cpu + 1); round++) {
        __asm__ volatile("nopl 0x71cefa7e(%rax)");
        check_time();
        if (round % 25 == 0) usleep(100);
    }
    return NULL;
}

int main(void) {
    long cpus = sysconf(_SC_NPROCESSORS_ONLN);
    pthread_t threads[64];
    for (long cpu = 0; cpu < cpus; cpu++) pthread_create(&threads[cpu], NULL, work, (void *)cpu);
    for (long cpu = 0; cpu < cpus; cpu++) pthread_join(threads[cpu], NULL);
    printf("%ld\n", cpus);
}
