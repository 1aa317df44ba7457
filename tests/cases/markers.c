// `inside` runs only in the region "work", and `outside` only without it.
#include "../../include/tracefan.h"
#include <errno.h>
#include <pthread.h>

static volatile long sink;

__attribute__((noipa)) void inside(void) { for (long i = 0; i < 3000000; i++) sink = i; }
__attribute__((noipa)) void outside(void) { for (long i = 0; i < 2000000; i++) sink = -i; }

static void *worker(void *unused) {
    inside();
    return unused;
}

__attribute__((noipa)) void nest(int depth) {
    TRACEFAN_BEGIN("work");
    if (depth > 0) nest(depth - 1);
    inside();
    TRACEFAN_END("work");
}

int main(void) {
    errno = 0;
    TRACEFAN_END("work");
    outside();
    nest(2);
    if (errno != 0) return 1;
    outside();

    pthread_t thread;
    TRACEFAN_BEGIN("work");
    pthread_create(&thread, 0, worker, 0);
    pthread_join(thread, 0);
    TRACEFAN_END("work");

    TRACEFAN_BEGIN("open");
    outside();
    return 0;
}
