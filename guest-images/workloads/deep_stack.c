// Recurses through 40 MB of stack, which is five times the usual limit.

#include <stdio.h>

__attribute__((noipa)) static long descend(long depth) {
    volatile char frame[4000];
    frame[0] = 1;
    if (depth == 0)
        return 0;
    long below = descend(depth - 1);
    return below + frame[0];
}

int main(void) {
    printf("%ld\n", descend(10000));
    return 0;
}
