#include "ldl.h"

/* A pivot is at least this share of the updates that cancelled in it. */
static const double LEAST_PIVOT = 1e-14;

/* A column of L D, from one of its entries down. */
static inline Row tail(const Ldl *ldl, int column, int place) {
    return (Row){ldl->starts[column + 1] - place, ldl->rows + place, ldl->columns + place};
}

static inline Row column_of(const Ldl *ldl, int column) {
    return tail(ldl, column, ldl->starts[column]);
}

/* Subtract four columns' updates at once, and return the size of their part of the pivot. */
static inline double update_by_four(const Ldl *ldl, const Update *four, double *restrict work) {
    const double *restrict x[4];
    double factors[4], size = 0;
    for (int k = 0; k < 4; k++) {
        x[k] = ldl->columns + four[k].place;
        factors[k] = x[k][0] * ldl->reciprocals[four[k].column];
        size += fabs(factors[k] * x[k][0]);
    }
    if (size == 0)
        return 0;
    const Row below = tail(ldl, four->column, four->place);
    const double a = factors[0], b = factors[1], c = factors[2], d = factors[3];
    if (is_dense(below)) {
        work += below.columns[0];
        for (int i = 0; i < below.count; i++)
            work[i] -= (a * x[0][i] + b * x[1][i]) + (c * x[2][i] + d * x[3][i]);
    } else {
        for (int i = 0; i < below.count; i++)
            work[below.columns[i]] -= (a * x[0][i] + b * x[1][i]) + (c * x[2][i] + d * x[3][i]);
    }
    return size;
}

static inline double update_by_one(const Ldl *ldl, Update update, double *restrict work) {
    const Row below = tail(ldl, update.column, update.place);
    const double factor = below.values[0] * ldl->reciprocals[update.column];
    add_row(below, -factor, work);
    return fabs(factor * below.values[0]);
}

CO_VECTORISED void co_ldl_factor(const Ldl *ldl, const double *diagonal) {
    double *work = ldl->work;
    for (int k = 0; k < ldl->leaves; k++)
        ldl->reciprocals[k] = 1 / diagonal[ldl->nodes[k]];
    copy(ldl->starts[ldl->leaves], ldl->matrix, ldl->columns);
    const int32_t *ends = ldl->ends;
    for (int k = ldl->leaves, next = 0; k < ldl->order; k++, ends += 2) {
        const double own = work[k] = diagonal[ldl->nodes[k]];
        const int first = ldl->starts[k], last = ldl->starts[k + 1];
        double cancelled = 0;
        for (int place = first; place < last; place++)
            work[ldl->rows[place]] = ldl->matrix[place];
        for (; next < ends[0]; next += 4)
            cancelled += update_by_four(ldl, ldl->updates + next, work);
        for (; next < ends[1]; next++)
            cancelled += update_by_one(ldl, ldl->updates[next], work);
        for (int place = first; place < last; place++)
            ldl->columns[place] = work[ldl->rows[place]];
        const double sign = copysign(1, own), least = LEAST_PIVOT * (fabs(own) + cancelled);
        ldl->reciprocals[k] = sign / larger(sign * work[k], least);
    }
}

CO_VECTORISED void co_ldl_solve(const Ldl *ldl, double *x) {
    double *work = ldl->work;
    for (int k = 0; k < ldl->order; k++)
        work[k] = x[ldl->nodes[k]];
    for (int k = 0; k < ldl->order; k++)
        add_row(column_of(ldl, k), -work[k] * ldl->reciprocals[k], work);
    for (int k = ldl->order - 1; k >= 0; k--) {
        const double reciprocal = ldl->reciprocals[k];
        work[k] = reciprocal == 0 ? 0 : (work[k] - row_times(column_of(ldl, k), work)) * reciprocal;
        x[ldl->nodes[k]] = work[k];
    }
}
