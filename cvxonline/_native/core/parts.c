/* The units of a linear part that no row ties to the rest. _solvers/parts.py has the reasons. */
#include "cone_solver.h"

static const double NOISY_PRICE = 16, MOST_FROM_STATED = 20;

/* A part's sums are kept at its first column. */
typedef struct {
    const int32_t *firsts;
    const double *curvatures;
    int rest; /* where the sums are for the curved parts, or else for the largest */
    double *logs, *counts;
} Parts;

static inline int owner_of(Parts parts, int column) {
    return parts.curvatures[parts.firsts[column]] > 0 ? parts.rest : parts.firsts[column];
}

static Parts find_parts(const ConeSolver *c, const double *curvatures) {
    double *sizes = c->forces;
    Parts parts = {c->machine->plan + c->plan->parts, curvatures, 0, c->imbalances, c->forces};
    clear(c->n, sizes);
    for (int j = 0; j < c->n; j++)
        sizes[parts.firsts[j]] += curvatures[parts.firsts[j]] > 0 ? INFINITY : 1;
    for (int j = 0; j < c->n; j++)
        parts.rest = sizes[j] > sizes[parts.rest] ? j : parts.rest;
    return parts;
}

static bool has_others(const ConeSolver *c, Parts parts) {
    for (int j = 0; j < c->n; j++)
        if (owner_of(parts, j) != parts.rest)
            return true;
    return false;
}

static void forget_lengths(const ConeSolver *c, Parts parts) {
    clear(c->n, parts.logs);
    clear(c->n, parts.counts);
}

static void add_length(Parts parts, int column, double length) {
    if (fabs(length) > 0 && fabs(length) < INFINITY) {
        parts.logs[owner_of(parts, column)] += ilogb(length);
        parts.counts[owner_of(parts, column)]++;
    }
}

/* Add the sides of some rows that share a unit, unless they only fix an entry. */
static void add_sides(const ConeSolver *c, Parts parts, int first, int last) {
    const int start = c->A.starts[first];
    for (int i = first; i < last && c->A.starts[last] - start > (first < c->equalities); i++)
        add_length(parts, c->A.columns[start], c->b[i] * c->per_row_unit[i]);
}

/* The mean logarithm of a part's lengths less that of the rest's, if both have any. */
static double log_ratio(Parts parts, int owner, double otherwise) {
    const double *logs = parts.logs, *counts = parts.counts;
    if (counts[owner] == 0 || counts[parts.rest] == 0)
        return otherwise;
    return logs[owner] / counts[owner] - logs[parts.rest] / counts[parts.rest];
}

static inline double middle_of(double a, double b, double c) {
    return larger(smaller(a, b), smaller(larger(a, b), c));
}

void co_correct_linear_parts(const ConeSolver *c, const double *curvatures) {
    const Parts parts = find_parts(c, curvatures);
    if (!has_others(c, parts))
        return;
    double *as_stated = c->du, *prices = c->curved_terms;
    clear(c->n, prices);
    forget_lengths(c, parts);
    for (int j = 0; j < c->n; j++) {
        add_length(parts, j, c->units[j]);
        prices[owner_of(parts, j)] += fabs(c->q[j]);
    }
    for (int j = 0; j < c->n; j++)
        as_stated[j] = -log_ratio(parts, owner_of(parts, j), 0);
    forget_lengths(c, parts);
    co_derive_units(c);
    for (int i = 0; i < c->free_end; i++)
        add_sides(c, parts, i, i + 1);
    for (int k = 0; k < c->cone_count; k++)
        add_sides(c, parts, c->heads[k], c->heads[k + 1]);
    for (int j = 0; j < c->n; j++)
        if (c->curvatures[j] > 0)
            add_length(parts, j, c->q[j] / (c->curvatures[j] * c->units[j]));
    for (int j = 0; j < c->n; j++) {
        const int owner = owner_of(parts, j);
        const double stated = as_stated[j], sides = log_ratio(parts, owner, stated);
        const bool has_prices = prices[owner] > 0 && larger(sides, stated) > -NOISY_PRICE;
        const double by_sides =
            middle_of(stated - MOST_FROM_STATED, sides, stated + MOST_FROM_STATED);
        c->units[j] *= exp2(middle_of(has_prices ? 0 : (by_sides + stated) / 2, by_sides, stated));
    }
    co_derive_units(c);
}
