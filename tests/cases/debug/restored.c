// A word is read all along. Halfway through it is changed, and put back at once.
static volatile long step __attribute__((aligned(4096))) = 1;
static volatile char rest_of_the_page[4096] __attribute__((aligned(4096))) = {1};

static long work(void) {
    long sum = 0;
    for (long i = 0; i < 20000000; i++)
        sum += step;
    return sum;
}

int main(void) {
    long sum = work();
    step = 2;
    step = 1;
    sum += work();
    return *(volatile int *)(sum - 40000000) + rest_of_the_page[0];
}
