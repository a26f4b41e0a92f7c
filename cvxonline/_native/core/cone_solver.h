/* What the parts of the sparse kernel share. Its program is
 *
 *     minimise u' P u / 2 + q' u   subject to   s = A u - b in K,
 *
 * with multipliers z in the dual of K. An exponential or a power cone is one smooth inequality, a
 * *perspective*, whose slack and multiplier stand in its row e. Every step solves
 *
 *     [ P   B' ] [  du ]     [ imbalance     ]
 *     [ B  -W  ] [ -dz ] = - [ miss + target ],      ds = -target - W dz,
 *
 * where B is A with each cone's rows turned to the frame in which W is diagonal. All is in the
 * user's units: `units` only say what counts as small. */
#ifndef CO_CONE_SOLVER_H
#define CO_CONE_SOLVER_H

#include "ldl.h"
#include "perspective.h"

/* Below this share of a cold start's mu, an iterate is near the end of the central path. */
static const double NEAR = 1e-4;

/* A host's own solvers must meet tolerances about this many times the kernel's. So where there is
 * no host, a cold solve that can do no better may end with such an answer. */
static const double TOLERABLE = 100;

/* A method that failed is left out for a while. */
typedef struct {
    double failures, wait;
} Backoff;

/* What the kernel learns. `Learned` in conic/state.py is the same. */
typedef struct {
    double solves;        /* since the last that started from nothing, or 0 for such a start */
    double length, force; /* of a typical slack and a typical multiplier, in `units` */
    double compliance;    /* the ratio of a length to a force, by which pivots are regularised */
    double reach;         /* how far the answer has been moving, in `units` */
    double growth;        /* of the size of u, since the last start that was not the kernel's own */
    double smoothing;     /* the warm start's mu, for a unit of disturbance */
    Backoff first, last;  /* of Newton steps before the interior-point method, and after it */
    double shifted;       /* how many series the last warm start moved */
    double is_cut;        /* whether the deadline ended the last solve, at an interior point */
    double iterations;    /* factorisations in the last solve */
} Learned;

typedef struct {
    double *u, *s, *z;
} Iterate;

typedef struct {
    Machine *machine;
    const ConeProgram *plan;
    int n, m, equalities, first_perspective, inequalities_end, first_curvature, free_end;
    int perspective_count, cone_count;
    const PerspectivePlan *perspectives;
    const int32_t *heads;
    Sparse P, A, blocks;
    const double *q, *b;

    /* The state. */
    double *u, *s, *z, *units, *fitted, *scores; /* `fitted` has the columns' sizes in new units */
    Learned *learned;

    /* These follow from the matrices and the units, and are kept while those stay the same. */
    double *seen_P, *seen_A, *seen_units;
    double *curvatures, *row_units, *per_row_unit; /* the last is 0 for an empty row */
    double *factored;                              /* the diagonal that the factors are for */
    int32_t *is_seen, *is_factored;
    Ldl ldl;

    /* The residuals, and the sums of the sizes of their terms. */
    double *values, *terms, *misses, *y; /* y is z and what the perspectives add to it */
    double *gradient, *curved_terms, *imbalances, *forces;
    double *first_values; /* at the start of a warm solve */
    bool is_warm;
    Tangent *tangents;

    /* A step. `solution` holds du and then dz, and `frames` each cone's axis. */
    double *weights, *targets, *diagonal, *solution, *du, *dz, *ds;
    double *frames, *roots, *centres, *scaled_ds, *scaled_dz;
    double step_length; /* of the last move of u */
    Iterate start, paused, accepted;
} ConeSolver;

static inline bool is_polyhedral(const ConeSolver *c) {
    return c->perspective_count + c->cone_count == 0;
}

/* How many products of a slack and a multiplier there are. */
static inline int degree(const ConeSolver *c) {
    return c->inequalities_end - c->equalities + c->cone_count;
}

/* A perspective's row d is one if it has variables. */
static inline bool is_inequality(const ConeSolver *c, int i) {
    return i >= c->equalities && i < c->inequalities_end;
}

static inline Iterate iterate_of(const ConeSolver *c) {
    return (Iterate){c->u, c->s, c->z};
}

static inline void copy_iterate(const ConeSolver *c, Iterate from, Iterate to) {
    copy(c->n, from.u, to.u);
    copy(c->m, from.s, to.s);
    copy(c->m, from.z, to.z);
}

static inline double power_of(const ConeSolver *c, int k) {
    return c->machine->arena[c->perspectives[k].power];
}

/* The ratio of a slack to a multiplier at which neither outweighs the other, in row i. */
static inline double balance_of(const ConeSolver *c, int i) {
    return c->learned->length / c->learned->force * c->row_units[i] * c->row_units[i];
}

/* parts.c */

/* Correct the linear parts' `units`. Each part's curvature is at its first column. */
void co_correct_linear_parts(const ConeSolver *c, const double *curvatures);

/* units.c */

/* Fit `units` to the data, in a way that commutes with a change of the user's units. */
void co_fit_units(const ConeSolver *c);

/* Whether the matrices are still near enough to those that the units were fitted to. */
bool co_units_fit(const ConeSolver *c);

/* Write `curvatures` and `row_units`. */
void co_derive_units(const ConeSolver *c);

/* The largest entry of a point, in `units`. */
double co_extent(const ConeSolver *c, const double *u);

/* Whether u is this many times further from the origin than any side or free minimum. */
bool co_is_far_out(const ConeSolver *c, double most);

/* Sizes in `units`, at the current residuals. */
typedef struct {
    double extent, steepest, curvature; /* the largest entries of u, the gradient and P */
    double finest;          /* the extent, or less if the data shows a far finer variable */
    double distance, force; /* a typical slack and a typical multiplier, or 0 if there are none */
    double least_force;     /* the smallest of those that it is typical of */
    double length;          /* that distance, but at most `finest` */
} Sizes;

Sizes co_sizes(const ConeSolver *c);

/* Move the learned length, force and compliance to these sizes, where they are far from them. */
void co_learn_sizes(const ConeSolver *c, Sizes sizes);

/* residuals.c */

/* Write the rows' values and the tangents. If `moves_slacks`, the slacks become those values. */
void co_find_values(const ConeSolver *c, bool moves_slacks);

/* Then write the misses and the imbalances. What is only rounding is left out. */
void co_find_residuals(const ConeSolver *c);

/* convergence.c */

/* The worst residual over its tolerance. The answer is accepted if that is at most 1. The
 * strict tolerances are for steps that still improve. */
double co_shortfall(const ConeSolver *c, bool is_strict);

/* Whether the rows and the forces nearly balance, whatever the gap. */
bool co_has_small_residuals(const ConeSolver *c);

/* The `reach` for the current answer. */
double co_reach(const ConeSolver *c, Sizes sizes);

/* kkt.c */

/* Take in matrices or units that have changed. Returns false if the units no longer fit. */
bool co_load_matrices(const ConeSolver *c);

/* Factor for the current weights, frames and tangents, unless the factors are for those. The
 * step is damped by a proximal term with this weight, in `units`. */
void co_factor_step(const ConeSolver *c, double proximal);

/* Write du, and dz in the frames, for the current residuals and targets. */
void co_solve_step(const ConeSolver *c);

/* Move each perspective's w to its next ratio. The rest of the step has been taken. */
void co_move_perspectives(const ConeSolver *c, double step);

/* newton.c */

/* Newton's method on the active set, from complementary s and z. True if it passes the check. */
bool co_newton(ConeSolver *c, int most_changes);

/* central_path.c */

/* Put s and z on the central path at mu, and keep their difference. */
void co_smooth(const ConeSolver *c, double mu);

/* The mean product of a slack and its multiplier. */
double co_mean_gap(const ConeSolver *c);

/* Take one step from the current residuals, whose mean gap is given. Returns its length, up to 1.
 */
double co_follow_path(ConeSolver *c, double mu, double proximal);

/* interior.c */

/* The interior-point method, from a start on the path. True if it ends with an accepted answer, or
 * is cut. */
bool co_interior(ConeSolver *c, bool is_cold);

/* shift.c */

/* Move u, s and z one stage on, in each series that has been seen to move. Returns how many. */
int co_shift(const ConeSolver *c);

/* Score each offset by how well it would have turned the `start` into the answer. */
void co_learn_shift(const ConeSolver *c);

static inline bool is_due(Backoff *backoff) {
    backoff->wait = larger(backoff->wait - 1, -1);
    return !(backoff->wait >= 0);
}

/* After the first few, each failure doubles the wait. Each success takes one failure back. */
static inline void note_outcome(Backoff *backoff, bool has_succeeded) {
    enum { FIRST_TO_WAIT = 3, MOST_FAILURES = 7 };
    const double failures = backoff->failures + (has_succeeded ? -1 : 1);
    backoff->failures = smaller(larger(failures, 0), MOST_FAILURES);
    backoff->wait = has_succeeded ? 0 : floor(exp2(backoff->failures - FIRST_TO_WAIT));
}

#endif
