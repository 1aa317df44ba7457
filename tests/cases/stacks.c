// Recursion, tail calls, longjmp, a signal and a fork, with sleeps that spread them over several intervals.

#include <setjmp.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#define APART __attribute__((noipa))

static volatile int sink;
static jmp_buf landing;

APART void leaf(int rounds) {
    for (int round = 0; round < rounds; round++)
        sink += round;
}

APART void second_tail(int rounds) { leaf(rounds + 1); }

APART void first_tail(int rounds) { second_tail(rounds + 1); }

APART void descend(int depth) {
    if (depth == 0)
        usleep(15000);
    else
        descend(depth - 1);
    first_tail(100);
    sink++;
}

APART void dive(int depth) {
    if (depth > 0)
        dive(depth - 1);
    else if (usleep(15000) == 0)
        longjmp(landing, 1);
    sink++;
}

APART void escape(void) {
    if (!setjmp(landing))
        dive(3);
    leaf(7);
    sink++;
}

APART void handler(int number) {
    leaf(number);
    sink++;
}

APART void split(void) {
    if (fork() == 0) {
        leaf(500);
        _exit(0);
    }
    wait(0);
    sink++;
}

int main(int count, char **arguments) {
    for (int round = 0; round < 3; round++) {
        descend(2);
        escape();
    }
    if (count > 1 && arguments[1]) {
        signal(SIGUSR1, handler);
        raise(SIGUSR1);
        split();
    }
    return 0;
}
