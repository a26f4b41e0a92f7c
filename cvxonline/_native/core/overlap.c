/* `OverlappingNorms.prox` of overlap.py, which explains the method, with no cap. */
#include "proxes.h"
#include "vectors.h"

/* Each of these has the same name and value in Python, where it is explained. */
static const double KERNEL_DEFAULT_ACCURACY = 1e-6, OVERLAP_SMOOTHING = 1e-3;
static const double OVERLAP_ZEROING = 1e-2, OVERLAP_SCALE_FLOOR = 1e-50;
static const double OVERLAP_NEWTON_SHIFT = 1e-9, OVERLAP_KINK_TEST = 1e-3;
static const double DEFAULT_CAP = 2000, PLAIN_STEPS = 5, SAFEGUARD_STEPS = 40, RESTART_PERIOD = 400;
static const double LEAST_RATIO = 0.1, OVERLAP_LEAST_SMOOTHING = 1e-150;

typedef struct {
    int size, count;
    const int32_t *starts, *members;
    Separable f;
    double alpha, smoothing;
    const double *y, *radii;
    double *x, *divisors, *rates, *scratch;                                     /* for each entry */
    double *guesses, *multipliers, *squares, *norms, *slopes, *previous, *runs; /* each group */
} Problem;

static inline double group_sum(const Problem *p, int g, const double *of_entries) {
    double sum = 0;
    for (int at = p->starts[g]; at < p->starts[g + 1]; at++)
        sum += of_entries[p->members[at]];
    return sum;
}

static inline void add_to_members(const Problem *p, int g, double value, double *of_entries) {
    for (int at = p->starts[g]; at < p->starts[g + 1]; at++)
        of_entries[p->members[at]] += value;
}

static inline double prox_of_entry(const Separable *f, int i, double z, double step) {
    double x = f->hinges ? z - step * f->slopes[i] : z;
    for (int j = 0, at = i; j < f->hinges; j++, at += f->stride)
        x = larger(smaller(x, f->kinks[at]), z - step * f->slopes[at + f->stride]);
    return smaller(larger(x, f->lower[i]), f->upper[i]);
}

static inline void measure_groups(const Problem *p, double *norms) {
    for (int i = 0; i < p->size; i++)
        p->scratch[i] = p->x[i] * p->x[i];
    for (int g = 0; g < p->count; g++) {
        p->squares[g] = group_sum(p, g, p->scratch);
        norms[g] = sqrt(p->squares[g] + p->smoothing * p->smoothing);
    }
}

/* Find x for the guessed norms, its true norms, and how fast those follow the guesses. */
static inline void try_guesses(const Problem *p) {
    clear(p->size, p->divisors);
    for (int g = 0; g < p->count; g++)
        add_to_members(p, g, p->multipliers[g] = p->radii[g] / p->guesses[g], p->divisors);
    for (int i = 0; i < p->size; i++) {
        const double share = 1 / (p->divisors[i] += 1), less = 1 - OVERLAP_KINK_TEST;
        const double z = p->y[i] * share, step = p->alpha * share;
        const double x = p->x[i] = prox_of_entry(&p->f, i, z, step);
        p->rates[i] = x != prox_of_entry(&p->f, i, less * z, less * step) ? x * x * share : 0;
    }
    measure_groups(p, p->norms);
    for (int g = 0; g < p->count; g++)
        p->slopes[g] = p->multipliers[g] * group_sum(p, g, p->rates) / (p->norms[g] * p->norms[g]);
}

static inline double accelerated_guess(const Problem *p, int g, int done) {
    const double guess = p->guesses[g], norm = p->norms[g], slope = p->slopes[g];
    const double ratio = 1 + SAFEGUARD_STEPS / done, low = norm / ratio, high = norm * ratio;
    const double damped = guess + (norm - guess) / (1 + OVERLAP_NEWTON_SHIFT - slope * slope);
    const double stepped = smaller(larger(damped, low), high), previous = p->previous[g];
    const bool restarts = done == PLAIN_STEPS + 1 || fmod(done, RESTART_PERIOD) == 0;
    p->previous[g] = stepped;
    p->runs[g] = !restarts && (stepped > previous) == (norm > guess) ? p->runs[g] + 1 : 0;
    if (p->runs[g] == 0)
        return stepped;
    const double root = 6 / (p->runs[g] + 6);
    return smaller(larger(stepped * pow(stepped / previous, 1 - root * root), low), high);
}

/* Return the sum of the squares of the moves. */
static inline double improve_guesses(const Problem *p, int done) {
    double moved = 0;
    for (int g = 0; g < p->count; g++) {
        double move = p->norms[g] - p->guesses[g];
        if (done <= PLAIN_STEPS) {
            move /= 1 + OVERLAP_NEWTON_SHIFT - p->slopes[g];
            p->guesses[g] = larger(p->guesses[g] + move, LEAST_RATIO * p->guesses[g]);
        } else {
            p->guesses[g] = accelerated_guess(p, g, done);
        }
        moved += move * move;
    }
    return moved;
}

static inline double distance_bound(const Problem *p, double gap) {
    double *shift = p->scratch;
    clear(p->size, shift);
    for (int g = 0; g < p->count; g++) {
        const double length = sqrt(p->squares[g]), slack = p->radii[g] - p->multipliers[g] * length;
        if (length < slack)
            gap += length * slack;
        else
            add_to_members(p, g, p->radii[g] / p->norms[g] - p->multipliers[g], shift);
    }
    for (int i = 0; i < p->size; i++)
        shift[i] *= p->x[i];
    const double half = norm(p->size, shift) / 2;
    return half + sqrt(half * half + gap);
}

static inline Problem open_problem(const Overlap *plan, const Machine *machine, double *x) {
    double *arena = machine->arena, *of_entries = arena + plan->work;
    double *of_groups = of_entries + 3 * plan->size;
    return (Problem){
        .size = plan->size,
        .count = plan->count,
        .starts = machine->plan + plan->starts,
        .members = machine->plan + plan->members,
        .f = separable_at(plan->separable, arena, plan->size),
        .alpha = arena[plan->alpha],
        .y = arena + plan->y,
        .radii = arena + plan->radii,
        .x = x,
        .divisors = of_entries,
        .rates = of_entries + plan->size,
        .scratch = of_entries + 2 * plan->size,
        .guesses = arena + plan->state,
        .multipliers = of_groups,
        .squares = of_groups + plan->count,
        .norms = of_groups + 2 * plan->count,
        .slopes = of_groups + 3 * plan->count,
        .previous = of_groups + 4 * plan->count,
        .runs = of_groups + 5 * plan->count,
    };
}

CO_VECTORISED bool co_overlap_prox(const Overlap *plan, const Machine *machine, double *x) {
    Problem p = open_problem(plan, machine, x);
    double *iterations = p.guesses + p.count, *error = iterations + 1, total = 0;
    *iterations = 1;
    *error = 0;
    for (int g = 0; g < p.count; g++)
        total += p.radii[g];
    for (int i = 0; i < p.size; i++)
        x[i] = prox_of_entry(&p.f, i, p.y[i], p.alpha);
    const double length = larger(norm(p.size, x), norm(p.size, p.y));
    if (!isfinite(total + length) || total == 0 || (length == 0 && are_within(p.size, x, 0, 0)))
        return isfinite(total + length);
    const double target = KERNEL_DEFAULT_ACCURACY * (length + OVERLAP_SCALE_FLOOR * total);
    p.smoothing = OVERLAP_SMOOTHING * target * target / (total + target);
    if (!(p.smoothing >= OVERLAP_LEAST_SMOOTHING))
        return false;
    /* The bound rests on multipliers that are positive. */
    if (!are_within(p.count, p.guesses, DBL_MIN, DBL_MAX))
        measure_groups(&p, p.guesses);
    for (int done = 1; done <= DEFAULT_CAP; done++) {
        try_guesses(&p);
        if (!(improve_guesses(&p, done) <= 4 * target * target || done % 8 == 0))
            continue;
        *error = distance_bound(&p, 0.31 * p.smoothing * total) + OVERLAP_ZEROING * target;
        if (!(*error <= target))
            continue;
        *iterations = done;
        for (int i = 0; i < p.size; i++)
            if (!(p.divisors[i] < 1 / OVERLAP_ZEROING / KERNEL_DEFAULT_ACCURACY))
                x[i] = prox_of_entry(&p.f, i, 0, p.alpha / p.divisors[i]);
        return are_finite(p.size, p.divisors);
    }
    return false;
}
