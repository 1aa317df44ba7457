// Relaxes a grid with OpenMP, with a barrier after each of a thousand sweeps. The argument is the grid's size.
#include <stdio.h>
#include <stdlib.h>

enum { SWEEPS = 1000 };

int main(int argc, char **argv) {
    long cells = argc > 1 ? atol(argv[1]) : 100000;
    unsigned *grids[2] = {calloc(cells, sizeof(unsigned)), calloc(cells, sizeof(unsigned))};
    for (long cell = 0; cell < cells; cell++) grids[0][cell] = cell * 2654435761u;
#pragma omp parallel
    for (int sweep = 0; sweep < SWEEPS; sweep++) {
        unsigned *from = grids[sweep % 2], *to = grids[1 - sweep % 2];
#pragma omp for
        for (long cell = 1; cell < cells - 1; cell++) to[cell] = (from[cell - 1] * 3 + from[cell + 1]) ^ from[cell] >> 3;
    }
    unsigned sum = 0;
    for (long cell = 0; cell < cells; cell++) sum = sum * 31 + grids[SWEEPS % 2][cell];
    printf("%u\n", sum);
}
