// Two threads add to one total without a lock. The slow one reads it first and writes it last.
#include <pthread.h>
#include <stdio.h>

static volatile long total;
static volatile int slow_has_read, quick_has_written;
static __thread int own_number;

static void *slow(void *unused) {
    own_number = 11;
    long seen = total;
    slow_has_read = 1;
    // The registers hold these while the thread is preempted.
    __asm__ volatile("movq %0, %%xmm7; fldpi" : : "r"(0x1122334455667788));
    while (!quick_has_written) {
    }
    __asm__ volatile("fstp %st(0)");
    total = seen + 1;
    return unused;
}

static void *quick(void *unused) {
    own_number = 22;
    while (!slow_has_read) {
    }
    total += 100;
    quick_has_written = 1;
    return unused;
}

int main(void) {
    pthread_t threads[2];
    pthread_create(&threads[0], NULL, slow, NULL);
    pthread_create(&threads[1], NULL, quick, NULL);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    printf("total %ld\n", total);
    return 0;
}
