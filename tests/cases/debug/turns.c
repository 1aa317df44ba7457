// Two threads are preempted in the loop that calls `visit`.
#include <pthread.h>

static void visit(void) {}

static void *loop(void *unused) {
    for (int i = 0; i < 100; i++) {
        visit();
        for (volatile int j = 0; j < 40000; j++) {
        }
    }
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, loop, NULL);
    loop(NULL);
    return pthread_join(other, NULL);
}
