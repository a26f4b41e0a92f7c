/* A semismooth Newton method on s - z (Hintermueller, Ito and Kunisch, 2002). Where the active set
 * stays, its rounds are iterative refinement, which removes the ridges of kkt.c. */
#include "cone_solver.h"
#include "second_order.h"

enum { MOST_NEWTON_ROUNDS = 12 };
/* With the same active set, a round must shrink the shortfall by this factor. */
static const double PROGRESS = 0.6;
/* Below this shortfall, the cones' curvature has changed too little to factor again. */
static const double SETTLED = 1e3;
/* A number becomes zero if a round takes all but this share of it. The next can bring it back. */
static const double VANISHING_SHARE = 1e-6;

/* Of a slack and its multiplier keep the larger, if it is positive. Return how many rows changed.
 */
static inline int split_rows(const ConeSolver *c) {
    int changes = 0;
    for (int i = c->equalities; i < c->inequalities_end; i++) {
        const double s = c->s[i], z = c->z[i];
        const bool is_active = s < balance_of(c, i) * z;
        changes += is_active != (c->weights[i] == 0);
        c->s[i] = is_active ? 0 : larger(s, 0);
        c->z[i] = is_active ? larger(z, 0) : 0;
        c->weights[i] = is_active ? 0 : INFINITY;
    }
    return changes;
}

/* The same for each eigenvalue of s - z. Across the axis, the weight is the cone's curvature. */
static inline int split_cone(const ConeSolver *c, int head, int size) {
    double *s = c->s + head, *z = c->z + head, *axis = c->frames + head,
           *weights = c->weights + head;
    const double balance = balance_of(c, head);
    for (int i = 0; i < size; i++)
        axis[i] = s[i] - balance * z[i];
    const double radius = normalise(size, axis), outer = axis[0] + radius, inner = axis[0] - radius;
    from_eigenvalues(size, axis, larger(outer, 0), larger(inner, 0), s);
    from_eigenvalues(size, axis, larger(-outer, 0) / balance, larger(-inner, 0) / balance, z);
    const int changes = ((outer < 0) != (weights[0] == 0)) + ((inner < 0) != (weights[1] == 0));
    weights[0] = outer < 0 ? 0 : INFINITY;
    weights[1] = inner < 0 ? 0 : INFINITY;
    for (int i = 2; i < size; i++)
        weights[i] = outer < 0 ? 0 : inner < 0 ? balance * outer / -inner : INFINITY;
    return changes;
}

static inline void add_or_vanish(int count, const double *change, double *x) {
    for (int i = 0; i < count; i++) {
        const double moved = x[i] + change[i];
        x[i] = fabs(moved) <= VANISHING_SHARE * fabs(change[i]) ? 0 : moved;
    }
}

static inline void take_step(ConeSolver *c) {
    co_solve_step(c);
    for (int k = 0; k < c->cone_count; k++)
        out_of_frame(c->heads[k + 1] - c->heads[k], c->frames + c->heads[k], c->dz + c->heads[k]);
    add_or_vanish(c->n, c->du, c->u);
    add_or_vanish(c->m, c->dz, c->z);
    for (int k = 0; k < c->perspective_count; k++) {
        const int d = c->perspectives[k].d;
        c->s[d] += c->misses[d] + row_times(row_of(&c->A, d), c->du);
    }
    co_move_perspectives(c, 1);
    c->step_length = norm(c->n, c->du);
}

CO_VECTORISED bool co_newton(ConeSolver *c, int most_changes) {
    const double distance = c->machine->arena[c->plan->distance];
    double last_shortfall = INFINITY;
    int last_changes = c->m;
    clear(c->m, c->targets);
    c->step_length = 0;
    for (int round = 0;; round++) {
        co_find_values(c, round > 0);
        int changes = split_rows(c);
        for (int k = 0; k < c->cone_count; k++)
            changes += split_cone(c, c->heads[k], c->heads[k + 1] - c->heads[k]);
        co_find_residuals(c);
        const double shortfall = co_shortfall(c, true);
        const bool is_near = distance == INFINITY || (round > 0 && c->step_length <= distance);
        if (shortfall <= 1 && (is_near || is_polyhedral(c)))
            return true;
        bool is_stuck = isnan(shortfall) || round == MOST_NEWTON_ROUNDS;
        if (round > 0 && changes) {
            is_stuck |= most_changes-- == 0 || changes > 2 * last_changes + 2;
            last_changes = changes;
        } else if (round > 1) {
            is_stuck |= shortfall > larger(PROGRESS * last_shortfall, 1);
        }
        const bool is_stale = changes || (!is_polyhedral(c) && shortfall > SETTLED);
        if (is_stuck || (round > 0 && is_stale && is_late(c->machine)))
            return is_near && co_shortfall(c, false) <= 1;
        last_shortfall = shortfall;
        if (round == 0 || is_stale) {
            co_factor_step(c, 0);
            c->learned->iterations++;
        }
        take_step(c);
    }
}
