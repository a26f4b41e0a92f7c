#include "proxes.h"

#include "vectors.h"

/* A budget is met when it is missed by at most this share of the sum of its terms' sizes. */
static const double BUDGET_RESIDUAL = 1e-13;
enum { MOST_TRIES = 200 };

/* One group of a budget. */
typedef struct {
    int width;
    Separable f;
    double alpha, low, high;
    const double *y, *normal;
} Group;

static inline void entrywise_prox(const Group *group, const double *restrict z,
                                  double *restrict x) {
    const int n = group->width;
    copy(n, z, x);
    if (group->f.hinges)
        add_scaled(n, -group->alpha, group->f.slopes, x);
    for (int j = 0; j < group->f.hinges; j++) {
        const double *kinks = group->f.kinks + j * group->f.stride;
        const double *after = group->f.slopes + (j + 1) * group->f.stride;
        for (int i = 0; i < n; i++)
            x[i] = larger(smaller(x[i], kinks[i]), z[i] - group->alpha * after[i]);
    }
    for (int i = 0; i < n; i++)
        x[i] = smaller(larger(x[i], group->f.lower[i]), group->f.upper[i]);
}

/* How fast the total falls as the multiplier grows. An entry on a kink or a bound stays put. */
static inline double falling_rate(const Group *group, const double *x) {
    double rate = 0;
    for (int i = 0; i < group->width; i++) {
        bool moves = (x[i] != group->f.lower[i]) & (x[i] != group->f.upper[i]);
        for (int j = 0; j < group->f.hinges; j++)
            moves &= x[i] != group->f.kinks[j * group->f.stride + i];
        rate += moves * group->normal[i] * group->normal[i];
    }
    return group->alpha * rate;
}

/* The Newton step on the multiplier, which stops at zero if neither side is then pressed. */
static double newton_change(const Group *group, double total, double multiplier, double rate) {
    return larger((total - group->high) / rate, smaller((total - group->low) / rate, -multiplier));
}

/* x is the entrywise prox at z = y - multiplier alpha normal, and normal' x falls piecewise
 * linearly as the multiplier grows. Newton's method finds the root, inside a shrinking bracket. */
static inline bool meet_budget(const Group *group, double *multiplier, double *x, double *z) {
    const int n = group->width;
    double below = -INFINITY, above = INFINITY, stride = 1;
    copy(n, group->y, z);
    add_scaled(n, -*multiplier * group->alpha, group->normal, z);
    for (int tries = 0; tries < MOST_TRIES; tries++) {
        entrywise_prox(group, z, x);
        const double before = *multiplier, total = dot(n, group->normal, x);
        const double least = before > 0 ? group->high : group->low;
        const double most = before < 0 ? group->low : group->high;
        const double miss = total - smaller(larger(total, least), most);
        if (fabs(miss) <= BUDGET_RESIDUAL * dot_of_sizes(n, group->normal, x))
            return are_finite(n, z);
        if (miss > 0)
            below = before;
        else
            above = before;
        double rate = falling_rate(group, x);
        if (rate == 0) { /* on a flat stretch, go ever further than the steepest rate would */
            rate = group->alpha * dot(n, group->normal, group->normal) / stride;
            stride *= 4;
        }
        double change = newton_change(group, total, before, rate);
        if (before + change != before && !(below < before + change && before + change < above))
            change = (below + above) / 2 - before;
        if (!isfinite(change))
            return false;
        *multiplier += change;
        /* Correcting z keeps digits of x that lie below the rounding of y. But if z came from a
         * much larger multiplier, it has lost digits of y and must be formed again. */
        if (fabs(before) > 2 * fabs(*multiplier)) {
            copy(n, group->y, z);
            change = *multiplier;
        }
        add_scaled(n, -change * group->alpha, group->normal, z);
    }
    return false;
}

CO_VECTORISED bool co_budget_prox(const Budget *budget, double *arena, double *x) {
    for (int g = 0; g < budget->groups; g++) {
        const double *own = arena + g * budget->width;
        const Group group = {
            .width = budget->width,
            .f = separable_at(budget->separable, own, budget->groups * budget->width),
            .alpha = arena[budget->alpha],
            .low = arena[budget->low + g],
            .high = arena[budget->high + g],
            .y = own + budget->y,
            .normal = own + budget->normal,
        };
        double *multiplier = arena + budget->multipliers + g;
        if (!meet_budget(&group, multiplier, x + g * budget->width, arena + budget->work))
            return false;
    }
    return true;
}

/* Where a piecewise-linear function's slope and offset change, and by how much. */
typedef struct {
    double place, slope, offset;
} Knot;

/* Johnson's dynamic program, as in `_dynamic_program` of variation.py. */
bool co_variation_prox(int n, const double *y, const double *limits, double *x, double *work) {
    double *lows = work, *highs = work + n, centre = 0, spread = 0, previous = 0;
    Knot *front = (Knot *)(work + 2 * n) + n, *back = front;
    for (int i = 0; i < n; i++)
        centre += y[i];
    centre /= n;
    for (int i = 0; i < n; i++)
        spread += fabs(y[i] - centre);
    for (int i = 0; i < n; i++) {
        const double value = y[i] - centre, limit = i + 1 < n ? smaller(limits[i], 2 * spread) : 0;
        double left_slope = 1, left_offset = -previous - value;
        double right_slope = 1, right_offset = previous - value;
        for (; front < back && left_slope * front->place + left_offset < -limit; front++) {
            left_slope += front->slope;
            left_offset += front->offset;
        }
        for (; front < back && right_slope * back[-1].place + right_offset > limit; back--) {
            right_slope -= back[-1].slope;
            right_offset -= back[-1].offset;
        }
        lows[i] = (-limit - left_offset) / left_slope;
        highs[i] = (limit - right_offset) / right_slope;
        if (limit > 0) {
            *--front = (Knot){lows[i], left_slope, left_offset + limit};
            *back++ = (Knot){highs[i], -right_slope, limit - right_offset};
        } else {
            front = back = (Knot *)(work + 2 * n) + n;
        }
        previous = limit;
    }
    double level = 0;
    for (int i = n - 1; i >= 0; i--) {
        level = smaller(larger(level, lows[i]), highs[i]);
        x[i] = level + centre;
    }
    return isfinite(spread);
}
