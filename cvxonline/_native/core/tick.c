#include "tick.h"

#include "step.h"
#include "tape.h"
#include "vectors.h"

enum { STEPS_BETWEEN_SIGNALS = 64 };

static const Span *spans_of(const Machine *machine, List list) {
    return (const Span *)(machine->plan + list.first);
}

/* Lay some spans end to end, and return where they stop. */
static double *append(const Machine *machine, List list, double *out) {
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

static bool advance(Machine *machine) {
    const Plan *plan = plan_of(machine);
    double *arena = machine->arena, *log = arena + plan->log;
    bool knows_gradient = false;
    co_touch(machine, SOURCE_TICK);
    if (!co_run(machine, TAPE_FORMULAS))
        return false;
    arena[plan->step.needs_advice] = 0;
    for (int steps = 1; steps <= plan->steps; steps++) {
        if (!co_step(machine, &knows_gradient))
            return false;
        if (steps % STEPS_BETWEEN_SIGNALS == 0 && is_interrupted(machine))
            return false;
        log = append(machine, plan->moves, log);
        copy(plan->step.size, arena + plan->step.end, arena + plan->step.x);
    }
    co_touch(machine, SOURCE_TICK);
    if (!co_run(machine, TAPE_OBJECTIVE))
        return false;
    append(machine, plan->outputs, log);
    return true;
}

bool co_tick(Machine *machine) {
    const Plan *plan = plan_of(machine);
    append(machine, plan->state, machine->arena + plan->saved);
    if (advance(machine))
        return true;
    co_undo(machine);
    return false;
}
