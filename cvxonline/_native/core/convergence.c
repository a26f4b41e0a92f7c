/* The check of the sparse kernel's answer. docs/architecture.md states it. */
#include "cone_solver.h"
#include "second_order.h"

/* A row may miss by this share of how far the answer has been moving. */
static const double MISS = 1e-8;
/* With no cones, forces must balance as in optimality.c. Refinement only ever comes closer to a sum
 * whose terms are all zero, so each row and each force may miss by a share of a typical one. */
static const double LEAST_IMBALANCE = 1e-12, LEAST_MISS = 1e-14;
/* Beside a huge price, that is still much. It may move a curved variable by this share of the
 * length. */
static const double CURVED_MISS = 1e-10;
/* With cones, these are the shares for the rows, for the forces, and for the gap. */
static const double CONIC_MISS = 1e-9, CONIC_IMBALANCE = 1e-9, CONIC_GAP = 1e-8;
/* While Newton steps still improve, linear rows must come this much closer. */
static const double REFINED = 1e-2;
/* Cones that do not bind do no work, and the gap is then a share of the objective's change. */
static const double IDLE_GAP = 1e-10;
/* An objective near zero narrows the allowed gap, but to no less than this share. */
static const double LEAST_OBJECTIVE = 1e-3;
/* Multipliers that only cancel each other could be of any size. They count as at most this many
 * times the steepest slope. */
static const double MOST_FORCE = 1e4;
/* Past the first multiple of that slope, as in a thin wedge, they magnify a row's rounding. It may
 * cost the second multiple of the answer's own, plus shares of the slope's and the curvature's work
 * on the way to other sides. */
static const double WEDGE_FORCE = 1e2, MOST_MAGNIFIED = 1e5;
static const double WEDGE_SLOPE = 1e-6, WEDGE_CURVATURE = 1e-8;
/* Past this many times the longest length in the data, an answer's rounding is not the data's. */
static const double MOST_EXTENT = 1e6;
/* A slope counts as at most this many typical multipliers, since a slack's price may be huge. */
static const double MOST_SLOPE = 30;
/* The reach starts at no more than a share of the typical length. In a solve it may grow by a
 * factor, so that one jump does not loosen the check, and it fades by another. */
static const double FIRST_REACH = 1e-2, MOST_REACH_GROWTH = 1e3, FADING = 0.9;
/* A first answer has not moved, and its reach is this share of its size. */
static const double COLD_REACH = 1e-5;
static const double LARGEST_TERMS = 1e50, TINY = 1e-150;

/* The sums over the cones that bind, of multiplier times size, and of the multipliers alone. */
typedef struct {
    double work, force;
    bool is_inside; /* whether all of s and z are in their cones */
} Binding;

/* A cone that stands for a product u v >= |w|^2 has the size of w. The others may be in any units.
 */
static inline int first_sized_row(const ConeSolver *c, int k) {
    const int size = c->heads[k + 1] - c->heads[k];
    return c->heads[k] + (c->machine->plan[c->plan->is_product + k] ? 2 + (size > 3) : 0);
}

static inline bool is_in_cone(int size, const double *x) {
    return radius_of(size, x) <= x[0] + rounding_of(x[0]);
}

static inline Binding binding_cones(const ConeSolver *c) {
    const int first = c->equalities, count = c->inequalities_end - first;
    Binding found = {0, 0, are_within(count, c->s + first, 0, DBL_MAX)};
    found.is_inside &= are_within(count, c->z + first, 0, DBL_MAX);
    for (int k = 0; k < c->perspective_count; k++) {
        const int e = c->first_perspective + k;
        found.work += c->z[e] * fabs(c->tangents[k].w_slope * c->s[c->perspectives[k].w]);
        found.force += c->z[e] * c->row_units[e];
    }
    for (int k = 0; k < c->cone_count; k++) {
        const int head = c->heads[k], size = c->heads[k + 1] - head;
        found.is_inside &= is_in_cone(size, c->s + head) && is_in_cone(size, c->z + head);
        found.force += c->z[head] * c->row_units[head];
        for (int i = first_sized_row(c, k); i < head + size; i++)
            found.work += fabs(c->z[i] * c->s[i]);
    }
    return found;
}

/* The sum of the slacks times their multipliers. It is zero after a Newton step. */
static inline double complementarity(const ConeSolver *c) {
    const int first = c->equalities, cones = c->m - c->free_end;
    const double *s = c->s + c->free_end, *z = c->z + c->free_end;
    return dot(c->inequalities_end - first, c->s + first, c->z + first) +
           larger(dot(cones, s, z) - rounding_of(dot_of_sizes(cones, s, z)), 0);
}

/* NaN stays. */
static inline double worse(double old, double found) {
    return old >= found || isnan(old) ? old : found;
}

/* The linear rows may miss by the first length, and the cones' rows by the second. */
static inline double row_shortfall(const ConeSolver *c, double of_linear, double of_cones) {
    double *allowed = c->diagonal, *missed = c->ldl.work;
    for (int i = 0; i < c->m; i++) {
        const double length = i < c->first_perspective ? of_linear : of_cones;
        allowed[i] =
            rounding_of(c->terms[i]) + (c->per_row_unit[i] > 0 ? length * c->row_units[i] : 0);
    }
    copy(c->m, c->misses, missed);
    for (int i = c->equalities; i < c->inequalities_end; i++)
        missed[i] = c->s[i] == 0 && c->z[i] > 0 ? c->values[i] : smaller(0, c->values[i]);
    for (int k = 0; k < c->perspective_count; k++) {
        const int e = c->first_perspective + k, d = c->perspectives[k].d, w = c->perspectives[k].w;
        missed[d] = c->misses[d];
        allowed[d] += CONIC_MISS * c->s[d];
        allowed[e] += CONIC_MISS * fabs(c->tangents[k].w_slope * c->s[w]);
        /* The tangent may be taken anywhere, so long as the cone holds near the true w. */
        const double power = power_of(c, k), true_w = c->values[w];
        const double near = power == 0 ? true_w + allowed[w] : larger(fabs(true_w) - allowed[w], 0);
        const double value =
            c->values[e] + c->s[d] * (c->tangents[k].f - tangent_at(power, c->s[d], near).f);
        missed[e] = value >= 0 ? larger(missed[e], 0) : value;
        missed[w] = 0;
    }
    for (int i = 0; i < c->m; i++)
        missed[i] /= allowed[i];
    return are_finite(c->m, missed) ? largest_size(c->m, missed) : NAN;
}

static inline double force_shortfall(const ConeSolver *c, Sizes sizes, double gap) {
    const double share = is_polyhedral(c) ? LEAST_IMBALANCE : CONIC_IMBALANCE;
    const double curved = sizes.length * sizes.curvature;
    const double weakest = smaller(sizes.least_force, sizes.steepest);
    const double least = LEAST_MISS * (weakest + curved);
    const double most = MOST_FORCE * (sizes.steepest + curved);
    /* On the central path, forces that should vanish are as large as its barrier's. */
    const double barrier = smaller(share * weakest, gap / (sizes.length + TINY));
    double *ratios = c->diagonal;
    for (int j = 0; j < c->n; j++) {
        const double unit = c->units[j], forces = c->forces[j] * unit;
        const double own = CURVED_MISS * sizes.length * c->curvatures[j] * unit * unit;
        const double allowed = rounding_of(c->curved_terms[j]) * unit +
                               share * smaller(forces, most) +
                               (own > 0 ? smaller(own, least) : least);
        ratios[j] = (fabs(c->imbalances[j]) * unit + DBL_EPSILON * forces) / (allowed + barrier);
    }
    return are_finite(c->n, ratios) ? largest_size(c->n, ratios) : NAN;
}

/* In a lopsided cone, or under a logarithm of something large, a slight imbalance is worth much.
 * Weigh each by how far its variable may be off: its own size, up to that of the largest cone. */
static inline double work_shortfall(const ConeSolver *c, double work) {
    double widest = 0, lost = 0;
    for (int i = c->inequalities_end; i < c->m; i++)
        widest = larger(fabs(c->s[i]) * c->per_row_unit[i], widest);
    for (int j = 0; j < c->n; j++) {
        const double imbalance = fabs(c->imbalances[j]) + DBL_EPSILON * c->forces[j];
        const double size = smaller(fabs(c->u[j]), widest * c->units[j]);
        lost +=
            imbalance * (imbalance < size * c->curvatures[j] ? imbalance / c->curvatures[j] : size);
        work += fabs(c->gradient[j]) * size;
    }
    return work > 0 ? lost / (CONIC_GAP * work) : 0;
}

/* What the objective changes by over a length. A variable that stays at zero adds nothing. */
static inline double change_over(const ConeSolver *c, Sizes sizes, double length) {
    double change = 0;
    for (int j = 0; j < c->n; j++) {
        const double slope = smaller(fabs(c->gradient[j]) * c->units[j], MOST_SLOPE * sizes.force);
        change += slope * smaller(fabs(c->u[j]) / c->units[j], length);
    }
    return change;
}

static inline double gap_shortfall(const ConeSolver *c, double gap, double work, double change) {
    double missed = 0;
    for (int i = 0; i < c->m; i++)
        missed += fabs(c->y[i]) * larger(fabs(c->misses[i]) - rounding_of(c->terms[i]), 0);
    const double value = fabs(dot(c->n, c->u, c->gradient) + dot(c->n, c->u, c->q)) / 2;
    const double allowed = CONIC_GAP * smaller(work, larger(value, LEAST_OBJECTIVE * work));
    return gap / (allowed + IDLE_GAP * change + TINY) +
           (work + change > 0 ? missed / (allowed + CONIC_GAP * change) : 0);
}

/* Count only what curvature or a binding row sees. Along a flat direction any point will do. */
double co_reach(const ConeSolver *c, Sizes sizes) {
    const double known = c->learned->reach, length = sizes.length;
    double moved = 0;
    if (!c->is_warm)
        return smaller(larger(COLD_REACH * sizes.finest, known), FIRST_REACH * length);
    for (int i = 0; i < c->m; i++)
        if (fabs(c->s[i]) <= balance_of(c, i) * fabs(c->z[i]))
            moved = larger(fabs(c->values[i] - c->first_values[i]) * c->per_row_unit[i], moved);
    for (int j = 0; j < c->n; j++)
        if (c->curvatures[j] > 0)
            moved = larger(fabs(c->u[j] - c->start.u[j]) / c->units[j], moved);
    moved = smaller(moved, larger(MOST_REACH_GROWTH * known, FIRST_REACH * length));
    return smaller(larger(moved, FADING * known), length);
}

/* Where rows meet at a slight angle, huge multipliers turn even a miss by rounding into a cost. */
static inline double wedge_shortfall(const ConeSolver *c, Sizes sizes) {
    double lost = 0;
    for (int i = 0; i < c->m; i++) {
        const double miss = smaller(fabs(c->values[i] - c->s[i]), rounding_of(c->terms[i]));
        const bool is_huge = fabs(c->y[i]) * c->row_units[i] > WEDGE_FORCE * sizes.steepest;
        lost = larger(is_huge * fabs(c->y[i]) * larger(miss, DBL_EPSILON * c->terms[i]), lost);
    }
    if (lost > 0)
        lost -= MOST_MAGNIFIED * DBL_EPSILON * dot_of_sizes(c->n, c->gradient, c->u);
    if (lost <= 0)
        return 0;
    const double moved = larger(co_reach(c, sizes), COLD_REACH * sizes.finest);
    const double pull = sizes.curvature > 0 ? sizes.steepest / sizes.curvature : INFINITY;
    const double way = sizes.distance > 0 ? sizes.length : smaller(moved, pull);
    const double slope = WEDGE_SLOPE * sizes.steepest + WEDGE_CURVATURE * way * sizes.curvature;
    return slope > 0 ? lost / (way * slope) : 0;
}

CO_VECTORISED double co_shortfall(const ConeSolver *c, bool is_strict) {
    const Binding binding = binding_cones(c);
    if (!binding.is_inside || !are_within(c->n, c->u, -LARGEST_TERMS, LARGEST_TERMS))
        return NAN;
    const Sizes sizes = co_sizes(c);
    const double cone_length = binding.work / (binding.force + sizes.steepest + TINY);
    const double reach = is_strict ? 0 : co_reach(c, sizes);
    const double length = LEAST_MISS * sizes.length + MISS * reach;
    const double in_cones = CONIC_MISS * smaller(cone_length, sizes.length);
    const double change =
        is_strict ? 0 : change_over(c, sizes, c->is_warm ? reach : FIRST_REACH * sizes.length);
    const double of_rows =
        row_shortfall(c, length + (is_strict ? REFINED : 1) * in_cones, length + in_cones);
    const double gap = complementarity(c), of_forces = force_shortfall(c, sizes, gap);
    const double of_gap = gap_shortfall(c, gap, binding.work, change);
    const double of_work = is_polyhedral(c) ? 0 : work_shortfall(c, binding.work);
    const double worst = worse(worse(of_rows, of_forces), worse(of_gap, of_work));
    if (!(worst <= (c->machine->is_alone ? TOLERABLE : 1)))
        return worst;
    const double of_wedge = wedge_shortfall(c, sizes);
    return co_is_far_out(c, MOST_EXTENT) ? INFINITY
                                         : worse(worst, of_wedge * (of_wedge > 1 ? TOLERABLE : 1));
}

bool co_has_small_residuals(const ConeSolver *c) {
    const double most_shortfall = 1e5;
    const Sizes sizes = co_sizes(c);
    const double length = TOLERABLE * CONIC_MISS * c->learned->length;
    return binding_cones(c).is_inside && !co_is_far_out(c, TOLERABLE) &&
           row_shortfall(c, length, length) <= 1 &&
           force_shortfall(c, sizes, complementarity(c)) <= most_shortfall;
}
