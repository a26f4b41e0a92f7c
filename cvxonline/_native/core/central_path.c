/* The central path: a start on it, and one of Mehrotra's predictor-corrector steps along it. */
#include "cone_solver.h"
#include "second_order.h"

/* A step goes this share of the way to the boundary: the first, or up to the second near the end.
 */
static const double LEAST_SHARE = 0.99, MOST_SHARE = 0.9999;
/* The tangent of a perspective holds only while its d shrinks by less than this share. */
static const double MOST_SHRINK = 0.9;
/* mu falls no faster than this share of the perspectives' misses, or it would outrun them. */
static const double LAG = 0.3;
/* A predictor whose step is below this says little about the products, and so counts for less. */
static const double TRUSTED_STEP = 1.0 / 3;

/* Write the a and b with a - b = difference and a b = product. */
static inline void split(double difference, double product, double *a, double *b) {
    const double large = (fabs(difference) + sqrt(difference * difference + 4 * product)) / 2;
    const double small = product / large;
    *a = difference > 0 ? large : small;
    *b = difference > 0 ? small : large;
}

CO_VECTORISED void co_smooth(const ConeSolver *c, double mu) {
    for (int i = c->equalities; i < c->inequalities_end; i++) {
        const double balance = balance_of(c, i);
        double s, z;
        split(c->s[i] - balance * c->z[i], balance * mu, &s, &z);
        c->s[i] = s;
        c->z[i] = z / balance;
    }
    for (int k = 0; k < c->cone_count; k++) {
        const int head = c->heads[k], size = c->heads[k + 1] - head;
        const double balance = balance_of(c, head);
        double *axis = c->frames + head, s[2], z[2];
        for (int i = 0; i < size; i++)
            axis[i] = c->s[head + i] - balance * c->z[head + i];
        const double radius = normalise(size, axis);
        split(axis[0] + radius, balance * mu, s, z);
        split(axis[0] - radius, balance * mu, s + 1, z + 1);
        from_eigenvalues(size, axis, s[0], s[1], c->s + head);
        from_eigenvalues(size, axis, z[0] / balance, z[1] / balance, c->z + head);
    }
}

CO_VECTORISED double co_mean_gap(const ConeSolver *c) {
    const int first = c->equalities;
    return dot(c->m - first, c->s + first, c->z + first) / degree(c);
}

static inline void find_weights(const ConeSolver *c) {
    for (int i = c->equalities; i < c->inequalities_end; i++)
        c->weights[i] = c->s[i] / c->z[i];
    for (int k = 0; k < c->cone_count; k++) {
        const int i = c->heads[k], size = c->heads[k + 1] - i;
        if (size == 3)
            scale_cone(3, c->s + i, c->z + i, c->frames + i, c->roots + i, c->centres + i);
        else
            scale_cone(size, c->s + i, c->z + i, c->frames + i, c->roots + i, c->centres + i);
    }
    for (int i = c->free_end; i < c->m; i++)
        c->weights[i] = c->roots[i] * c->roots[i];
}

/* Aim at products of mu. `bend` is the share of the last direction's products to make up for. */
static inline void aim(const ConeSolver *c, double mu, double bend) {
    for (int i = c->equalities; i < c->inequalities_end; i++)
        c->targets[i] = c->s[i] + (bend > 0 ? (bend * c->ds[i] * c->dz[i] - mu) / c->z[i] : 0);
    for (int k = 0; k < c->cone_count; k++) {
        const int i = c->heads[k], size = c->heads[k + 1] - i;
        double *target = c->targets + i;
        if (bend > 0) {
            scale(size, bend, c->scaled_ds + i);
            divide_product(size, c->centres + i, c->scaled_ds + i, c->scaled_dz + i, mu, target);
        }
        for (int j = 0; j < size; j++)
            target[j] = c->centres[i + j] + (bend > 0 ? target[j] : 0);
        turn(target);
    }
    for (int i = c->free_end; i < c->m; i++)
        c->targets[i] *= c->roots[i];
}

typedef struct {
    double primal, dual;
} Steps;

/* Solve for the direction, and return the longest steps along it that stay in the cones. */
static inline Steps find_direction(const ConeSolver *c) {
    const int first = c->equalities, count = c->inequalities_end - first;
    double *falls = c->diagonal;
    co_solve_step(c);
    for (int i = first; i < c->inequalities_end; i++) {
        c->ds[i] = -c->targets[i] - c->weights[i] * c->dz[i];
        falls[i] = larger(-c->ds[i] / c->s[i], 0);
    }
    double primal = largest_size(count, falls + first);
    for (int k = 0; k < c->perspective_count; k++) {
        const int d = c->perspectives[k].d;
        primal = larger(primal, is_inequality(c, d) ? falls[d] / MOST_SHRINK : 0);
    }
    for (int i = first; i < c->inequalities_end; i++)
        falls[i] = larger(-c->dz[i] / c->z[i], 0);
    double dual = largest_size(count, falls + first);
    for (int i = c->free_end; i < c->m; i++) {
        c->ds[i] = -c->targets[i] - c->weights[i] * c->dz[i];
        c->scaled_ds[i] = c->ds[i] / c->roots[i];
        c->scaled_dz[i] = c->dz[i] * c->roots[i];
    }
    for (int k = 0; k < c->cone_count; k++) {
        const int i = c->heads[k], size = c->heads[k + 1] - i;
        turn(c->scaled_ds + i);
        turn(c->scaled_dz + i);
        primal = larger(primal, steepness(size, c->centres + i, c->scaled_ds + i));
        dual = larger(dual, steepness(size, c->centres + i, c->scaled_dz + i));
    }
    /* Curvature ties the two steps together. */
    if (c->P.starts[c->n] || c->perspective_count)
        primal = dual = larger(primal, dual);
    return (Steps){1 / primal, 1 / dual};
}

static inline Steps shortened(Steps longest, double share) {
    return (Steps){smaller(share * longest.primal, 1), smaller(share * longest.dual, 1)};
}

static inline double sum_after(int count, Steps steps, const double *s, const double *ds,
                               const double *z, const double *dz) {
    return dot(count, s, z) + steps.primal * dot(count, ds, z) + steps.dual * dot(count, s, dz) +
           steps.primal * steps.dual * dot(count, ds, dz);
}

static inline double gap_after(const ConeSolver *c, Steps steps) {
    const int i = c->equalities, k = c->free_end;
    const double *centres = c->centres + k;
    const double gap =
        sum_after(c->inequalities_end - i, steps, c->s + i, c->ds + i, c->z + i, c->dz + i) +
        sum_after(c->m - k, steps, centres, c->scaled_ds + k, centres, c->scaled_dz + k);
    return gap / degree(c);
}

static inline void move(ConeSolver *c, Steps steps) {
    const int first = c->equalities;
    for (int k = 0; k < c->cone_count; k++) {
        const int i = c->heads[k], size = c->heads[k + 1] - i;
        out_of_frame(size, c->frames + i, c->ds + i);
        out_of_frame(size, c->frames + i, c->dz + i);
    }
    add_scaled(c->n, steps.primal, c->du, c->u);
    add_scaled(c->inequalities_end - first, steps.primal, c->ds + first, c->s + first);
    add_scaled(c->m - c->free_end, steps.primal, c->ds + c->free_end, c->s + c->free_end);
    add_scaled(c->m, steps.dual, c->dz, c->z);
    co_move_perspectives(c, steps.primal);
    c->step_length = norm(c->n, c->du);
}

/* The share of mu to aim at. */
static inline double centring_after(const ConeSolver *c, Steps predicted, double mu) {
    const double left = smaller(larger(gap_after(c, predicted) / mu, 0), 1);
    double missed = 0;
    for (int e = c->first_perspective; e < c->inequalities_end; e++)
        missed += c->z[e] * fabs(c->misses[e]);
    return larger(left * left * left, LAG * smaller(missed / degree(c) / mu, 1));
}

CO_VECTORISED double co_follow_path(ConeSolver *c, double mu, double proximal) {
    find_weights(c);
    co_factor_step(c, proximal);
    c->learned->iterations++;
    aim(c, 0, 0);
    const Steps predicted = shortened(find_direction(c), 1);
    const double centring = centring_after(c, predicted, mu);
    const double trust = smaller(smaller(predicted.primal, predicted.dual) / TRUSTED_STEP, 1);
    aim(c, centring * mu, trust * trust);
    const double share = smaller(larger(1 - centring, LEAST_SHARE), MOST_SHARE);
    const Steps steps = shortened(find_direction(c), share);
    move(c, steps);
    return smaller(steps.primal, steps.dual);
}
