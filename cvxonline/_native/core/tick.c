#include "tick.h"

#include "step.h"
#include "tape.h"
#include "vectors.h"

enum { STEPS_BETWEEN_SIGNALS = 64 };

static const Span *spans_of(const Machine *machine, List list) {
    return (const Span *)(machine->plan + list.first);
}

/* Lay some spans end to end, and return where they stop. */
static double *append_spans(const Machine *machine, List list, double *out) {
    const Span *spans = spans_of(machine, list);
    for (int i = 0; i < list.count; out += spans[i++].size)
        copy(spans[i].size, machine->arena + spans[i].start, out);
    return out;
}

void co_undo(Machine *machine) {
    const Plan *plan = plan_of(machine);
    const Span *spans = spans_of(machine, plan->state);
    const double *saved = machine->arena + plan->saved;
    for (int i = 0; i < plan->state.count; saved += spans[i++].size)
        copy(spans[i].size, saved, machine->arena + spans[i].start);
}

/* Return where the log goes on, or null. */
static double *take_steps(Machine *machine, double *log) {
    const Plan *plan = plan_of(machine);
    double *arena = machine->arena;
    bool knows_gradient = false;
    for (int steps = 1; steps <= plan->steps; steps++) {
        if (!co_step(machine, &knows_gradient))
            return NULL;
        if (steps % STEPS_BETWEEN_SIGNALS == 0 && is_interrupted(machine))
            return NULL;
        log = append_spans(machine, plan->moves, log);
        copy(plan->step.size, arena + plan->step.end, arena + plan->step.x);
    }
    return log;
}

static bool advance(Machine *machine) {
    const Plan *plan = plan_of(machine);
    double *log = machine->arena + plan->log;
    co_touch(machine, SOURCE_TICK);
    if (!co_run(machine, TAPE_FORMULAS))
        return false;
    machine->arena[plan->step.needs_advice] = 0;
#ifndef CO_NO_STEPS /* an export that solves the whole problem leaves the steps out */
    if (!(log = take_steps(machine, log)))
        return false;
#endif
    co_touch(machine, SOURCE_TICK);
    if (!co_run(machine, TAPE_OBJECTIVE))
        return false;
    append_spans(machine, plan->outputs, log);
    return true;
}

bool co_retry(Machine *machine) {
    if (advance(machine))
        return true;
    co_undo(machine);
    return false;
}

bool co_tick(Machine *machine) {
    const Plan *plan = plan_of(machine);
    append_spans(machine, plan->state, machine->arena + plan->saved);
    return co_retry(machine);
}
