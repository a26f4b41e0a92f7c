/* The proximal-gradient step, with the step-size rules of `_step/step_size.py`. */
#ifndef CO_STEP_H
#define CO_STEP_H

#include "plan.h"

/* What the rules remember: `LengthLimit`, `Growth` and `LocalCurvature`, end to end. */
typedef struct {
    double safe_alpha, safe_move, largest;
    double last_move, first_move, rises;
    double curvature, falls;
} Memory;

/* Step from x, and leave the step's end, its gradient and its alpha in their cells.
 *
 * `knows_gradient` says that `next_gradient` is the gradient at x, and on return, at the end.
 * Returns false wherever Python would shorten the step, move the point or raise. */
bool co_step(Machine *machine, bool *knows_gradient);

#endif
