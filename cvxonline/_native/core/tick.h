/* One tick: give it the inputs that changed, call `co_tick`, and read the log. */
#ifndef CO_TICK_H
#define CO_TICK_H

#include "plan.h"

typedef enum { TAKEN_REFUSED, TAKEN_SAME, TAKEN_NEW } Taken;

static inline const Input *input_of(const Machine *machine, int index) {
    return (const Input *)(machine->plan + plan_of(machine)->inputs.first) + index;
}

/* Begin a tick. Parameters keep their values, and readings are absent until they are given. */
void co_begin(Machine *machine);

/* Give an input a value that is known to be valid, in C order. */
Taken co_set(Machine *machine, const Input *input, const double *value);

/* Check a value first. One that is refused changes nothing, and may still be one that Python can
 * correct. The value may lie at the plan's `work` address. */
Taken co_take(Machine *machine, const Input *input, const double *value);

/* Do the tick and write its log, or else return false and leave the state as it was. */
bool co_tick(Machine *machine);

/* The same after a `co_tick` that failed, from a state that the caller has changed. If it fails
 * too, the state is again that from before the `co_tick`. */
bool co_retry(Machine *machine);

/* Put back the state from before the last `co_tick`. */
void co_undo(Machine *machine);

#endif
