#include "step.h"

#include "tape.h"
#include "vectors.h"

/* Each of these has the same name and value in Python, where it is explained. */
static const double HUGE_SQUARE = 1e300, LONGEST_MOVE = 1e7, SAFE_MOVE = 1e3, SIZE_MEMORY = 1e-6;
static const double ALPHA_HEADROOM = 10, MOVE_HEADROOM = 100, DOUBTFUL = 100;
static const double NEGLIGIBLE_MOVE = 1e-13, NOTICEABLE_MOVE = 1e-6, NOTICEABLE_GROWTH = 0.001;
static const double AIM = 0.9, LIMIT = 0.99, PESSIMISTIC = 10, OVERESTIMATE = 1e4, SHORT_STEP = 1e3;
static const double CURVATURE_PROBE = 1e-5, MOST_GROWTH = 1e6;
enum { TRIES = 60, MOST_RESIZINGS = 8 };

typedef struct {
    Machine *machine;
    const StepPlan *plan;
    int n;
    Memory *memory;
    double *arena, *x, *gradient, *next_gradient, *centre, *end;
} Stepper;

typedef struct {
    double mu, L, is_tight;
} Spectrum;

/* The inner products of a move d and of the change u in the gradient along it. */
typedef struct {
    double dd, du, uu;
} Secant;

static bool run_at(const Stepper *s, Tape tape, const double *point) {
    copy(s->n, point, s->arena + s->plan->point);
    co_touch(s->machine, SOURCE_POINT);
    return co_run(s->machine, tape);
}

static bool passes(const Stepper *s, Tape test, const double *point) {
    return !plan_of(s->machine)->tapes[test].count || run_at(s, test, point);
}

static bool find_gradient(const Stepper *s, const double *point, double *gradient) {
    if (!run_at(s, TAPE_GRADIENT, point))
        return false;
    copy(s->n, s->arena + s->plan->slope, gradient);
    return true;
}

static double squared_distance(int n, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++)
        sum += (a[i] - b[i]) * (a[i] - b[i]);
    return sum;
}

static Secant secant(const Stepper *s) {
    Secant found = {0, 0, 0};
    for (int i = 0; i < s->n; i++) {
        const double d = s->end[i] - s->x[i], u = s->next_gradient[i] - s->gradient[i];
        found.dd += d * d;
        found.du += d * u;
        found.uu += u * u;
    }
    return found;
}

static bool is_measurable(const Stepper *s, double squared_move) {
    return squared_move > NEGLIGIBLE_MOVE * NEGLIGIBLE_MOVE * dot(s->n, s->centre, s->centre);
}

/* end = prox of alpha h at (x - alpha gradient) */
static bool prox_step(const Stepper *s, double alpha) {
    int32_t changed = SOURCE_POINT;
    if (s->arena[s->plan->alpha] != alpha)
        changed |= SOURCE_ALPHA;
    s->arena[s->plan->alpha] = alpha;
    copy(s->n, s->x, s->centre);
    add_scaled(s->n, -alpha, s->gradient, s->centre);
    co_touch(s->machine, changed);
    return co_run(s->machine, TAPE_PROX) && are_finite(s->n, s->end);
}

/* Shorten a step that would dwarf both x and the point that it leads to. A host does this better.
 */
static bool resize(const Stepper *s, double alpha, double slope, double size) {
    for (int tries = 0; tries < MOST_RESIZINGS; tries++) {
        const bool is_whole = alpha * slope <= LONGEST_MOVE * size;
        if (!prox_step(s, is_whole ? alpha : SAFE_MOVE * size / slope))
            return false;
        if (is_whole || norm(s->n, s->end) <= 10 * size)
            break;
        size = norm(s->n, s->end);
    }
    return true;
}

/* Take the step, if it is known or can be shown to be too short to lose x in rounding. */
static bool propose(const Stepper *s, double alpha) {
    Memory *memory = s->memory;
    const double slope = norm(s->n, s->gradient);
    if (alpha < memory->safe_alpha && alpha * slope <= memory->safe_move)
        return prox_step(s, alpha);
    const double length = norm(s->n, s->x);
    memory->largest = larger(length, memory->largest);
    const double known =
        length > 0 ? larger(length, SIZE_MEMORY * memory->largest) : memory->largest;
    const double longest = smaller(LONGEST_MOVE * (known > 0 ? known : 1), sqrt(HUGE_SQUARE));
    const double h_slope = s->arena[s->plan->h_slope];
    if (!(slope * slope < HUGE_SQUARE && isfinite(length)))
        return false;
    if (!(alpha * (slope + h_slope) <= longest))
        return s->machine->is_alone &&
               resize(s, alpha, slope + (h_slope < INFINITY ? h_slope : 0), known > 0 ? known : 1);
    if (!prox_step(s, alpha))
        return false;
    const double moved = larger(norm(s->n, s->centre), alpha * slope);
    memory->safe_alpha = ALPHA_HEADROOM * alpha;
    memory->safe_move = smaller(MOVE_HEADROOM * moved, sqrt(HUGE_SQUARE));
    return true;
}

/* False once the steps have grown so far that the iterates may be diverging. */
static bool watch_growth(const Stepper *s) {
    Memory *memory = s->memory;
    const double length = squared_distance(s->n, s->end, s->x), last = memory->last_move;
    const bool has_grown = length > (1 + NOTICEABLE_GROWTH) * last &&
                           last > NOTICEABLE_MOVE * NOTICEABLE_MOVE * dot(s->n, s->x, s->x);
    memory->last_move = length;
    memory->first_move = has_grown ? smaller(memory->first_move, length) : INFINITY;
    memory->rises = has_grown ? memory->rises + 1 : 0;
    return length <= MOST_GROWTH * MOST_GROWTH * memory->first_move;
}

/* Estimate the largest curvature at x, by power iteration on differences of gradients. Returns NaN
 * if a gradient fails. It spoils `next_gradient`. */
static double probe(const Stepper *s, int rounds) {
    const int n = s->n;
    const double size = norm(n, s->x), slope = norm(n, s->gradient), unit = size > 0 ? size : 1;
    double *direction = s->arena + s->plan->direction, *change = s->next_gradient;
    double length = CURVATURE_PROBE * unit, estimate = 0;
    for (int i = 0; i < n; i++)
        direction[i] = sin((i + 1.0) * (i + 1.0));
    for (int tries = rounds + 20; tries > 0 && rounds > 0; tries--) {
        double moved = INFINITY;
        copy(n, s->x, change);
        add_scaled(n, length / norm(n, direction), direction, change);
        if (passes(s, TAPE_INSIDE, change)) {
            if (!find_gradient(s, change, change))
                return NAN;
            add_scaled(n, -1.0, s->gradient, change);
            moved = norm(n, change);
        }
        if (!(moved < INFINITY) || (size == 0 && slope > 0 && moved > 0.1 * slope)) {
            length /= 100;
        } else if (moved <= NEGLIGIBLE_MOVE * slope) {
            break;
        } else {
            copy(n, change, direction);
            estimate = moved / length;
            rounds--;
        }
    }
    return estimate > 0 ? estimate : slope > 0 ? slope / unit : 1;
}

/* The length of the gradient step, as a multiple of the start's. */
static double relative_length(const Stepper *s, double alpha) {
    double size = dot(s->n, s->x, s->x);
    if (size == 0)
        size = smaller(dot(s->n, s->end, s->end), 1);
    return size > 0 ? smaller(alpha * norm(s->n, s->gradient) / sqrt(size), HUGE_SQUARE) : 1;
}

/* Follow rising curvature at once, and falling curvature the faster the longer it falls. */
static void follow_curvature(Memory *memory, double measured, bool may_lengthen) {
    const double estimate = memory->curvature;
    if (measured > estimate / 2) {
        memory->curvature = larger(measured, 0.98 * estimate);
        memory->falls = 0;
    } else if (measured < estimate / 16 && !may_lengthen) {
        memory->falls = 0;
    } else {
        const double haste = smaller(0.1 * exp2(memory->falls), 1);
        memory->curvature *= pow(larger(measured / estimate, 0.01), haste);
        memory->falls = smaller(memory->falls + 1, 4);
    }
}

/* Shorten the step until alpha times the curvature along it is below 1. `proved` is a safe step. */
static bool backtrack(const Stepper *s, double proved, bool *knows_gradient) {
    Memory *memory = s->memory;
    bool is_fresh = memory->curvature == 0;
    if (is_fresh)
        memory->curvature = probe(s, 8);
    for (int tries = 0; tries < TRIES && memory->curvature > 0; tries++) {
        const double estimate = memory->curvature;
        const bool is_safe = s->plan->is_local && proved * PESSIMISTIC * estimate > 1;
        const double alpha = is_safe ? proved : larger(AIM / estimate, proved);
        if (!propose(s, alpha))
            return false;
        if (!passes(s, TAPE_INSIDE, s->end)) {
            memory->curvature = 4 / alpha;
            memory->falls = proved = 0;
            is_fresh = true;
            continue;
        }
        if (!find_gradient(s, s->end, s->next_gradient))
            return false;
        const Secant met = secant(s);
        const bool is_measured = is_measurable(s, met.dd), is_finite = met.uu < INFINITY;
        if (is_measured && alpha > proved && !(alpha * met.du <= LIMIT * met.dd && is_finite)) {
            const double jump = larger(100, relative_length(s, alpha)) / alpha;
            const double needed =
                met.du > 0 && is_finite ? larger(2 / alpha, met.uu / met.du) : jump;
            memory->curvature = smaller(needed, jump);
            memory->falls = 0;
            is_fresh = true;
            continue;
        }
        const double measured = is_measured && met.du > 0 ? met.uu / met.du : 0;
        const double length = measured < estimate / 2 ? relative_length(s, alpha) : 1;
        *knows_gradient = true;
        /* The step is too short to tell, or the estimate dates from a much steeper place. */
        if (OVERESTIMATE * measured < estimate && !is_fresh && SHORT_STEP * length < 1) {
            const double probed = probe(s, 2);
            is_fresh = true;
            *knows_gradient = false;
            if (!(probed >= estimate / 100)) {
                memory->curvature = probed;
                continue;
            }
        }
        if (is_measured)
            follow_curvature(memory, measured, 0 < length && length < SAFE_MOVE);
        return isfinite(memory->curvature);
    }
    return false;
}

static const Spectrum *find_spectrum(const Stepper *s, bool is_settled) {
    if (!co_run(s->machine, is_settled ? TAPE_SETTLED : TAPE_QUICK))
        return NULL;
    return (const Spectrum *)(s->arena + (is_settled ? s->plan->settled : s->plan->quick));
}

static bool derived_step(const Stepper *s, bool *knows_gradient) {
    const Spectrum *bounds = find_spectrum(s, !s->machine->hessian_moved);
    if (!bounds || !(bounds->L > 0))
        return false;
    const double mu = bounds->mu, L = bounds->L;
    const double alpha = mu > 0 ? smaller(2 / (L + mu), 1.9 / L) : 1 / L;
    const bool is_doubtful = s->plan->has_domain || (s->plan->is_local && L > DOUBTFUL * mu);
    if (!bounds->is_tight || L == INFINITY || is_doubtful)
        return backtrack(s, alpha, knows_gradient);
    return propose(s, alpha) && (!s->plan->has_readings || watch_growth(s));
}

/* Say whether the step just taken may have been longer than 2 / L. The host decides, and warns. */
static bool may_be_too_long(const Stepper *s, double alpha, bool *knows_gradient) {
    const Spectrum *bounds = find_spectrum(s, false);
    if (bounds && alpha * bounds->L <= 2)
        return false;
    if (s->plan->is_slow_to_find)
        return s->memory->rises >= 2;
    if (!bounds || (bounds->is_tight && bounds->L < INFINITY))
        return true;
    if (!(*knows_gradient = find_gradient(s, s->end, s->next_gradient)))
        return true;
    const Secant met = secant(s);
    return is_measurable(s, met.dd) && alpha * sqrt(met.uu / met.dd) > 2;
}

/* Exact steps within 2 / L grow only because the data do. */
static bool cannot_diverge(const Stepper *s, double alpha) {
    const Spectrum *bounds = s->plan->has_readings ? NULL : find_spectrum(s, false);
    return bounds && alpha * bounds->L <= 2;
}

static bool given_step(const Stepper *s, bool *knows_gradient) {
    const double alpha = s->arena[s->plan->given_alpha];
    const bool is_finite = alpha * norm(s->n, s->gradient) < sqrt(HUGE_SQUARE);
    if (!(is_finite && prox_step(s, alpha) && (watch_growth(s) || cannot_diverge(s, alpha))))
        return false;
    if (s->arena[s->plan->is_advising] && may_be_too_long(s, alpha, knows_gradient))
        s->arena[s->plan->needs_advice] = 1;
    return true;
}

bool co_step(Machine *machine, bool *knows_gradient) {
    const StepPlan *plan = &plan_of(machine)->step;
    double *arena = machine->arena;
    const Stepper s = {
        .machine = machine,
        .plan = plan,
        .n = plan->size,
        .memory = (Memory *)(arena + plan->memory),
        .arena = arena,
        .x = arena + plan->x,
        .gradient = arena + plan->gradient,
        .next_gradient = arena + plan->next_gradient,
        .centre = arena + plan->centre,
        .end = arena + plan->end,
    };
    if (*knows_gradient)
        copy(s.n, s.next_gradient, s.gradient);
    else if (!(passes(&s, TAPE_INSIDE, s.x) && find_gradient(&s, s.x, s.gradient)))
        return false;
    *knows_gradient = false;
    const bool has_moved = plan->rule == RULE_GIVEN     ? given_step(&s, knows_gradient)
                           : plan->rule == RULE_DERIVED ? derived_step(&s, knows_gradient)
                                                        : backtrack(&s, 0, knows_gradient);
    return has_moved && passes(&s, TAPE_DEFINED, s.end);
}
