/* Loops over short vectors, written so that a compiler can use vector instructions. */
#ifndef CO_VECTORS_H
#define CO_VECTORS_H

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <string.h>

/* A function with this mark is built twice, and the loader picks the one for the processor. Neither
 * fuses a product with a sum, so both give the same digits. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define CO_VECTORISED __attribute__((target_clones("avx2", "default"), flatten))
#else
#define CO_VECTORISED
#endif

enum { LANES = 4 };

static inline double smaller(double a, double b) {
    return a < b ? a : b;
}

static inline double larger(double a, double b) {
    return a > b ? a : b;
}

static inline void copy(int n, const double *from, double *to) {
    memcpy(to, from, (size_t)n * sizeof *to);
}

static inline void clear(int n, double *x) {
    memset(x, 0, (size_t)n * sizeof *x);
}

static inline bool are_same(int n, const double *a, const double *b) {
    return memcmp(a, b, (size_t)n * sizeof *a) == 0;
}

static inline double add_lanes(const double *lanes) {
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
}

static inline double dot(int n, const double *a, const double *b) {
    double lanes[LANES] = {0}, rest = 0;
    for (; n >= LANES; n -= LANES, a += LANES, b += LANES)
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] += a[lane] * b[lane];
    for (int i = 0; i < n; i++)
        rest += a[i] * b[i];
    return add_lanes(lanes) + rest;
}

/* The sum of the sizes of a dot product's terms. */
static inline double dot_of_sizes(int n, const double *a, const double *b) {
    double lanes[LANES] = {0}, rest = 0;
    for (; n >= LANES; n -= LANES, a += LANES, b += LANES)
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] += fabs(a[lane] * b[lane]);
    for (int i = 0; i < n; i++)
        rest += fabs(a[i] * b[i]);
    return add_lanes(lanes) + rest;
}

static inline double norm(int n, const double *x) {
    return sqrt(dot(n, x, x));
}

static inline void add_scaled(int n, double factor, const double *restrict x, double *restrict y) {
    for (int i = 0; i < n; i++)
        y[i] += factor * x[i];
}

static inline void scale(int n, double factor, double *x) {
    for (int i = 0; i < n; i++)
        x[i] *= factor;
}

/* y += sign * the sum of factors[j] * row j, for rows that start `stride` apart. */
static inline void add_rows(int count, int n, double sign, const double *restrict factors,
                            const double *restrict rows, int stride, double *restrict y) {
    for (; count >= 4; count -= 4, factors += 4, rows += 4 * stride) {
        const double a = sign * factors[0], b = sign * factors[1];
        const double c = sign * factors[2], d = sign * factors[3];
        const double *second = rows + stride, *third = second + stride, *fourth = third + stride;
        for (int i = 0; i < n; i++)
            y[i] += (a * rows[i] + b * second[i]) + (c * third[i] + d * fourth[i]);
    }
    for (int j = 0; j < count; j++)
        add_scaled(n, sign * factors[j], rows + j * stride, y);
}

/* False if any entry is NaN. */
static inline bool are_within(int n, const double *x, double low, double high) {
    long long misses = 0;
    for (int i = 0; i < n; i++)
        misses += !((x[i] >= low) & (x[i] <= high));
    return misses == 0;
}

static inline bool are_finite(int n, const double *x) {
    return are_within(n, x, -DBL_MAX, DBL_MAX);
}

static inline double largest_size(int n, const double *x) {
    double lanes[LANES] = {0}, largest = 0;
    for (; n >= LANES; n -= LANES, x += LANES)
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] = larger(fabs(x[lane]), lanes[lane]);
    for (int i = 0; i < n; i++)
        largest = larger(fabs(x[i]), largest);
    return larger(larger(larger(lanes[0], lanes[2]), larger(lanes[1], lanes[3])), largest);
}

#endif
