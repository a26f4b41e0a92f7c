/* Start from the last answer: by Newton steps, then from the central path near it, and then cold.
 */
#include "conic.h"

#include "cone_solver.h"
#include "pool.h"

/* Newton steps from the last answer give up once the active set has changed in this many rounds. */
enum { MOST_FIRST_CHANGES = 4 };
/* The learned smoothing starts at the first of these, and stays between the others. */
static const double FIRST_SMOOTHING = 0.1, LEAST_SMOOTHING = 1e-3, MOST_SMOOTHING = 30;
/* A warm start's mu is at least this share of a cold start's. Past the second, a cold one is
 * better. */
static const double LEAST_MU = 1e-6, MOST_WARM_MU = 1e2;
/* An answer that has grown by this factor may be drifting along a flat direction, until its
 * rounding hides any error. So the next solve starts from the origin. */
static const double MOST_ANSWER_GROWTH = 10;
/* So does a cold solve whose start is this many times the longest length in the data. */
static const double FAR_START = 100;

static inline Iterate spare_iterate(Pool *pool, int64_t n, int64_t m) {
    Iterate made;
    made.u = cells(pool, n);
    made.s = cells(pool, m);
    made.z = cells(pool, m);
    return made;
}

static void lay_out_cone_solver(ConeSolver *c, Pool *pool, const ConeProgram *plan, int P_entries,
                                int A_entries, int L_entries) {
    const int64_t n = plan->size, m = plan->A.height, order = plan->factor.order;
    const int64_t in_cones = plan->cones ? m : 0;
    c->is_seen = marks(pool, 1);
    c->is_factored = marks(pool, 1);
    c->seen_P = cells(pool, P_entries);
    c->seen_A = cells(pool, A_entries);
    c->ldl.matrix = cells(pool, L_entries);
    c->ldl.columns = cells(pool, L_entries);
    double **by_column[] = {&c->seen_units,   &c->curvatures, &c->gradient,
                            &c->curved_terms, &c->imbalances, &c->forces};
    double **by_row[] = {&c->row_units, &c->per_row_unit, &c->values,  &c->terms, &c->misses,
                         &c->y,         &c->weights,      &c->targets, &c->ds,    &c->first_values};
    double **by_cone_row[] = {&c->frames, &c->roots, &c->centres, &c->scaled_ds, &c->scaled_dz};
    double **by_node[] = {&c->factored, &c->diagonal, &c->solution, &c->ldl.reciprocals,
                          &c->ldl.work};
    for (size_t i = 0; i < sizeof by_column / sizeof *by_column; i++)
        *by_column[i] = cells(pool, n);
    for (size_t i = 0; i < sizeof by_row / sizeof *by_row; i++)
        *by_row[i] = cells(pool, m);
    for (size_t i = 0; i < sizeof by_cone_row / sizeof *by_cone_row; i++)
        *by_cone_row[i] = cells(pool, in_cones);
    for (size_t i = 0; i < sizeof by_node / sizeof *by_node; i++)
        *by_node[i] = cells(pool, order);
    c->tangents = (Tangent *)cells(pool, plan->perspectives.count *
                                             (int64_t)(sizeof(Tangent) / sizeof(double)));
    c->start = spare_iterate(pool, n, m);
    c->paused = spare_iterate(pool, n, m);
    c->accepted = spare_iterate(pool, n, m);
}

Room co_conic_room(const ConeProgram *plan, int P_entries, int A_entries, int L_entries) {
    ConeSolver solver;
    Pool pool = {NULL, NULL, {0, 0}};
    lay_out_cone_solver(&solver, &pool, plan, P_entries, A_entries, L_entries);
    return pool.used;
}

static void open_cone_solver(ConeSolver *c, Machine *machine, const ConeProgram *plan) {
    const int32_t *table = machine->plan;
    const FactorPlan *factor = &plan->factor;
    double *arena = machine->arena;
    *c = (ConeSolver){
        .machine = machine,
        .plan = plan,
        .n = plan->size,
        .m = plan->A.height,
        .equalities = plan->equalities,
        .first_perspective = plan->inequalities_end - plan->perspectives.count,
        .inequalities_end = plan->inequalities_end,
        .first_curvature = plan->free_end - plan->perspectives.count,
        .free_end = plan->free_end,
        .perspective_count = plan->perspectives.count,
        .cone_count = plan->cones,
        .perspectives = (const PerspectivePlan *)(table + plan->perspectives.first),
        .heads = table + plan->heads,
        .P = sparse(machine, plan->P),
        .A = sparse(machine, plan->A),
        .blocks = sparse(machine, plan->blocks),
        .q = arena + plan->q,
        .b = arena + plan->b,
        .ldl = {.order = factor->order,
                .leaves = factor->leaves,
                .nodes = table + factor->nodes,
                .starts = table + factor->starts,
                .rows = table + factor->rows,
                .ends = table + factor->ends,
                .updates = (const Update *)(table + factor->updates)},
    };
    Pool state = {arena + plan->state, NULL, {0, 0}};
    c->u = cells(&state, c->n);
    c->s = cells(&state, c->m);
    c->z = cells(&state, c->m);
    c->units = cells(&state, c->n);
    c->fitted = cells(&state, c->n);
    c->scores = cells(&state, plan->series.count * SHIFT_CHOICES);
    c->learned = (Learned *)cells(&state, sizeof(Learned) / sizeof(double));
    Pool work = {
        arena + plan_of(machine)->workspace + plan->work, machine->marks + plan->marks, {0, 0}};
    lay_out_cone_solver(c, &work, plan, c->P.starts[c->n], c->A.starts[c->m],
                        c->ldl.starts[factor->order]);
    c->du = c->solution;
    c->dz = c->solution + c->n;
}

/* Give the entries that no step moves the values that all steps assume. */
static void pin_constants(const ConeSolver *c) {
    clear(c->equalities, c->s);
    clear(c->equalities, c->weights);
    for (int i = c->inequalities_end; i < c->free_end; i++) {
        c->z[i] = 0;
        c->weights[i] = INFINITY;
    }
    for (int k = 0; k < c->cone_count; k++)
        if (c->heads[k + 1] - c->heads[k] > 3)
            c->s[c->heads[k] + 1] = c->z[c->heads[k] + 1] = 0;
}

/* How far the start is from this program's answer, as a share of the typical sizes. */
static double disturbance(const ConeSolver *c) {
    double missed = 0, unbalanced = 0;
    co_find_values(c, false);
    co_find_residuals(c);
    for (int i = 0; i < c->m; i++)
        missed += fabs(c->misses[i]) / (c->row_units[i] * c->learned->length + fabs(c->s[i]));
    for (int j = 0; j < c->n; j++)
        unbalanced += fabs(c->imbalances[j]) * c->units[j] / c->learned->force;
    return (missed + unbalanced) / c->m;
}

/* An iterate that was cut is still near the central path, and carries on from there. */
static bool solve_warm(ConeSolver *c, bool was_cut) {
    Learned *learned = c->learned;
    co_find_values(c, false);
    copy(c->m, c->values, c->first_values);
    learned->shifted = co_shift(c);
    if (was_cut && !learned->shifted)
        return co_interior(c, false);
    if (!degree(c) || (!was_cut && is_due(&learned->first))) {
        copy_iterate(c, iterate_of(c), c->paused);
        const bool has_answer = co_newton(c, MOST_FIRST_CHANGES);
        note_outcome(&learned->first, has_answer);
        if (has_answer || !degree(c))
            return has_answer;
        copy_iterate(c, c->paused, iterate_of(c));
    }
    learned->smoothing = smaller(larger(learned->smoothing, LEAST_SMOOTHING), MOST_SMOOTHING);
    const double share = larger(learned->smoothing * disturbance(c), LEAST_MU);
    if (!(share < MOST_WARM_MU))
        return false;
    co_smooth(c, share * learned->length * learned->force);
    return co_interior(c, false);
}

/* Find the slacks and residuals of u alone. Perspectives are left out, as u may be outside them. */
static void forget_multipliers(const ConeSolver *c) {
    clear(c->m, c->z);
    c->learned->length = c->learned->force = 1;
    co_find_values(c, true);
    for (int k = 0; k < c->perspective_count; k++) {
        const int e = c->first_perspective + k;
        c->s[e] = c->values[e] = c->terms[e] = c->s[c->perspectives[k].w] = 0;
        c->tangents[k] = (Tangent){0, 0, 0, 0, 0};
    }
    co_find_residuals(c);
}

/* Take the sizes from how far u is from the sides and from a minimum. */
static void guess_sizes(const ConeSolver *c) {
    Learned *learned = c->learned;
    double furthest = 0;
    for (int i = 0; i < c->m; i++) {
        const bool has_two_sides = i < c->equalities || i >= c->free_end;
        const double miss = has_two_sides ? fabs(c->values[i]) : -c->values[i];
        furthest = larger(miss * c->per_row_unit[i], furthest);
    }
    const Sizes sizes = co_sizes(c);
    const double pull = sizes.curvature > 0 ? sizes.steepest / sizes.curvature : INFINITY;
    const double length =
        larger(furthest, sizes.distance > 0 ? smaller(sizes.distance, pull) : pull);
    learned->length = length > 0 && length < INFINITY ? length
                      : sizes.extent > 0              ? sizes.extent
                                                      : 1;
    const double force = larger(sizes.steepest, learned->length * sizes.curvature);
    learned->force = force > 0 ? force : 1;
    learned->compliance = learned->length / learned->force;
}

static bool solve_cold(ConeSolver *c) {
    Learned *learned = c->learned;
    co_fit_units(c);
    co_load_matrices(c);
    if (co_is_far_out(c, FAR_START))
        clear(c->n, c->u);
    forget_multipliers(c);
    guess_sizes(c);
    if (!degree(c))
        return co_newton(c, 0);
    for (int i = c->equalities; i < c->inequalities_end; i++)
        c->s[i] = larger(c->s[i], 0);
    co_smooth(c, learned->length * learned->force);
    for (int k = 0; k < c->perspective_count; k++) {
        const int w = c->perspectives[k].w;
        c->s[w] =
            larger(c->values[w], 0) + learned->length * c->row_units[w] * (c->per_row_unit[w] > 0);
    }
    return co_interior(c, true);
}

/* A variable that is on a bound, or past it by what the check allows, equals it exactly. */
static void snap_to_bounds(const ConeSolver *c) {
    for (int i = 0; i < c->first_perspective; i++) {
        const Row row = row_of(&c->A, i);
        if (row.count == 1 &&
            (i < c->equalities || (c->s[i] == 0 && c->z[i] != 0) ||
             c->values[i] <= rounding_of(c->terms[i])) &&
            row.values[0] != 0 && fabs(c->b[i]) < INFINITY)
            c->u[row.columns[0]] = c->b[i] / row.values[0];
    }
}

/* Forget what does not fit this solve, and say whether it can start warm. */
static bool begin(const ConeSolver *c) {
    Learned *learned = c->learned;
    learned->iterations = 0;
    pin_constants(c);
    if (!(learned->solves >= 1 && co_load_matrices(c))) {
        clear(c->plan->series.count * SHIFT_CHOICES, c->scores);
        *learned = (Learned){.smoothing = FIRST_SMOOTHING};
        return false;
    }
    if (learned->growth <= MOST_ANSWER_GROWTH)
        return true;
    clear(c->n, c->u);
    return false;
}

static void learn(const ConeSolver *c, bool was_cut) {
    Learned *learned = c->learned;
    const Sizes sizes = co_sizes(c);
    const double before = co_extent(c, c->start.u);
    if (!c->is_warm)
        learned->growth = 1;
    else if (sizes.extent != before)
        learned->growth *= sizes.extent / before;
    if (!learned->is_cut)
        learned->reach = co_reach(c, sizes);
    co_learn_sizes(c, sizes);
    if (c->is_warm && !was_cut && !learned->is_cut)
        co_learn_shift(c);
    learned->solves++;
}

bool co_conic_solve(Machine *machine, const ConeProgram *plan) {
    ConeSolver solver, *c = &solver;
    open_cone_solver(c, machine, plan);
    const bool was_cut = c->learned->is_cut;
    c->learned->is_cut = false;
    c->is_warm = begin(c);
    copy_iterate(c, iterate_of(c), c->start);
    if (!(c->is_warm && solve_warm(c, was_cut))) {
        copy_iterate(c, c->start, iterate_of(c));
        if (!solve_cold(c))
            return false;
    }
    learn(c, was_cut);
    if (!c->learned->is_cut)
        snap_to_bounds(c);
    return true;
}

bool co_conic_check(Machine *machine, const ConeProgram *plan) {
    ConeSolver solver, *c = &solver;
    open_cone_solver(c, machine, plan);
    pin_constants(c);
    co_load_matrices(c);
    co_find_values(c, false);
    co_find_residuals(c);
    return co_shortfall(c, false) <= 1;
}
