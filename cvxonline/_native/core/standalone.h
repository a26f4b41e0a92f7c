/* Ticks with no Python behind them. `Tracker.export` writes this out, and the extension omits it.
 */
#ifndef CO_STANDALONE_H
#define CO_STANDALONE_H

#include "plan.h"

typedef enum { STATUS_OK, STATUS_CAPPED, STATUS_BAD_INPUT, STATUS_NO_ANSWER } Status;

/* Where an input is among the doubles that the caller gives. */
typedef struct {
    int32_t first, size;
    int32_t pattern;      /* in the plan: the entries that may be nonzero, or 0 if all may */
    int32_t lower, upper; /* the cells of its limits, or 0 if it has none */
    int32_t stride;       /* of those: 1 if each entry has its own, and else 0 */
} Member;

/* One of the doubles that the caller gets: the cell `weight` times an entry of x. */
typedef struct {
    int32_t entry, weight;
} Output;

typedef struct {
    int32_t cells, marks; /* the sizes of the machine's memory */
    List constants;       /* spans that start with the model's constants, and not with zeros */
    List members;         /* one for each input. A reading is followed by whether it is absent. */
    List outputs;         /* or none, if they are x itself */
    Span x;
    List doubts;      /* spans that must be zero for an answer to be ok */
    int32_t tol;      /* a cell for the distance that rounding must stay within */
    int32_t rounding; /* a cell for the share of x that it is known to reach */
    int32_t distance; /* the cell that a kernel for cones must get within, or 0 */
} Interface;

typedef struct {
    Machine machine;
    const Interface *interface;
    const double *constants;
} Standalone;

void co_standalone_reset(const Standalone *run);

/* Do a tick. Unless it is ok or capped, the variables and the state stay as they were. */
Status co_standalone_step(Standalone *run, const void *parameters, void *variables);

#endif
