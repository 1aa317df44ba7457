// Two named threads and a child process take turns. Each prints its ids, and marks its turns by writing to a
// word of its own at a fixed address.

#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define MARKS ((volatile long *)0x20000000)
#define TURNS 300

static void take_turns(int mark, const char *name) {
    prctl(PR_SET_NAME, name);
    dprintf(STDOUT_FILENO, "%d %d %d\n", mark, getpid(), gettid());
    for (int turn = 1; turn <= TURNS; turn++) {
        MARKS[mark] = turn;
        sched_yield();
        if (turn % 100 == 0)
            usleep(15000);
    }
}

static void *thread(void *unused) {
    take_turns(1, "worker");
    return unused;
}

int main(void) {
    pthread_t worker;
    mmap((void *)MARKS, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    if (fork() == 0) {
        take_turns(2, "<img src=x>;\033\"");
        return 0;
    }
    pthread_create(&worker, NULL, thread, NULL);
    take_turns(0, "tasks");
    pthread_join(worker, NULL);
    return wait(NULL) < 0;
}
