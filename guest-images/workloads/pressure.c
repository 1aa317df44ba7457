// Maps a file that is larger than the guest's free memory and reads it twice, so that the kernel clears
// accessed bits, takes pages away and uses their frames again.

#include "native.h"
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

NATIVE int main(int count, char **arguments) {
    int file = open(arguments[count - 1], O_RDONLY);
    long bytes = lseek(file, 0, SEEK_END);
    const unsigned long *words = mmap(NULL, bytes, PROT_READ, MAP_PRIVATE, file, 0);
    if (words == MAP_FAILED)
        return 1;
    unsigned long digest = 0;
    for (int pass = 0; pass < 2; pass++)
        for (long i = 0; i < bytes / 8; i += 8) {
            digest = digest * 31 + words[i] + words[i % 65536];
            // Without a stretch that has no page fault, nothing would run natively.
            if (i % (1 << 19) == 0)
                for (long round = 0; round < 1000000; round++)
                    digest = digest * 31 + words[round % 65536];
        }
    printf("%lu\n", digest);
    return 0;
}
