/* Eliminate the equalities, and factor the Hessian on what they leave free. */
#include "dense.h"
#include "qp_solver.h"

/* An entry that cancels to below this share of its terms is zero. */
static const double CANCELLATION = 1e-12;
/* The planned pivot, which makes no fill, is kept down to this share of the row's largest entry.
 * qp.py counts on that when it sizes the factors. */
static const double PIVOT_THRESHOLD = 1e-3;
/* A flat direction gets this share of a typical curvature, as a linear variable gets its own. That
 * makes a round a proximal-point step, so refinement takes the ridge away again. */
static const double FLAT_RIDGE = 1e-10;
static const double WORST_CONDITION = 1e12;

static void push(Factor *factor, int row, int column, double value) {
    const int at = factor->starts[row + 1]++;
    factor->columns[at] = column;
    factor->values[at] = value;
}

/* Take the earlier equalities out of equality i, which is spread out in `row`. */
static void substitute(Solver *s, int i, double *row, double *terms) {
    for (int k = 0; k < i; k++) {
        const int pivot = s->pivots[k];
        if (pivot < 0 || row[pivot] == 0)
            continue;
        const double factor = row[pivot];
        const Row earlier = factor_row(&s->U, k);
        row[pivot] = 0;
        if (fabs(factor) <= CANCELLATION * terms[pivot])
            continue;
        push(&s->L, i, k, factor);
        for (int at = 0; at < earlier.count; at++) {
            row[earlier.columns[at]] -= factor * earlier.values[at];
            terms[earlier.columns[at]] += fabs(factor * earlier.values[at]);
        }
    }
}

static int choose_pivot(int n, double *row, const double *terms, int preferred) {
    int best = 0;
    for (int j = 0; j < n; j++) {
        if (fabs(row[j]) <= CANCELLATION * terms[j])
            row[j] = 0;
        else if (fabs(row[j]) > fabs(row[best]))
            best = j;
    }
    if (preferred >= 0 && fabs(row[preferred]) > PIVOT_THRESHOLD * fabs(row[best]))
        return preferred;
    return row[best] != 0 ? best : -1;
}

static bool eliminate(Solver *s) {
    const int n = s->program.size;
    double *row = s->scratch, *terms = s->scratch + n;
    memset(s->places, 0, (size_t)n * sizeof *s->places);
    for (int i = 0; i < s->program.equalities; i++) {
        s->L.starts[i + 1] = s->L.starts[i];
        s->U.starts[i + 1] = s->U.starts[i];
        clear(2 * n, s->scratch);
        add_row(row_of(&s->program.A, i), 1.0, row);
        substitute(s, i, row, terms);
        const int pivot = s->pivots[i] = choose_pivot(n, row, terms, s->preferred[i]);
        s->reciprocals[i] = pivot < 0 ? 0 : 1 / row[pivot];
        if (pivot < 0)
            continue;
        s->places[pivot] = -1 - i;
        for (int j = 0; j < n; j++)
            if (row[j] != 0 && j != pivot)
                push(&s->U, i, j, row[j] * s->reciprocals[i]);
    }
    int count = 0;
    for (int j = 0; j < n; j++)
        if (s->places[j] >= 0)
            s->free[s->places[j] = count++] = j;
    s->counts->free_count = count <= s->capacity ? count : 0;
    return count <= s->capacity;
}

static inline double *row_of_Z(const Solver *s, int variable) {
    return s->Z + (-1 - s->places[variable]) * s->counts->free_count;
}

/* out = row Z */
static inline void times_Z(const Solver *s, Row row, double *out) {
    const int count = s->counts->free_count;
    clear(count, out);
    if (count == s->program.size) {
        add_row(row, 1.0, out);
        return;
    }
    for (int k = 0; k < row.count; k++) {
        const int j = row.columns[k];
        if (s->places[j] >= 0)
            out[s->places[j]] += row.values[k];
        else if (row.values[k] != 0)
            add_scaled(count, row.values[k], row_of_Z(s, j), out);
    }
}

static inline void write_Z(const Solver *s) {
    const int count = s->counts->free_count;
    for (int i = s->program.equalities - 1; i >= 0; i--) {
        times_Z(s, factor_row(&s->U, i), s->Z + i * count);
        scale(count, -1.0, s->Z + i * count);
    }
}

/* Write Z' P Z. */
static inline void write_hessian(const Solver *s, double *H) {
    const int count = s->counts->free_count;
    for (int k = 0; k < count; k++)
        times_Z(s, row_of(&s->program.P, s->free[k]), H + k * count);
    for (int i = 0; i < s->program.equalities; i++) {
        if (s->pivots[i] < 0 || !row_of(&s->program.P, s->pivots[i]).count)
            continue;
        const double *own = s->Z + i * count;
        times_Z(s, row_of(&s->program.P, s->pivots[i]), s->normal);
        for (int k = 0; k < count; k++)
            if (own[k] != 0)
                add_scaled(count, own[k], s->normal, H + k * count);
    }
}

/* A variable with no curvature of its own gets a share of that of the variables that share a row
 * with it, so that its ridge is in its own units. */
static void curve_linear_variables(const Solver *s, const double *curvature, double *H) {
    const int count = s->counts->free_count;
    double *ridge = s->change, *row = s->normal, least = INFINITY;
    bool has_linear = false;
    for (int k = 0; k < count; k++) {
        ridge[k] = INFINITY;
        has_linear |= curvature[k] == 0;
        least = curvature[k] > 0 ? smaller(curvature[k], least) : least;
    }
    for (int i = s->program.equalities; has_linear && i < s->program.A.height; i++) {
        double compliance = 0;
        times_Z(s, row_of(&s->program.A, i), row);
        for (int k = 0; k < count; k++)
            if (curvature[k] > 0)
                compliance += row[k] * row[k] / curvature[k];
        for (int k = 0; k < count && compliance > 0; k++)
            if (row[k] != 0)
                ridge[k] = smaller(row[k] * row[k] / compliance, ridge[k]);
    }
    least = least < INFINITY ? least : 1;
    for (int k = 0; k < count; k++)
        if (curvature[k] == 0)
            H[k * count + k] = s->linear_ridge * (ridge[k] < INFINITY ? ridge[k] : least);
}

static inline double diagonal_entry(const Sparse *matrix, int i) {
    const Row row = row_of(matrix, i);
    for (int k = row.count > i && row.columns[i] == i ? i : 0; k < row.count; k++)
        if (row.columns[k] == i)
            return row.values[k];
    return 0;
}

/* Bound the sizes of the terms that each diagonal entry of Z' P Z adds up. */
static inline void write_diagonal_terms(const Solver *s, double *terms) {
    const int count = s->counts->free_count;
    clear(count, terms);
    for (int j = 0; j < s->program.size; j++) {
        const double root = sqrt(fabs(diagonal_entry(&s->program.P, j)));
        if (s->places[j] >= 0)
            terms[s->places[j]] += root;
        else if (root != 0)
            for (int k = 0; k < count; k++)
                terms[k] += root * fabs(row_of_Z(s, j)[k]);
    }
    for (int k = 0; k < count; k++)
        terms[k] *= terms[k];
}

/* Factor Z' P Z, with a ridge if it is flat. Returns false if that leaves a direction whose
 * curvature may be only rounding, along which a ray would look like a distant minimiser. */
static inline bool factor_hessian(const Solver *s, bool is_flat) {
    const int count = s->counts->free_count;
    double *terms = s->projection;
    s->counts->is_flat = is_flat;
    write_hessian(s, s->R);
    write_diagonal_terms(s, terms);
    for (int k = 0; is_flat && k < count; k++)
        s->R[k * count + k] += FLAT_RIDGE * terms[k];
    curve_linear_variables(s, terms, s->R);
    if (!co_cholesky(count, s->R))
        return false;
    co_invert_triangle(count, s->R, s->R_inverse);
    *s->condition = 1;
    for (int k = 0; k < count; k++) {
        const double reach = s->reach[s->free[k]] = norm(count - k, s->R_inverse + k * count + k);
        if (!(terms[k] * reach * reach < WORST_CONDITION))
            return false;
        *s->condition = larger(terms[k] * reach * reach, *s->condition);
    }
    return true;
}

static inline void write_reach(const Solver *s) {
    const int count = s->counts->free_count;
    double *of_free = s->normal;
    for (int k = 0; k < count; k++)
        of_free[k] = s->reach[s->free[k]];
    for (int i = 0; i < s->program.equalities; i++)
        if (s->pivots[i] >= 0)
            s->reach[s->pivots[i]] = dot_of_sizes(count, s->Z + i * count, of_free);
    for (int i = 0; i < s->program.A.height; i++)
        s->row_reach[i] = row_total(row_of(&s->program.A, i), s->reach).terms;
}

/* A matrix parameter has an entry in every place, however many of its values are zero. */
static inline void leave_out_zeros(const Sparse *matrix, Factor *nonzero) {
    for (int i = 0, count = 0; i < matrix->height; i++) {
        for (int at = matrix->starts[i]; at < matrix->starts[i + 1]; at++) {
            nonzero->columns[count] = matrix->columns[at];
            nonzero->values[count] = matrix->values[at];
            count += matrix->values[at] != 0;
        }
        nonzero->starts[i + 1] = count;
    }
}

CO_VECTORISED bool co_factor(Solver *s) {
    const Program *program = &s->given;
    const int P_entries = program->P.starts[program->size];
    const int A_entries = program->A.starts[program->A.height];
    const int in_equalities = program->A.starts[program->equalities];
    const bool has_same_equalities =
        s->counts->is_factored && are_same(in_equalities, program->A.values, s->factored_A);
    const bool has_same_hessian =
        has_same_equalities && are_same(P_entries, program->P.values, s->factored_P);
    if (has_same_hessian && are_same(A_entries - in_equalities, program->A.values + in_equalities,
                                     s->factored_A + in_equalities))
        return true;
    s->counts->is_factored = s->counts->working_count = 0;
    leave_out_zeros(&program->A, &s->nonzero_A);
    if (!has_same_hessian)
        leave_out_zeros(&program->P, &s->nonzero_P);
    if (!has_same_equalities) {
        if (!eliminate(s))
            return false;
        write_Z(s);
    }
    if (!(has_same_hessian || factor_hessian(s, false) || factor_hessian(s, true)))
        return false;
    write_reach(s);
    copy(P_entries, program->P.values, s->factored_P);
    copy(A_entries, program->A.values, s->factored_A);
    s->counts->is_factored = 1;
    return true;
}

bool co_lessen_ridge(Solver *s) {
    s->linear_ridge /= 1000;
    s->counts->is_factored = s->counts->working_count = 0;
    if (!factor_hessian(s, s->counts->is_flat))
        return false;
    write_reach(s);
    return true;
}

/* Solve U d = t for the basic variables, whose entries of d hold t. */
static inline void back_substitute(const Solver *s, double *d) {
    for (int i = s->program.equalities - 1; i >= 0; i--)
        if (s->pivots[i] >= 0)
            d[s->pivots[i]] -= row_times(factor_row(&s->U, i), d);
}

/* The transpose of that. It leaves Z' force on the free variables. */
static inline void forward_substitute(const Solver *s, double *force) {
    for (int i = 0; i < s->program.equalities; i++)
        if (s->pivots[i] >= 0)
            add_row(factor_row(&s->U, i), -force[s->pivots[i]], force);
}

CO_VECTORISED void co_restore_equalities(const Solver *s, double *d) {
    double *t = s->values; /* the equalities have no other use for theirs */
    clear(s->program.size, d);
    for (int i = 0; i < s->program.equalities; i++) {
        const Total row = row_total(row_of(&s->program.A, i), s->u);
        const double miss = beyond_rounding(s->program.upper[i] - row.value, row.terms);
        t[i] = (miss - row_times(factor_row(&s->L, i), t)) * s->reciprocals[i];
        if (s->pivots[i] >= 0)
            d[s->pivots[i]] = t[i];
    }
    back_substitute(s, d);
}

CO_VECTORISED void co_reduce(const Solver *s, double *force, double *reduced) {
    const int count = s->counts->free_count;
    forward_substitute(s, force);
    clear(count, reduced);
    for (int k = 0; k < count; k++)
        if (force[s->free[k]] != 0)
            add_scaled(count - k, force[s->free[k]], s->R_inverse + k * count + k, reduced + k);
}

CO_VECTORISED void co_expand(const Solver *s, const double *w, double *d) {
    const int count = s->counts->free_count;
    clear(s->program.size, d);
    for (int k = 0; k < count; k++)
        d[s->free[k]] = dot(count - k, s->R_inverse + k * count + k, w + k);
    back_substitute(s, d);
}

CO_VECTORISED void co_balance(const Solver *s, double *force, double *y) {
    const int equalities = s->program.equalities;
    forward_substitute(s, force);
    for (int i = 0; i < equalities; i++)
        y[i] = s->pivots[i] >= 0 ? -force[s->pivots[i]] : 0;
    for (int i = equalities - 1; i >= 0; i--) {
        y[i] *= s->reciprocals[i];
        add_row(factor_row(&s->L, i), -y[i], y);
    }
}
