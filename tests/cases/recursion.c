// `f` recurses, calls others and ends in a tail call. What it calls also runs outside it.
static volatile long sink;

__attribute__((noipa)) long helper(long n) {
    for (long i = 0; i < n; i++) sink += i;
    return n;
}

__attribute__((noipa)) long f(int depth) {
    if (depth == 0) return helper(300);
    long sum = f(depth - 1);
    sum += helper(depth) * f(depth - 1);
    return sum ^ depth;
}

int main(void) {
    for (int round = 0; round < 3; round++) {
        helper(1000000);
        sink = f(15);
    }
    return 0;
}
