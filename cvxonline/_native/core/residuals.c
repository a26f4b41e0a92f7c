#include "cone_solver.h"

/* A side further away than this, or at infinity, is taken to be here. No answer comes near it. */
static const double FURTHEST_SIDE = 1e60;
/* This stands for a constant d of zero, such as a count in a Poisson likelihood. */
static const double LEAST_DENOMINATOR = 1e-60;

/* Subtract d f(w / d) from the value of row e. */
static inline void add_perspective(const ConeSolver *c, int k) {
    const int e = c->first_perspective + k, d = c->perspectives[k].d, w = c->perspectives[k].w;
    const Tangent tangent = c->tangents[k] = tangent_at(power_of(c, k), c->s[d], c->s[w]);
    c->values[e] -= c->s[d] * tangent.f;
    c->terms[e] += fabs(tangent.d_slope) * c->terms[d] + fabs(tangent.w_slope) * c->terms[w];
}

CO_VECTORISED void co_find_values(const ConeSolver *c, bool moves_slacks) {
    for (int i = 0; i < c->m; i++) {
        const Total row = row_total(row_of(&c->A, i), c->u);
        const double b = larger(-FURTHEST_SIDE, c->b[i]);
        c->values[i] = row.value - b;
        c->terms[i] = row.terms + fabs(b);
    }
    for (int k = 0; k < c->perspective_count; k++) {
        const int d = c->perspectives[k].d;
        if (!is_inequality(c, d) && c->values[d] == 0)
            c->values[d] = LEAST_DENOMINATOR;
        c->s[d] = moves_slacks || !is_inequality(c, d) ? c->values[d] : c->s[d];
        add_perspective(c, k);
    }
    if (!moves_slacks)
        return;
    for (int i = c->equalities; i < c->inequalities_end; i++)
        c->s[i] = beyond_rounding(c->values[i], c->terms[i]);
    copy(c->m - c->free_end, c->values + c->free_end, c->s + c->free_end);
}

CO_VECTORISED void co_find_residuals(const ConeSolver *c) {
    for (int i = 0; i < c->m; i++)
        c->misses[i] = beyond_rounding(c->values[i] - c->s[i], c->terms[i]);
    copy(c->m, c->z, c->y);
    for (int k = 0; k < c->perspective_count; k++) {
        const double z = c->z[c->first_perspective + k];
        c->y[c->perspectives[k].d] += z * c->tangents[k].d_slope;
        c->y[c->perspectives[k].w] += z * c->tangents[k].w_slope;
    }
    for (int j = 0; j < c->n; j++) {
        const Total curved = row_total(row_of(&c->P, j), c->u);
        c->imbalances[j] = c->gradient[j] = curved.value + c->q[j];
        c->curved_terms[j] = curved.terms;
    }
    clear(c->n, c->forces);
    for (int i = 0; i < c->m; i++)
        if (c->y[i] != 0)
            add_forces(row_of(&c->A, i), -c->y[i], c->imbalances, c->forces);
    for (int j = 0; j < c->n; j++)
        c->imbalances[j] = beyond_rounding(c->imbalances[j], c->curved_terms[j] + c->forces[j]);
}
