/* Time a generated solver: driver TICKS IN OUT [SETTING...]
 *
 * IN has N_IN doubles for each tick. OUT gets the tick's seconds, its status and N_OUT doubles.
 * The bytes that the first tick left on the heap are printed last.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "tick.h" /* N_IN, N_OUT, start and tick */

static size_t heap(void) {
#ifdef __GLIBC__
    struct mallinfo2 info = mallinfo2();
    return info.uordblks + info.hblkhd;
#else
    return 0;
#endif
}

int main(int argc, char **argv) {
    if (argc < 4) return 2;
    size_t ticks = atoi(argv[1]), width = 2 + N_OUT;
    double *in = malloc(ticks * N_IN * sizeof *in), *out = malloc(ticks * width * sizeof *out);
    FILE *source = fopen(argv[2], "rb"), *sink = fopen(argv[3], "wb");
    if (!in || !out || !source || !sink) return 2;
    if (fread(in, N_IN * sizeof *in, ticks, source) != ticks) return 2;
    memset(out, 0xff, ticks * width * sizeof *out); /* NaN, and no page fault within a tick */

    size_t before = heap(), allocated = 0;
    start(argv + 4);
    for (size_t k = 0; k < ticks; k++) {
        double *row = out + k * width;
        struct timespec from, to;
        clock_gettime(CLOCK_MONOTONIC, &from);
        row[1] = tick(in + k * N_IN, row + 2);
        clock_gettime(CLOCK_MONOTONIC, &to);
        row[0] = (to.tv_sec - from.tv_sec) + 1e-9 * (to.tv_nsec - from.tv_nsec);
        if (k == 0) allocated = heap() - before;
    }
    printf("\n%zu\n", allocated);
    return fwrite(out, width * sizeof *out, ticks, sink) != ticks || fclose(sink);
}
