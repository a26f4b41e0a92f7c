#include "tape.h"

#include "conic.h"
#include "dense.h"
#include "proxes.h"
#include "qp.h"
#include "vectors.h"

/* libm's is slow, and is needed only where a square would overflow or vanish. */
static inline double hypotenuse(double a, double b) {
    const double length = sqrt(a * a + b * b);
    return length > 1e-150 && length < 1e150 ? length : hypot(a, b);
}

/* As in NumPy, a minimum or a maximum is NaN if either side is. */
static inline void apply_to_pairs(Code code, int n, const double *restrict a,
                                  const double *restrict b, double *restrict out) {
    /* clang-format off */
    switch (code) {
    case OP_ADD:        for (int i = 0; i < n; i++) out[i] = a[i] + b[i]; break;
    case OP_SUBTRACT:   for (int i = 0; i < n; i++) out[i] = a[i] - b[i]; break;
    case OP_MULTIPLY:   for (int i = 0; i < n; i++) out[i] = a[i] * b[i]; break;
    case OP_DIVIDE:     for (int i = 0; i < n; i++) out[i] = a[i] / b[i]; break;
    case OP_MINIMUM:    for (int i = 0; i < n; i++) out[i] = a[i] != a[i] ? a[i] : smaller(a[i], b[i]); break;
    case OP_MAXIMUM:    for (int i = 0; i < n; i++) out[i] = a[i] != a[i] ? a[i] : larger(a[i], b[i]); break;
    case OP_POWER:      for (int i = 0; i < n; i++) out[i] = pow(a[i], b[i]); break;
    case OP_COPYSIGN:   for (int i = 0; i < n; i++) out[i] = copysign(a[i], b[i]); break;
    case OP_HYPOT:      for (int i = 0; i < n; i++) out[i] = hypotenuse(a[i], b[i]); break;
    case OP_LESS:       for (int i = 0; i < n; i++) out[i] = a[i] < b[i] ? 1.0 : 0.0; break;
    case OP_LESS_EQUAL: for (int i = 0; i < n; i++) out[i] = a[i] <= b[i] ? 1.0 : 0.0; break;
    case OP_EQUAL:      for (int i = 0; i < n; i++) out[i] = a[i] == b[i] ? 1.0 : 0.0; break;
    case OP_ABSOLUTE:   for (int i = 0; i < n; i++) out[i] = fabs(a[i]); break;
    case OP_SQRT:       for (int i = 0; i < n; i++) out[i] = sqrt(a[i]); break;
    case OP_EXP:        for (int i = 0; i < n; i++) out[i] = exp(a[i]); break;
    case OP_LOG:        for (int i = 0; i < n; i++) out[i] = log(a[i]); break;
    case OP_LOG1P:      for (int i = 0; i < n; i++) out[i] = log1p(a[i]); break;
    case OP_FILL:       for (int i = 0; i < n; i++) out[i] = a[0]; break;
    default:            break;
    }
    /* clang-format on */
}

static inline void choose(int n, const double *restrict condition, const double *restrict chosen,
                          const double *restrict otherwise, double *restrict out) {
    for (int i = 0; i < n; i++) {
        const double first = chosen[i], second = otherwise[i];
        out[i] = condition[i] != 0 ? first : second;
    }
}

static inline void gather(int count, const int32_t *pairs, const double *arena, double *out) {
    for (int i = 0; i < count; i++)
        out[pairs[2 * i]] = arena[pairs[2 * i + 1]];
}

static inline void add_products(int n, const int32_t *ends, const int32_t *pairs,
                                const double *arena, double *out) {
    for (int i = 0, term = 0; i < n; i++) {
        double sum = 0;
        for (; term < ends[i]; term++)
            sum += arena[pairs[2 * term]] * arena[pairs[2 * term + 1]];
        out[i] = sum;
    }
}

static void row_maxima(int count, int width, const double *rows, double *out) {
    for (int i = 0; i < count; i++, rows += width) {
        out[i] = rows[0];
        for (int j = 1; j < width; j++)
            out[i] = out[i] != out[i] ? out[i] : larger(out[i], rows[j]);
    }
}

static void row_cumsums(int size, int width, const double *rows, double *out) {
    copy(size, rows, out);
    for (double *row = out; row < out + size; row += width)
        for (int j = 1; j < width; j++)
            row[j] += row[j - 1];
}

static bool sort_rows(int size, int width, const double *rows, double *out) {
    copy(size, rows, out);
    for (double *row = out; row < out + size; row += width)
        co_sort(width, row);
    return are_within(size, rows, -INFINITY, INFINITY);
}

static bool invert(int order, const double *matrix, double *out, double *work) {
    copy(order * order, matrix, out);
    if (!co_cholesky(order, out))
        return false;
    co_invert_triangle(order, out, work);
    co_dots(order, order, order, work, work, out);
    return true;
}

static inline bool are_nonzero(int n, const double *x) {
    long long zeros = 0;
    for (int i = 0; i < n; i++)
        zeros += x[i] == 0;
    return zeros == 0;
}

static inline bool execute(Machine *machine, const Operation *operation) {
    const int32_t *plan = machine->plan;
    const int32_t size = operation->size, a = operation->a, b = operation->b;
    const int32_t c = operation->c, d = operation->d;
    double *arena = machine->arena, *out = arena + operation->out;
    switch ((Code)operation->code) {
    case OP_SELECT:
        choose(size, arena + a, arena + b, arena + c, out);
        return true;
    case OP_GATHER:
        gather(b, plan + a, arena, out);
        return true;
    case OP_SUMS:
        add_products(size, plan + a, plan + b, arena, out);
        return true;
    case OP_PRODUCT:
        co_product(size / d, c, d, arena + a, arena + b, out);
        return true;
    case OP_DOTS:
        co_dots(size / d, c, d, arena + a, arena + b, out);
        return true;
    case OP_ROW_MAXIMUM:
        row_maxima(size, b, arena + a, out);
        return true;
    case OP_ROW_CUMSUM:
        row_cumsums(size, b, arena + a, out);
        return true;
    case OP_ROW_SORT:
        return sort_rows(size, b, arena + a, out);
    case OP_CHOLESKY:
        copy(size, arena + a, out);
        return co_cholesky(b, out);
    case OP_INVERSE:
        return invert(b, arena + a, out, arena + c);
    case OP_EIGENVALUES:
        return co_eigenvalues(size, arena + a, out, arena + b);
    case OP_REQUIRE:
        return are_nonzero(b, arena + a);
    case OP_CALL:
        return machine->call(machine->host, a);
    case OP_BUDGET:
        return co_budget_prox((const Budget *)(plan + a), arena, out);
    case OP_OVERLAP:
        return co_overlap_prox((const Overlap *)(plan + a), machine, out);
    case OP_VARIATION:
        return co_variation_prox(size, arena + a, arena + b, out, arena + c);
    case OP_SOLVE:
        return co_solve(machine, (const QuadraticProgram *)(plan + a));
    case OP_CHECK:
        return co_check(machine, (const QuadraticProgram *)(plan + a));
    case OP_SOLVE_CONIC:
        return co_conic_solve(machine, (const ConeProgram *)(plan + a));
    case OP_CHECK_CONIC:
        return co_conic_check(machine, (const ConeProgram *)(plan + a));
    default:
        apply_to_pairs((Code)operation->code, size, arena + a, arena + b, out);
        return true;
    }
}

CO_VECTORISED bool co_run(Machine *machine, Tape tape) {
    const List list = plan_of(machine)->tapes[tape];
    const Operation *operations = (const Operation *)(machine->plan + list.first);
    /* A tape's mark has a bit for each source that it is up to date with. */
    const int32_t stale = ~machine->marks[tape];
    for (int i = 0; i < list.count; i++)
        if ((operations[i].sources & stale) && !execute(machine, operations + i))
            return false;
    machine->marks[tape] = ~0;
    return true;
}
