/* The checks of `_input/attributes.py`, for values that pass with little or no correction. */
#include "dense.h"
#include "tape.h"
#include "tick.h"
#include "vectors.h"

/* Each of these has the same name and value in Python, where it is explained. */
static const double INPUT_ROUNDING = 1e-10, DOUBLE_MATRIX_ERROR = 1e-8, PSD_TEST_SHIFT = 1e-12;

static bool are_integers(int n, const double *value) {
    for (int i = 0; i < n; i++)
        if (value[i] != floor(value[i]))
            return false;
    return true;
}

static bool is_symmetric(int order, const double *matrix) {
    bool differs = false;
    for (int i = 1; i < order; i++)
        for (int j = 0; j < i; j++)
            differs |= matrix[i * order + j] != matrix[j * order + i];
    return !differs;
}

static bool are_single_precision(int n, const double *value) {
    for (int i = 0; i < n; i++)
        if (fabs(value[i]) > FLT_MAX || (double)(float)value[i] != value[i])
            return false;
    return true;
}

/* Write the mean of a matrix and its transpose, which may be in place, if they differ by rounding.
 */
static bool symmetrise(int order, const double *matrix, double *out) {
    const double slack = INPUT_ROUNDING * largest_size(order * order, matrix);
    if (!isfinite(slack) || are_single_precision(order * order, matrix))
        return false;
    for (int i = 0; i < order; i++)
        for (int j = 0; j <= i; j++) {
            const double below = matrix[i * order + j], above = matrix[j * order + i];
            if (fabs(below - above) > slack)
                return false;
            out[i * order + j] = out[j * order + i] =
                below == above ? below : below / 2 + above / 2;
        }
    return true;
}

/* Each diagonal entry is raised in proportion, so that a large one hides no small one. */
static bool is_semidefinite(int order, const double *matrix, int sign, double *work) {
    double largest = 0;
    for (int i = 0; i < order * order; i++)
        work[i] = sign * matrix[i];
    for (int i = 0; i < order; i++)
        largest = larger(work[i * order + i], largest);
    if (largest == 0)
        return are_within(order * order, matrix, 0, 0);
    for (int i = 0; i < order; i++)
        work[i * order + i] += DOUBLE_MATRIX_ERROR * work[i * order + i] + PSD_TEST_SHIFT * largest;
    return co_cholesky(order, work);
}

void co_begin(Machine *machine) {
    machine->hessian_moved = false;
    for (int i = plan_of(machine)->inputs.count - 1; i >= 0 && input_of(machine, i)->is_given; i--)
        machine->arena[input_of(machine, i)->is_given] = 0;
}

Taken co_set(Machine *machine, const Input *input, const double *value) {
    double *cells = machine->arena + input->start;
    if (input->is_given)
        machine->arena[input->is_given] = 1;
    if (are_same(input->size, value, cells))
        return TAKEN_SAME;
    copy(input->size, value, cells);
    co_touch(machine, input->source);
    return TAKEN_NEW;
}

CO_VECTORISED Taken co_take(Machine *machine, const Input *input, const double *value) {
    const double *range = machine->arena + input->range;
    const int order = input->symmetric;
    double *work = machine->arena + plan_of(machine)->work;
    /* A parameter's cells start as NaN, and afterwards hold only values that have passed. */
    if (are_same(input->size, value, machine->arena + input->start) && !isnan(value[0]))
        return co_set(machine, input, value);
    if (!are_within(input->size, value, range[0], range[1]))
        return TAKEN_REFUSED;
    if (input->is_integer && !are_integers(input->size, value))
        return TAKEN_REFUSED;
    if (order && !is_symmetric(order, value)) {
        if (!symmetrise(order, value, work))
            return TAKEN_REFUSED;
        value = work;
    }
    if (input->definite && !is_semidefinite(order, value, input->definite, work + input->size))
        return TAKEN_REFUSED;
    return co_set(machine, input, value);
}
