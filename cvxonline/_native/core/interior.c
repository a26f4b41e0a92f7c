/* The interior-point method, from a start that need not be feasible: when it ends, and how. */
#include "cone_solver.h"

enum { MOST_ITERATIONS = 60 };
/* Below this share of a cold start's mu, further steps cannot help. */
static const double EXHAUSTED = 1e-20;
/* Where the minimisers are unbounded, the barrier pushes u out. A proximal term keeps that to about
 * this many typical lengths. A cold start's length is only a guess. */
static const double WARM_PUSH = 30, COLD_PUSH = 300;
/* After a step below this, from a warm or a cold start, the iterate goes back to the central path
 * at a multiple of its mu. It does not if mu is already this many times a cold start's. */
static const double WARM_JAM = 0.15, COLD_JAM = 0.05, RETREAT = 5, MOST_MU = 10;
/* The method gives up after some steps in a row below this, where it cannot retreat. */
static const double STALL = 0.05;
enum { MOST_WARM_STALLS = 4, MOST_COLD_STALLS = 8, FIRST_ITERATIONS = 3 };
/* Newton steps may finish after a step of this length, and again once mu has fallen by this factor.
 * A row is decided if its slack and its multiplier fell by shares that differ by this much, in
 * terms of their new values. All but a few, and a share of the rest, must be. */
static const double LONG_STEP = 0.8, NEXT_TRY = 1e-2, DECIDED = 6, UNDECIDED_SHARE = 0.01;
enum { FEW_UNDECIDED = 2, MOST_FINISHES = 6, MOST_CHANGES = 2 };

/* Below this share of a cold start's mu, a solve should have ended. With no cones, Newton steps are
 * then tried though rows are undecided. */
static const double OVERDUE = 1e-10;
/* An iterate that grows by more than this factor in a step may be on its way to infinity. */
static const double SETTLED_GROWTH = 1 + 1e-6;

/* The method gives up once the multipliers show that no feasible point is within this many sizes of
 * u. That proves nothing, but more steps would be wasted. */
static const double HOPELESS = 100;

/* By Farkas's lemma, any feasible point is at least -y' (A u - b) / |A' y| away. */
static inline bool is_hopeless(const ConeSolver *c) {
    const double gap = -dot(c->m, c->y, c->values);
    if (!(gap > 0))
        return false;
    double pull = 0;
    for (int j = 0; j < c->n; j++)
        pull += (fabs(c->gradient[j] - c->imbalances[j]) + rounding_of(c->forces[j])) * c->units[j];
    return gap > HOPELESS * pull * larger(c->learned->length, co_extent(c, c->u));
}

static inline bool is_decided(const ConeSolver *c) {
    int undecided = 0;
    for (int i = c->equalities; i < c->inequalities_end; i++)
        undecided += fabs(c->ds[i] * c->z[i] - c->dz[i] * c->s[i]) < DECIDED * c->s[i] * c->z[i];
    return undecided <= FEW_UNDECIDED + UNDECIDED_SHARE * degree(c);
}

/* Try to end with Newton steps. A row is active if its slack has been falling the faster (Tapia).
 */
static inline bool finish(ConeSolver *c) {
    const double step_length = c->step_length;
    copy_iterate(c, iterate_of(c), c->paused);
    for (int i = c->equalities; i < c->inequalities_end; i++) {
        const bool is_active = c->ds[i] * c->z[i] < c->dz[i] * c->s[i];
        c->s[i] = is_active ? 0 : c->s[i];
        c->z[i] = is_active ? c->z[i] : 0;
    }
    if (co_newton(c, MOST_CHANGES))
        return true;
    copy_iterate(c, c->paused, iterate_of(c));
    c->step_length = step_length;
    return false;
}

/* Long first steps show that a warm start could have been nearer the boundary, and short ones that
 * it was too near. */
static inline void learn_smoothing(Learned *learned, double mean_step) {
    const double too_long = 0.7, too_short = 0.35, less = 0.7, more = 2;
    learned->smoothing *= mean_step > too_long ? less : mean_step < too_short ? more : 1;
}

/* With no host, the best iterate is a last resort. Return its shortfall so far, or DBL_MAX for one
 * that is only near: an optimal value of zero leaves the gap nothing to be small against. */
static inline double keep_best(const ConeSolver *c, double best, bool has_settled) {
    co_find_values(c, false);
    co_find_residuals(c);
    double shortfall = co_shortfall(c, false);
    if (!(shortfall <= TOLERABLE))
        shortfall = has_settled && co_has_small_residuals(c) ? DBL_MAX : INFINITY;
    if (shortfall <= smaller(best, DBL_MAX))
        copy_iterate(c, iterate_of(c), c->accepted);
    return smaller(shortfall, best);
}

CO_VECTORISED bool co_interior(ConeSolver *c, bool is_cold) {
    Learned *learned = c->learned;
    const double distance = c->machine->arena[c->plan->distance];
    const int most_finishes =
        is_polyhedral(c) ? MOST_FINISHES : is_due(&learned->last) * MOST_FINISHES / 2;
    bool has_answer = false;
    double finish_at = NEAR, last_step = 0, best = INFINITY;
    int stalls = 0, finishes = 0;
    clear(c->m, c->targets);
    c->step_length = INFINITY;
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        co_find_values(c, false);
        co_find_residuals(c);
        if (is_cold && iteration > 0)
            co_learn_sizes(c, co_sizes(c));
        const double mu = co_mean_gap(c), typical = learned->length * learned->force;
        if (!(mu > 0 && mu < INFINITY) || (mu > NEAR * typical && is_hopeless(c)))
            break;
        if (!is_polyhedral(c) && mu < NEAR * typical && co_shortfall(c, false) <= 1) {
            if (c->step_length <= distance) {
                if (finishes)
                    note_outcome(&learned->last, false);
                return true;
            }
            copy_iterate(c, iterate_of(c), c->accepted);
            has_answer = true;
        }
        if (is_interrupted(c->machine))
            return false;
        if (iteration > 0 && is_late(c->machine)) {
            learned->is_cut = true;
            return true;
        }

        const double far = (is_cold ? COLD_PUSH : WARM_PUSH) * learned->length;
        const double before = norm(c->n, c->u);
        const double step = co_follow_path(c, mu, mu / (far * far));
        if (iteration == 1 && !is_cold)
            learn_smoothing(learned, (last_step + step) / 2);
        last_step = step;
        if (step < (is_cold ? COLD_JAM : WARM_JAM) && mu < MOST_MU * typical)
            co_smooth(c,
                      larger(RETREAT * mu, is_cold && iteration < FIRST_ITERATIONS ? typical : 0));
        else
            stalls++;
        stalls = step > STALL ? 0 : stalls;

        const double reached = co_mean_gap(c) / typical;
        const bool is_ready =
            (is_polyhedral(c) && reached < OVERDUE) || (step > LONG_STEP && is_decided(c));
        if (finishes < most_finishes && reached < finish_at && is_ready) {
            finishes++;
            finish_at = NEXT_TRY * reached;
            if (finish(c)) {
                note_outcome(&learned->last, true);
                return true;
            }
        }
        if (is_cold && c->machine->is_alone && !has_answer && reached < NEAR)
            best = keep_best(c, best,
                             reached < OVERDUE && norm(c->n, c->u) <= SETTLED_GROWTH * before);
        if (stalls >= (is_cold ? MOST_COLD_STALLS : MOST_WARM_STALLS) || reached < EXHAUSTED)
            break;
    }
    if (!(has_answer || best < INFINITY) || (c->plan->must_reach && distance < INFINITY))
        return false;
    c->machine->is_unproved |= !has_answer && best > TOLERABLE;
    copy_iterate(c, c->accepted, iterate_of(c));
    return true;
}
