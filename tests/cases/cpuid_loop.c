/* A hot loop on the same page as a `cpuid`, which it runs now and then. */
#include <cpuid.h>
#include <stdio.h>

__attribute__((aligned(4096))) int main(void) {
    unsigned long sum = 1;
    for (long round = 0; round < 200000000; round++) {
        sum = sum * 3 + (sum >> 7);
        if (round % 10000000 == 0) {
            unsigned signature, brand, features, more_features;
            __cpuid(1, signature, brand, features, more_features);
            sum += signature + features;
        }
    }
    printf("%lx\n", sum);
}
