/* The closed-form proxes that need a loop. The others are lists of plain operations. */
#ifndef CO_PROXES_H
#define CO_PROXES_H

#include "plan.h"

/* The rows of its kinks and slopes are `stride` apart. */
typedef struct {
    int hinges, stride;
    const double *lower, *upper, *kinks, *slopes;
} Separable;

static inline Separable separable_at(SeparablePlan plan, const double *cells, int stride) {
    return (Separable){plan.hinges,        stride,
                       cells + plan.lower, cells + plan.upper,
                       cells + plan.kinks, cells + plan.slopes};
}

/* Write a budget's prox, and leave its multipliers for the next call to start from. The work space
 * has `width` cells. Returns false if a group's set seems empty. */
bool co_budget_prox(const Budget *budget, double *arena, double *x);

/* Write a point that is within the state's error of the prox. Returns false if none is found. */
bool co_overlap_prox(const Overlap *plan, const Machine *machine, double *x);

/* Write argmin |x - y|^2 / 2 + sum limits[i] |x[i + 1] - x[i]|, for n - 1 limits of at least zero.
 * `work` has 8 n entries. Returns false if y is not finite. */
bool co_variation_prox(int n, const double *y, const double *limits, double *x, double *work);

#endif
