// Random updates to a table of 100,000 small pages. They get their frames in no order, so each needs a mapping of its own.
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>

#define WORDS (100000ul * 512)

int main(void) {
    prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
    unsigned long *table = calloc(WORDS, 8), x = 1, sum = 0;
    for (long i = 0; i < 10000000; i++) {
        x = x * 6364136223846793005 + 1;
        sum += table[(x >> 32) * WORDS >> 32]++;
    }
    printf("%lu\n", sum);
}
