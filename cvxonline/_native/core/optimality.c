#include "optimality.h"

static const double IMBALANCE = 1e-12;

/* The nearest multiplier that a row's value allows. It is infinite if a constraint is broken. */
static inline double allowed(const Program *program, int i, Total row, double y) {
    const double blur = rounding_of(row.terms), weight = program->weights[i];
    const double above = row.value - program->upper[i], below = program->lower[i] - row.value;
    const double least = above > blur ? weight : below >= -blur ? -weight : 0;
    const double most = below > blur ? -weight : above >= -blur ? weight : 0;
    const bool is_defined = !(isnan(above) | isnan(below) | isnan(weight));
    return is_defined && isfinite(blur + y) ? smaller(larger(y, least), most) : INFINITY;
}

CO_VECTORISED bool co_is_optimal(const Program *program, const double *u, const double *y,
                                 double *work) {
    const int n = program->size;
    double *residual = work, *forces = work + n, *slopes = work + 2 * n, *rounding = work + 3 * n;
    for (int j = 0; j < n; j++) {
        const Total curved = row_total(row_of(&program->P, j), u);
        residual[j] = curved.value + program->q[j];
        slopes[j] = fabs(residual[j]);
        rounding[j] = rounding_of(curved.terms);
        forces[j] = 0;
    }
    for (int i = 0; i < program->A.height; i++) {
        const Row row = row_of(&program->A, i);
        const double multiplier = allowed(program, i, row_total(row, u), y[i]);
        if (multiplier == 0)
            continue;
        if (!isfinite(multiplier))
            return false;
        add_forces(row, multiplier, residual, forces);
        if (program->weights[i] < INFINITY)
            for (int k = 0; k < row.count; k++)
                slopes[row.columns[k]] += fabs(multiplier * row.values[k]);
    }
    double support = 0;
    for (int j = 0; j < n; j++)
        if (forces[j] > 0 && slopes[j] > support * forces[j])
            support = smaller(slopes[j] / forces[j], 1);
    long long misses = 0;
    for (int j = 0; j < n; j++) {
        const double allowance = rounding[j] + IMBALANCE * support * forces[j];
        const double most = fabs(residual[j]) + DBL_EPSILON * forces[j];
        misses += !((most <= allowance) & (allowance <= DBL_MAX));
    }
    return misses == 0 && are_finite(n, u);
}
