// Memory that others write: the kernel in `read`, a child through shared memory, and a disk.
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static char buffer[8];
static char sector[4096] __attribute__((aligned(4096)));
static int *shared;
static int after_fork;

static void on_signal(int number) {
    after_fork = number;
}

static void ready(void) {}

int main(void) {
    shared = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    *shared = 1;
    sector[0] = 1;
    ready();
    if (read(open("input", O_RDONLY), buffer, 5) != 5)
        return 1;
    if (fork() == 0) {
        // This page is the child's own copy.
        after_fork = 99;
        *shared = 42;
        _exit(0);
    }
    wait(NULL);
    if (read(open("/dev/vda", O_RDONLY | O_DIRECT), sector, sizeof sector) != sizeof sector)
        return 2;
    signal(SIGUSR1, on_signal);
    raise(SIGUSR1);
    return 7;
}
