/* In a rolling window the last answer is right, but one stage late. Nothing says how long a stage
 * is, so each series tries several offsets on past answers, and keeps a running score for each. */
#include "cone_solver.h"

/* An offset is used if it has been taking away this share of the error. */
static const double LEAST_GAIN = 0.03;
/* The scores keep this share of their past. */
static const double MEMORY = 0.6;
/* They are updated in each of the first solves, and then once in this many. */
enum { FIRST_LOOKS = 5, LOOK_EVERY = 16 };

/* An entry takes the value `offset` places on, unless that is past the end of its `period`. */
typedef struct {
    int offset, period;
} Move;

static inline Move move_of(const Series *series, int choice) {
    switch (choice) {
    case 0:
        return (Move){1, series->line}; /* along the rows of a matrix */
    case 1:
        return (Move){series->line, series->block}; /* down its columns */
    case 2:
        return (Move){series->block, series->count}; /* to the next of a list */
    default:
        return (Move){choice - 2, series->block}; /* in a vector of stacked stages */
    }
}

static inline const Series *series_of(const ConeSolver *c, int number) {
    return (const Series *)(c->machine->plan + c->plan->series.first) + number;
}

static void shift(const Series *series, const int32_t *places, Move move, double *x) {
    for (int first = 0; first < series->count; first += move.period)
        for (int i = first; i + move.offset < first + move.period; i++)
            for (int k = 0; k < series->width; k++)
                x[places[i] + k] = x[places[i + move.offset] + k];
}

int co_shift(const ConeSolver *c) {
    int shifted = 0;
    for (int number = 0; number < c->plan->series.count; number++) {
        const Series *series = series_of(c, number);
        const double *gains = c->scores + number * SHIFT_CHOICES;
        int best = 0;
        for (int choice = 1; choice < SHIFT_CHOICES; choice++)
            best = gains[choice] > gains[best] ? choice : best;
        if (!(gains[best] > LEAST_GAIN))
            continue;
        const int32_t *places = c->machine->plan + series->first;
        shift(series, places, move_of(series, best), series->is_rows ? c->s : c->u);
        if (series->is_rows)
            shift(series, places, move_of(series, best), c->z);
        shifted++;
    }
    return shifted;
}

/* Write one number for each entry. For a row that is s - z, which says how far it is from changing.
 */
static inline void trace(const ConeSolver *c, const Series *series, Iterate from, double *out) {
    const int32_t *places = c->machine->plan + series->first;
    const double balance = series->is_rows ? balance_of(c, places[series->count / 2]) : 0;
    for (int i = 0; i < series->count; i++) {
        const int at = places[i] + series->width - 1;
        out[i] = series->is_rows ? from.s[at] - balance * from.z[at] : from.u[at];
    }
}

/* Roots favour an offset that is right in most places over one that is nearly right in all. */
static inline double error_of(int count, const double *before, const double *after, double *work) {
    for (int i = 0; i < count; i++)
        work[i] = sqrt(sqrt(fabs(after[i] - before[i])));
    return dot(count, work, work);
}

CO_VECTORISED void co_learn_shift(const ConeSolver *c) {
    const double solves = c->learned->solves;
    if (solves > FIRST_LOOKS && fmod(solves, LOOK_EVERY) != 0)
        return;
    double *before = c->diagonal, *after = c->solution, *work = c->ldl.work;
    for (int number = 0; number < c->plan->series.count; number++) {
        const Series *series = series_of(c, number);
        double *gains = c->scores + number * SHIFT_CHOICES;
        trace(c, series, c->start, before);
        trace(c, series, iterate_of(c), after);
        const double unshifted = error_of(series->count, before, after, work);
        for (int choice = 0; choice < SHIFT_CHOICES && unshifted > 0 && unshifted < INFINITY;
             choice++) {
            const Move move = move_of(series, choice);
            const int moved = move.period - move.offset;
            if (moved < move.offset || (choice > 2 && moved < 3 * move.offset))
                continue;
            double error = 0;
            for (int first = 0; first < series->count; first += move.period) {
                error += error_of(moved, before + first + move.offset, after + first, work);
                error += error_of(move.offset, before + first + moved, after + first + moved, work);
            }
            const double gain = larger(1 - error / unshifted, -1);
            gains[choice] = MEMORY * gains[choice] + (1 - MEMORY) * gain;
        }
    }
}
