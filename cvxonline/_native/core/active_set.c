/* The dual active-set method of Goldfarb and Idnani (1983), started from the last working rows as
 * in Arnstrom, Bemporad and Axehill (2022). A row with a finite weight has a bounded multiplier,
 * and is *saturated* when that is at its bound. */
#include "qp_solver.h"

/* A normal depends on others if they leave less than this share of it. */
static const double DEPENDENCE = 1e-10;
/* A conflict of this many times its rounding is real, and no further round would mend it. */
static const double PLAIN_CONFLICT = 1e6;
/* After this many updates the working rows are factored again, so that no rounding builds up. */
enum { MOST_UPDATES = 500 };

/* How far the multipliers may move, and the place of the working row that stops them, or -1. */
typedef struct {
    double step;
    int place;
} Blocking;

static inline double *row_of_C(const Solver *s, int place) {
    return s->C + place * (s->counts->free_count + 1);
}

/* Solve C' x = b, in place. */
static inline void solve_transposed(const Solver *s, double *b) {
    for (int i = s->counts->working_count - 1; i >= 0; i--) {
        b[i] /= row_of_C(s, i)[i];
        add_scaled(i, -b[i], row_of_C(s, i), b);
    }
}

/* Add a row by Gram-Schmidt, unless it depends on the working rows. Either way, the next row of C
 * gets its normal's coordinates in Q. */
CO_VECTORISED static bool append(Solver *s, int row) {
    const int n = s->counts->free_count, count = s->counts->working_count;
    double *coordinates = row_of_C(s, count), *normal = s->normal;
    clear(s->program.size, s->scratch);
    add_row(row_of(&s->program.A, row), 1.0, s->scratch);
    co_reduce(s, s->scratch, normal);
    clear(count, coordinates);
    double rest = s->lengths[row] = norm(n, normal);
    /* A second pass restores the orthogonality that cancellation in the first may have cost. */
    for (int pass = 0; pass < 2 && count && (!pass || rest < s->lengths[row] / 8); pass++) {
        for (int i = 0; i < count; i++)
            coordinates[i] += s->projection[i] = dot(n, s->Q + i * n, normal);
        add_rows(count, n, -1.0, s->projection, s->Q, n, normal);
        rest = norm(n, normal);
    }
    if (count == n || !(rest > DEPENDENCE * s->row_reach[row]))
        return false;
    coordinates[count] = rest;
    scale(n, 1 / rest, normal);
    copy(n, normal, s->Q + count * n);
    s->working[s->counts->working_count++] = row;
    return true;
}

static inline void rotate(int n, double c, double s, double *restrict a, double *restrict b) {
    for (int i = 0; i < n; i++) {
        const double first = c * a[i] + s * b[i];
        b[i] = c * b[i] - s * a[i];
        a[i] = first;
    }
}

/* Remove a working row, and make C triangular again by Givens rotations. */
CO_VECTORISED static void drop(Solver *s, int place) {
    const int n = s->counts->free_count, count = --s->counts->working_count;
    s->counts->updates++;
    for (int i = place; i < count; i++) {
        s->working[i] = s->working[i + 1];
        copy(i + 2, row_of_C(s, i + 1), row_of_C(s, i));
    }
    for (int i = place; i < count; i++) {
        const double *corner = row_of_C(s, i) + i, length = norm(2, corner);
        const double cosine = corner[0] / length, sine = corner[1] / length;
        for (int j = i; j < count; j++)
            rotate(1, cosine, sine, row_of_C(s, j) + i, row_of_C(s, j) + i + 1);
        rotate(n, cosine, sine, s->Q + i * n, s->Q + (i + 1) * n);
    }
}

static inline double side_of(const Solver *s, int row) {
    return s->status[row] == ROW_AT_UPPER ? s->program.upper[row] : s->program.lower[row];
}

/* The bound that a working row's multiplier meets if it moves this way. */
static inline double bound_towards(const Solver *s, int row, double change) {
    const bool has_one_value = s->program.lower[row] == s->program.upper[row];
    const bool is_outward = has_one_value || (change > 0) == (s->status[row] == ROW_AT_UPPER);
    return is_outward ? copysign(s->program.weights[row], change) : 0;
}

static inline void limit_step(const Solver *s, int place, double change, Blocking *blocking) {
    const int row = s->working[place];
    const double room = fabs(bound_towards(s, row, change) - s->y[row]);
    if (room < blocking->step * fabs(change))
        *blocking = (Blocking){room / fabs(change), place};
}

/* Move `count` multipliers along `change` until one meets a bound, which it is then given. */
static inline Blocking move_multipliers(Solver *s, int count, double longest) {
    Blocking blocking = {longest, -1};
    for (int i = 0; i < count; i++)
        limit_step(s, i, s->change[i], &blocking);
    for (int i = 0; i < count && blocking.step < INFINITY; i++) {
        s->y[s->working[i]] += blocking.step * s->change[i];
        s->y_change[s->working[i]] += blocking.step * s->change[i];
    }
    if (blocking.place >= 0) {
        const int row = s->working[blocking.place];
        s->y[row] = bound_towards(s, row, s->change[blocking.place]);
        s->status[row] = s->y[row] == 0 ? ROW_IDLE : ROW_SATURATED;
    }
    return blocking;
}

/* Move toward the least w that meets the working rows. Returns the place that blocks it, or -1. */
static inline int approach_stationary_point(Solver *s) {
    const int n = s->counts->free_count, count = s->counts->working_count;
    double *t = s->projection;
    for (int i = 0; i < count; i++) {
        const int row = s->working[i];
        const double target = beyond_rounding(side_of(s, row) - s->values[row], s->terms[row]);
        t[i] = (target - dot(i, row_of_C(s, i), t)) / row_of_C(s, i)[i];
    }
    for (int i = 0; i < count; i++)
        s->change[i] = t[i] = dot(n, s->Q + i * n, s->w) - t[i];
    solve_transposed(s, s->change);
    const Blocking blocking = move_multipliers(s, count, 1.0);
    add_rows(count, n, -blocking.step, t, s->Q, n, s->w);
    s->longest = larger(norm(n, s->w), s->longest);
    return blocking.place;
}

/* Return the row whose value is furthest from what its multiplier implies, or -1, and the direction
 * in which that multiplier must move. */
static inline int most_violated(const Solver *s, double *direction) {
    const Program *program = &s->program;
    double worst = 0;
    int found = -1;
    for (int i = program->equalities; i < program->A.height; i++) {
        if (s->status[i] == ROW_AT_LOWER || s->status[i] == ROW_AT_UPPER || !program->weights[i])
            continue;
        const double move = row_times(row_of(&program->A, i), s->d), y = s->y[i];
        const double lower = program->lower[i] - s->values[i];
        const double upper = program->upper[i] - s->values[i];
        const double above = y > 0 ? 0 : move - (y < 0 ? lower : upper);
        const double below = y < 0 ? 0 : (y > 0 ? upper : lower) - move;
        const double excess = larger(above, below), reach = s->row_reach[i];
        const double blur = rounding_of(s->terms[i]) / 2 + NOISE * s->longest * reach;
        if (excess > blur && excess > worst * reach) {
            worst = excess / reach;
            found = i;
            *direction = above > below ? 1 : -1;
        }
    }
    return found;
}

/* Make a violated row a working one. While it depends on the others, shift weight from them to it,
 * which leaves w alone, until one leaves. If none ever would, the rows conflict. */
static inline bool add_violated(Solver *s, int row, double direction) {
    s->status[row] = (s->y[row] != 0 ? s->y[row] : direction) > 0 ? ROW_AT_UPPER : ROW_AT_LOWER;
    while (!append(s, row)) {
        const int count = s->counts->working_count;
        copy(count, row_of_C(s, count), s->change);
        solve_transposed(s, s->change);
        for (int i = 0; i < count; i++) {
            const double share = fabs(s->change[i]) * s->lengths[s->working[i]];
            s->change[i] *= share > DEPENDENCE * s->row_reach[row] ? -direction : 0;
        }
        s->working[count] = row;
        s->change[count] = direction;
        const int blocked = move_multipliers(s, count + 1, INFINITY).place;
        if (blocked < 0 || blocked == count)
            return blocked == count;
        drop(s, blocked);
    }
    return true;
}

/* Say whether a row that could not be added misses by far more than the rounding of the rows that
 * it depends on, whose weights `change` still holds. */
static bool is_plain_conflict(const Solver *s, int row) {
    const double value = s->values[row] + row_times(row_of(&s->program.A, row), s->d);
    double blur = rounding_of(s->terms[row]) + NOISE * s->longest * s->row_reach[row];
    for (int i = 0; i < s->counts->working_count; i++)
        blur += fabs(s->change[i]) * rounding_of(s->terms[s->working[i]]);
    return fabs(value - side_of(s, row)) > PLAIN_CONFLICT * blur;
}

CO_VECTORISED int co_active_set(Solver *s) {
    const int most = 10 * (s->counts->free_count + s->program.A.height - s->program.equalities + 1);
    for (int iterations = 1; iterations <= most; iterations++) {
        const int blocked = approach_stationary_point(s);
        if (blocked >= 0) {
            drop(s, blocked);
            continue;
        }
        co_expand(s, s->w, s->d);
        double direction = 0;
        const int violated = most_violated(s, &direction);
        if (violated < 0)
            return iterations;
        if (add_violated(s, violated, direction))
            continue;
        if (s->y[violated] != 0 || is_plain_conflict(s, violated))
            break;
        /* The conflict may be only the other rows' rounding, so leave this row to the check. */
        s->status[violated] = ROW_IDLE;
        s->terms[violated] = INFINITY;
    }
    return 0;
}

/* What y says of a row. One that was saturated stays so when its weight changes. */
static RowStatus status_from(const Solver *s, int row) {
    const double y = s->y[row], weight = s->program.weights[row];
    if (y == 0 || weight == 0 || !isfinite(y + (y > 0 ? s->program.upper : s->program.lower)[row]))
        return ROW_IDLE;
    if (fabs(y) >= weight || (s->status[row] == ROW_SATURATED && weight < INFINITY))
        return ROW_SATURATED;
    return y > 0 ? ROW_AT_UPPER : ROW_AT_LOWER;
}

void co_resume(Solver *s) {
    if (s->counts->updates > MOST_UPDATES)
        s->counts->updates = s->counts->working_count = 0;
    /* For a moment, `terms` marks the rows that are in the factors. */
    clear(s->program.A.height, s->terms);
    for (int place = s->counts->working_count - 1; place >= 0; place--) {
        const RowStatus status = status_from(s, s->working[place]);
        if (status == ROW_IDLE || status == ROW_SATURATED)
            drop(s, place);
        else
            s->terms[s->working[place]] = 1;
    }
    for (int i = s->program.equalities; i < s->program.A.height; i++) {
        s->status[i] = status_from(s, i);
        if (s->status[i] == ROW_SATURATED) {
            s->y[i] = copysign(s->program.weights[i], s->y[i]);
        } else if (s->status[i] == ROW_IDLE || !(s->terms[i] || append(s, i))) {
            s->status[i] = ROW_IDLE;
            s->y[i] = 0;
        }
    }
}
