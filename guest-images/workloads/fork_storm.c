// Waves of short processes, half of which execute this program again, over memory that they all change.

#include "native.h"
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile unsigned char memory[1 << 18];

NATIVE static int churn(unsigned seed) {
    for (unsigned i = 0; i < 50000; i++)
        seed = seed * 69069 + memory[(seed >> 8) % sizeof memory]++ + 1;
    return seed >> 25;
}

int main(int count, char **arguments) {
    if (count > 1)
        return churn(1);
    long sum = 0;
    for (int wave = 0; wave < 8; wave++) {
        for (int i = 0; i < 8; i++)
            if (fork() == 0)
                _exit(i % 2 ? churn(i) : execl(arguments[0], arguments[0], "child", NULL));
        sum += churn(wave);
        for (int status; wait(&status) > 0;)
            sum += status;
    }
    printf("%ld\n", sum);
    return 0;
}
