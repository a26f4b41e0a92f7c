/* The closed-form proxes that need a loop. The others are lists of plain operations. */
#ifndef CO_PROXES_H
#define CO_PROXES_H

#include "plan.h"

/* Write a budget's prox, and leave its multipliers for the next call to start from. The work space
 * has `width` cells. Returns false if a group's set seems empty. */
bool co_budget_prox(const Budget *budget, double *arena, double *x);

/* Write argmin |x - y|^2 / 2 + sum limits[i] |x[i + 1] - x[i]|, for n - 1 limits of at least zero.
 * `work` has 8 n entries. Returns false if y is not finite. */
bool co_variation_prox(int n, const double *y, const double *limits, double *x, double *work);

#endif
