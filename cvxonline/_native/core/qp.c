/* Solve for the correction to the last answer, until the result passes the check. */
#include "qp.h"

#include "pool.h"
#include "qp_solver.h"

/* One or two are usual. This many take a zero that rounding keeps disturbing to an underflow. */
enum { MOST_ROUNDS = 12 };
/* A ridge may keep each round from taking nearly all of a zero, so later rounds ask for less. */
enum { FIRST_ROUNDS = 3 };
static const double VANISHING = 1e-5, LATE_VANISHING = 0.1, MOST_CANCELLATION = 1e4;

static inline Factor factor(Pool *pool, int64_t height, int64_t entries) {
    Factor made;
    made.starts = marks(pool, height + 1);
    made.columns = marks(pool, entries);
    made.values = cells(pool, entries);
    return made;
}

static inline void lay_out(Solver *s, Pool *pool, const QuadraticProgram *plan, int P_entries,
                           int A_entries) {
    const int64_t n = plan->size, m = plan->A.height, free = plan->capacity;
    const int64_t equalities = plan->equalities;
    s->counts = (Counts *)marks(pool, sizeof(Counts) / sizeof(int32_t));
    s->pivots = marks(pool, equalities);
    s->free = marks(pool, n);
    s->places = marks(pool, n);
    s->working = marks(pool, free + 1);
    s->status = marks(pool, m);
    s->reciprocals = cells(pool, equalities);
    s->condition = cells(pool, 1);
    s->reach = cells(pool, n);
    s->residual = cells(pool, n);
    s->d = cells(pool, n);
    s->shift = cells(pool, n);
    s->scratch = cells(pool, 4 * n);
    s->row_reach = cells(pool, m);
    s->lengths = cells(pool, m);
    s->values = cells(pool, m);
    s->terms = cells(pool, m);
    s->y_change = cells(pool, m);
    s->w = cells(pool, free);
    s->normal = cells(pool, free);
    s->projection = cells(pool, free);
    s->change = cells(pool, free + 1);
    s->factored_P = cells(pool, P_entries);
    s->factored_A = cells(pool, A_entries);
    s->nonzero_P = factor(pool, n, P_entries);
    s->nonzero_A = factor(pool, m, A_entries);
    s->R = cells(pool, free * free);
    s->R_inverse = cells(pool, free * free);
    s->Q = cells(pool, free * free);
    s->C = cells(pool, (free + 1) * (free + 1));
    s->Z = cells(pool, equalities * free);
    s->U = factor(pool, equalities, plan->U_entries);
    s->L = factor(pool, equalities, plan->L_entries);
}

Room co_room(const QuadraticProgram *plan, int P_entries, int A_entries) {
    Solver solver;
    Pool pool = {NULL, NULL, {0, 0}};
    lay_out(&solver, &pool, plan, P_entries, A_entries);
    return pool.used;
}

static inline void open_solver(Solver *s, Machine *machine, const QuadraticProgram *plan) {
    double *arena = machine->arena;
    const Sparse P = sparse(machine, plan->P), A = sparse(machine, plan->A);
    Pool pool = {arena + plan->work, machine->marks + plan->marks, {0, 0}};
    lay_out(s, &pool, plan, P.starts[P.height], A.starts[A.height]);
    s->given = (Program){
        .size = plan->size,
        .equalities = plan->equalities,
        .P = P,
        .A = A,
        .q = arena + plan->q,
        .lower = arena + plan->lower,
        .upper = arena + plan->upper,
        .weights = arena + plan->weights,
    };
    s->program = s->given;
    s->program.P = as_sparse(&s->nonzero_P, P.height);
    s->program.A = as_sparse(&s->nonzero_A, A.height);
    s->capacity = plan->capacity;
    s->linear_ridge = LINEAR_RIDGE;
    s->preferred = machine->plan + plan->pivots;
    s->u = arena + plan->u;
    s->y = arena + plan->y;
}

/* Write P u + q + A' y, the force that the correction has to balance. */
static inline void find_residual(const Solver *s) {
    const Program *program = &s->program;
    double *terms = s->scratch;
    for (int j = 0; j < program->size; j++) {
        const Total curved = row_total(row_of(&program->P, j), s->u);
        s->residual[j] = curved.value + program->q[j];
        terms[j] = curved.terms;
    }
    for (int i = 0; i < program->A.height; i++)
        if (s->y[i] != 0)
            add_forces(row_of(&program->A, i), s->y[i], s->residual, terms);
    for (int j = 0; j < program->size; j++)
        s->residual[j] = beyond_rounding(s->residual[j], terms[j]);
}

/* Move u onto the equalities, and restate the program about it. */
static inline void centre(Solver *s) {
    const Program *program = &s->program;
    co_restore_equalities(s, s->shift);
    add_scaled(program->size, 1.0, s->shift, s->u);
    for (int i = program->equalities; i < program->A.height; i++) {
        const Total row = row_total(row_of(&program->A, i), s->u);
        s->values[i] = row.value;
        s->terms[i] = row.terms;
    }
    find_residual(s);
    copy(program->size, s->residual, s->scratch);
    co_reduce(s, s->scratch, s->w);
    scale(s->counts->free_count, -1.0, s->w);
    s->longest = norm(s->counts->free_count, s->w);
    clear(program->A.height, s->y_change);
}

/* A variable that is on a bound or a kink equals it exactly. */
static inline void settle_on_bounds(const Solver *s) {
    const Program *program = &s->program;
    for (int i = 0; i < program->A.height; i++) {
        const Row row = row_of(&program->A, i);
        if (row.count != 1 || row.values[0] == 0)
            continue;
        double *u = s->u + row.columns[0];
        const double value = row.values[0] * *u;
        const bool is_hard = program->weights[i] == INFINITY;
        if (i < program->equalities || s->status[i] == ROW_AT_UPPER ||
            (is_hard && value > program->upper[i]))
            *u = program->upper[i] / row.values[0];
        else if (s->status[i] == ROW_AT_LOWER || (is_hard && value < program->lower[i]))
            *u = program->lower[i] / row.values[0];
    }
}

/* The check allows a zero no error at all, and refinement alone would only ever come closer to it.
 * So a number becomes zero if it is within the noise, or if the correction took nearly all of it.
 * Where that is wrong, the next round brings it back. */
static inline bool has_vanished(const Solver *s, double value, double change, double noise) {
    return fabs(value) <= larger(noise, s->vanishing * fabs(change));
}

/* Let the equalities balance what is left. That is found from the changes before they are rounded
 * into u and y, so that small multipliers keep their digits beside large ones. */
static inline void update_equality_multipliers(const Solver *s) {
    const Program *program = &s->program;
    for (int j = 0; j < program->size; j++)
        s->residual[j] += row_times(row_of(&program->P, j), s->d);
    for (int i = program->equalities; i < program->A.height; i++)
        add_row(row_of(&program->A, i), s->y_change[i], s->residual);
    co_balance(s, s->residual, s->y_change);
    for (int i = 0; i < program->equalities; i++) {
        const double noise = s->row_reach[i] > 0 ? NOISE * s->longest / s->row_reach[i] : 0;
        const double y = s->y[i] + s->y_change[i];
        s->y[i] = has_vanished(s, y, s->y_change[i], noise) ? 0 : y;
    }
}

static inline void apply_correction(Solver *s) {
    for (int place = 0; place < s->counts->working_count; place++) {
        const int row = s->working[place];
        if (has_vanished(s, s->y[row], s->y_change[row], NOISE * s->longest / s->lengths[row])) {
            s->y_change[row] -= s->y[row];
            s->y[row] = 0;
        }
    }
    for (int j = 0; j < s->program.size; j++) {
        const double moved = s->u[j] + s->d[j], change = s->shift[j] + s->d[j];
        const double noise = NOISE * (fabs(s->shift[j]) + s->longest * s->reach[j]);
        s->d[j] = has_vanished(s, moved, change, noise) ? -s->u[j] : s->d[j];
        s->u[j] += s->d[j];
    }
    if (s->program.equalities)
        update_equality_multipliers(s);
    settle_on_bounds(s);
}

/* Along a flat direction, a slope that is lost in the rounding of P u moves the minimiser without
 * limit. Say whether that rounding is far above the data's own, as when u is a Unix time. */
static bool may_hide_a_slope(const Solver *s) {
    const Program *program = &s->program;
    double *forces = s->scratch, rounded = 0, given = 0;
    clear(program->size, forces);
    for (int i = 0; i < program->A.height; i++)
        add_forces(row_of(&program->A, i), s->y[i], s->residual, forces);
    for (int j = 0; j < program->size; j++) {
        const double terms = row_total(row_of(&program->P, j), s->u).terms;
        rounded += fabs(s->u[j]) * terms;
        given += terms > 0 ? fabs(s->u[j]) * (fabs(program->q[j]) + forces[j]) : 0;
    }
    return rounded > MOST_CANCELLATION * given;
}

/* Write u and y, and return whether they pass the check. */
static inline bool refine(Solver *s, double *iterations) {
    double longest = 0, last_length = INFINITY;
    for (int round = 0; round < MOST_ROUNDS; round++) {
        s->vanishing = round < FIRST_ROUNDS ? VANISHING : LATE_VANISHING;
        co_resume(s);
        centre(s);
        const int taken = isfinite(s->longest) ? co_active_set(s) : 0;
        if (!taken)
            return false;
        *iterations += taken;
        const double length = s->longest;
        longest = larger(length, longest);
        if (round >= FIRST_ROUNDS) /* or each round would leave new noise, of its own small size */
            s->longest = larger(NOISE * longest, s->longest);
        apply_correction(s);
        if (co_is_optimal(&s->program, s->u, s->y, s->scratch))
            return true;
        /* Along a linear variable, the ridge lets each round move only so far. */
        if (length > last_length / 2 && length > VANISHING * longest && !co_lessen_ridge(s))
            return false;
        last_length = length;
    }
    return false;
}

CO_VECTORISED bool co_solve(Machine *machine, const QuadraticProgram *plan) {
    Solver s;
    open_solver(&s, machine, plan);
    double *iterations = s.y + s.program.A.height;
    *iterations = 0;
    if (!co_factor(&s))
        return false;
    clear(s.program.equalities, s.y); /* they follow from the rest, with no need for a start */
    if (refine(&s, iterations)) {
        const bool may_be_off = s.counts->is_flat && may_hide_a_slope(&s);
        machine->condition = s.counts->is_flat ? INFINITY : *s.condition;
        machine->is_unproved |= may_be_off;
        return !may_be_off || machine->is_alone;
    }
    s.counts->working_count = 0;
    return false;
}

bool co_check(Machine *machine, const QuadraticProgram *plan) {
    Solver s;
    open_solver(&s, machine, plan);
    return co_is_optimal(&s.given, s.u, s.y, s.scratch);
}
