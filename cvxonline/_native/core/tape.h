/* Run the operations of a plan. */
#ifndef CO_TAPE_H
#define CO_TAPE_H

#include "plan.h"

/* Note that cells with these sources have new values. */
static inline void co_touch(Machine *machine, int32_t sources) {
    for (int tape = 0; tape < TAPE_COUNT; tape++)
        machine->marks[tape] &= ~sources;
}

/* Bring a tape's results up to date. Returns false if one of its operations fails. */
bool co_run(Machine *machine, Tape tape);

#endif
