/* The check of an answer. `is_optimal` of `tests/native/optimality.py` repeats and explains it.
 */
#ifndef CO_OPTIMALITY_H
#define CO_OPTIMALITY_H

#include "plan.h"
#include "vectors.h"

/* How far off a sum may be, whose terms have sizes that add up to this. */
static inline double rounding_of(double terms) {
    return 64 * DBL_EPSILON * terms + 1e-150;
}

/* Correcting a miss that is only rounding would spread it to sums with smaller terms. */
static inline double beyond_rounding(double miss, double terms) {
    return fabs(miss) <= rounding_of(terms) / 8 ? 0 : miss;
}

/* Compressed rows, with sorted columns. */
typedef struct {
    int height;
    const int32_t *starts, *columns;
    const double *values;
} Sparse;

static inline Sparse sparse(const Machine *machine, SparsePlan plan) {
    const int32_t *table = machine->plan;
    return (Sparse){plan.height, table + plan.starts, table + plan.columns,
                    machine->arena + plan.values};
}

/* minimise u' P u / 2 + q' u + sum weights[i] * distance(A[i] u, [lower[i], upper[i]])
 *
 * An infinite weight makes a row a constraint. The first rows are equalities. */
typedef struct {
    int size, equalities;
    Sparse P, A;
    const double *q, *lower, *upper, *weights;
} Program;

/* `work` has 4 entries for each variable. */
bool co_is_optimal(const Program *program, const double *u, const double *y, double *work);

typedef struct {
    int count;
    const int32_t *columns;
    const double *values;
} Row;

static inline Row row_of(const Sparse *matrix, int i) {
    const int start = matrix->starts[i];
    return (Row){matrix->starts[i + 1] - start, matrix->columns + start, matrix->values + start};
}

/* Whether a row is long and has no gaps, so that a dense loop serves. */
static inline bool is_dense(Row row) {
    return row.count >= 2 * LANES && row.columns[row.count - 1] - row.columns[0] == row.count - 1;
}

static inline double row_times(Row row, const double *x) {
    if (is_dense(row))
        return dot(row.count, row.values, x + row.columns[0]);
    double sum = 0;
    for (int k = 0; k < row.count; k++)
        sum += row.values[k] * x[row.columns[k]];
    return sum;
}

/* A row times a vector, and the sum of the sizes of its terms. */
typedef struct {
    double value, terms;
} Total;

static inline Total row_total(Row row, const double *x) {
    if (is_dense(row)) {
        x += row.columns[0];
        return (Total){dot(row.count, row.values, x), dot_of_sizes(row.count, row.values, x)};
    }
    Total total = {0, 0};
    for (int k = 0; k < row.count; k++) {
        const double term = row.values[k] * x[row.columns[k]];
        total.value += term;
        total.terms += fabs(term);
    }
    return total;
}

static inline void add_row(Row row, double factor, double *restrict x) {
    if (factor == 0)
        return;
    if (is_dense(row))
        add_scaled(row.count, factor, row.values, x + row.columns[0]);
    else
        for (int k = 0; k < row.count; k++)
            x[row.columns[k]] += factor * row.values[k];
}

/* Add a row's force to some sums, and its size to the sizes of their terms. */
static inline void add_forces(Row row, double y, double *restrict sums, double *restrict terms) {
    for (int k = 0; k < row.count; k++) {
        const double force = y * row.values[k];
        sums[row.columns[k]] += force;
        terms[row.columns[k]] += fabs(force);
    }
}

#endif
