// Each function named `by_...` is left in another way. `inside` runs only within them, and `outside` only without.
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#define KEPT extern "C" __attribute__((noipa))

static volatile long sink;
static jmp_buf landing;

// Both take more than an interval, and neither touches the stack.
KEPT void inside() { for (long i = 0; i < 3000000; i++) sink = i; }
KEPT void outside() { for (long i = 0; i < 2000000; i++) sink = -i; }

KEPT void by_tail_call() { inside(); }

KEPT void jump() { inside(); _longjmp(landing, 1); }
KEPT void by_longjmp() { jump(); sink = 0; }

KEPT void by_return_after_longjmp() {
    if (!_setjmp(landing)) jump();
    inside();
    sink = 0;
}

KEPT void throws() { inside(); throw 1; }
KEPT void by_exception() { throws(); sink = 0; }

KEPT void handler(int) { inside(); sink = 0; }
KEPT void by_return_after_signal() { raise(SIGUSR1); inside(); sink = 0; }

KEPT void *other_thread(void *) { outside(); return nullptr; }
KEPT void by_return_after_thread() {
    pthread_t thread;
    pthread_create(&thread, nullptr, other_thread, nullptr);
    inside();
    pthread_join(thread, nullptr);
    sink = 0;
}

KEPT void by_exec(char *program) { inside(); execl(program, program, "again", nullptr); abort(); }

int main(int count, char **arguments) {
    outside();
    if (count > 1) return 0;
    // The handler's stack lies above the frames that it interrupts.
    char stack[65536];
    stack_t alternate = {stack, 0, sizeof stack};
    sigaltstack(&alternate, nullptr);
    struct sigaction action = {};
    action.sa_handler = handler;
    action.sa_flags = SA_ONSTACK;
    sigaction(SIGUSR1, &action, nullptr);

    by_tail_call();
    if (!_setjmp(landing)) by_longjmp();
    // Only long after the jump does the stack show where it has landed.
    for (long i = 0; i < 1000000; i++) sink = i;
    by_return_after_longjmp();
    try { by_exception(); } catch (int) { outside(); }
    by_return_after_signal();
    by_return_after_thread();
    for (int i = 0; i < 7; i++) getppid();
    by_exec(arguments[0]);
}
