#include "standalone.h"

#include "tape.h"
#include "tick.h"
#include "vectors.h"

/* An entry may miss its limit by this share of the largest entry that is not huge, or by the floor.
 */
static const double LIMIT_ROUNDING = 1e-10, LIMIT_ROUNDING_FLOOR = 4 * DBL_EPSILON, NO_LIMIT = 1e15;
/* The state of plain steps is x, their memory, and then the warm starts. */
enum { FIRST_WARM_START = 2 };

static const void *records_of(const Standalone *run, List list) {
    return run->machine.plan + list.first;
}

/* Give some cells the values that they start with. */
static void reset_cells(const Standalone *run, Span wanted) {
    const Span *spans = records_of(run, run->interface->constants);
    const double *values = run->constants;
    clear(wanted.size, run->machine.arena + wanted.start);
    for (int i = 0; i < run->interface->constants.count; values += spans[i++].size)
        for (int32_t cell = spans[i].start, at = 0; at < spans[i].size; cell++, at++)
            if (cell >= wanted.start && cell - wanted.start < wanted.size)
                run->machine.arena[cell] = values[at];
}

void co_standalone_reset(const Standalone *run) {
    reset_cells(run, (Span){0, run->interface->cells});
    memset(run->machine.marks, 0, (size_t)run->interface->marks * sizeof(int32_t));
    for (int i = 0; i < plan_of(&run->machine)->inputs.count; i++) {
        const Input *input = input_of(&run->machine, i);
        for (int at = 0; at < input->size; at++)
            run->machine.arena[input->start + at] = NAN; /* so that any value is new */
    }
}

/* Write the entries on a pattern, and say whether all others are zero. */
static bool take_pattern(int size, const double *value, int count, const int32_t *pattern,
                         double *out) {
    for (int i = 0, at = 0; i < size; i++)
        if (at < count && pattern[at] == i)
            out[at++] = value[i];
        else if (value[i] != 0)
            return false;
    return true;
}

/* Move entries onto limits that they miss by rounding, and say whether none misses by more. */
static bool meet_limits(const double *arena, const Member *member, int n, double *value) {
    double slack = LIMIT_ROUNDING_FLOOR;
    for (int i = 0; i < n; i++)
        if (fabs(value[i]) < NO_LIMIT)
            slack = larger(LIMIT_ROUNDING * fabs(value[i]), slack);
    for (int i = 0; i < n; i++) {
        const double lower = arena[member->lower + i * member->stride];
        const double upper = arena[member->upper + i * member->stride];
        if (!(value[i] >= lower - slack && value[i] <= upper + slack))
            return false;
        value[i] = smaller(larger(value[i], lower), upper);
    }
    return true;
}

static Taken take_member(Machine *machine, const Input *input, const Member *member,
                         const double *value) {
    double *work = machine->arena + plan_of(machine)->work;
    if (input->is_given && value[member->size] != 0)
        return TAKEN_SAME;
    if (!member->pattern && !member->lower)
        return co_take(machine, input, value);
    if (!member->pattern)
        copy(input->size, value, work);
    else if (!take_pattern(member->size, value, input->size, machine->plan + member->pattern, work))
        return TAKEN_REFUSED;
    if (member->lower && !meet_limits(machine->arena, member, input->size, work))
        return TAKEN_REFUSED;
    return co_take(machine, input, work);
}

static bool take_members(Standalone *run, const double *given) {
    Machine *machine = &run->machine;
    const Member *members = records_of(run, run->interface->members);
    co_begin(machine);
    for (int i = 0; i < run->interface->members.count; i++) {
        const Input *input = input_of(machine, i);
        const Taken taken = take_member(machine, input, members + i, given + members[i].first);
        if (taken == TAKEN_REFUSED)
            return false;
        machine->hessian_moved |= taken == TAKEN_NEW && input->moves_hessian;
    }
    return true;
}

static bool has_reading(const Machine *machine) {
    for (int i = 0; i < plan_of(machine)->inputs.count; i++)
        if (input_of(machine, i)->is_given && machine->arena[input_of(machine, i)->is_given])
            return true;
    return false;
}

/* Try again with the state forgotten, from this span of it on. A reading belongs to the last x. */
static bool restart(Standalone *run, int first) {
    Machine *machine = &run->machine;
    const Plan *plan = plan_of(machine);
    const Span *state = records_of(run, plan->state), x = run->interface->x;
    for (int i = first; i < plan->state.count; i++)
        reset_cells(run, state[i]);
    if (has_reading(machine))
        copy(x.size, machine->arena + plan->saved, machine->arena + x.start);
    machine->is_unproved = false;
    return co_retry(machine);
}

/* Settle for an answer that passes the check, but may be further from the minimiser than `tol`. */
static bool restart_loosely(Standalone *run) {
    double *distance = run->machine.arena + run->interface->distance;
    const double wanted = *distance;
    *distance = INFINITY;
    const bool has_answer = restart(run, 0);
    *distance = wanted;
    return has_answer;
}

/* Rounding moves x by a share of its norm, which a Hessian that has got worse may have raised. */
static bool may_miss_tol(const Standalone *run) {
    const Interface *interface = run->interface;
    const double *arena = run->machine.arena, tol = arena[interface->tol];
    const double share = larger(arena[interface->rounding], DBL_EPSILON * run->machine.condition);
    return tol < INFINITY && !(share * norm(interface->x.size, arena + interface->x.start) < tol);
}

static Status status_of_answer(const Standalone *run) {
    const Span *doubts = records_of(run, run->interface->doubts);
    for (int i = 0; i < run->interface->doubts.count; i++)
        if (!are_within(doubts[i].size, run->machine.arena + doubts[i].start, 0, 0))
            return STATUS_CAPPED;
    return run->machine.is_unproved || may_miss_tol(run) ? STATUS_CAPPED : STATUS_OK;
}

static Status find_answer(Standalone *run) {
    const Plan *plan = plan_of(&run->machine);
    if (co_tick(&run->machine)) {
        if (!run->machine.is_unproved)
            return status_of_answer(run);
        co_undo(&run->machine);
    }
    if (restart(run, plan->steps ? FIRST_WARM_START : 0))
        return status_of_answer(run);
    /* The iterate may be outside a domain, or have overflowed. Readings were taken there. */
    if (plan->steps) {
        co_begin(&run->machine);
        return restart(run, 0) ? STATUS_CAPPED : STATUS_NO_ANSWER;
    }
    return run->interface->distance && restart_loosely(run) ? STATUS_CAPPED : STATUS_NO_ANSWER;
}

static void write_variables(const Standalone *run, double *variables) {
    const Interface *interface = run->interface;
    const Output *outputs = records_of(run, interface->outputs);
    const double *arena = run->machine.arena, *x = arena + interface->x.start;
    if (!interface->outputs.count)
        copy(interface->x.size, x, variables);
    for (int i = 0; i < interface->outputs.count; i++)
        variables[i] = arena[outputs[i].weight] * x[outputs[i].entry];
}

Status co_standalone_step(Standalone *run, const void *parameters, void *variables) {
    if (run->machine.arena[1] != 1) /* the constant 1, which a state of zeros lacks */
        co_standalone_reset(run);
    if (!take_members(run, parameters))
        return STATUS_BAD_INPUT;
    const Status status = find_answer(run);
    if (status != STATUS_NO_ANSWER)
        write_variables(run, variables);
    return status;
}
