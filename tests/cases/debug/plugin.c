// As a library, a function with a thread-local variable. With HOST, the program that loads it.
#ifdef HOST
#include <dlfcn.h>
#include <stdio.h>

int main(void) {
    int (*triple)(int) = dlsym(dlopen("./plugin.so", RTLD_NOW), "triple");
    for (int i = 1; i <= 5; i++) {
        int result = triple(i);
        fprintf(stderr, "result %d\n", result);
    }
    return 0;
}
#else
__thread int calls;

int triple(int number) {
    calls++;
    return 3 * number;
}
#endif
