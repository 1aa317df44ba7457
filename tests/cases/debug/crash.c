// A loop runs one element past its array and spoils the pointer behind it. That is used only much later.
#include <stdio.h>
#include <stdlib.h>

struct account {
    long history[4];
    long *balance;
};

static void forget_history(struct account *account) {
    for (int i = 0; i <= 4; i++)
        account->history[i] = 0;
}

static long work(long rounds) {
    long sum = 0;
    for (long i = 0; i < rounds; i++)
        sum += i * i % 7;
    return sum;
}

int main(int argc, char **argv) {
    long balance = 100;
    struct account *account = calloc(1, sizeof *account);
    account->balance = &balance;
    forget_history(account);
    fputs("working\n", stderr);
    long earned = work(argc > 1 ? atol(argv[1]) : 1000);
    *account->balance += earned;
    return 0;
}
