/* Many ticks in one call, on rows of values, while Python's other threads run. */
#include "runner.h"

#include <string.h>
#include <time.h>

/* Stands between a machine and its runner, whose functions need the interpreter's lock. */
typedef struct {
    Runner *runner;
    PyThreadState *thread;
    time_t checked; /* when signals were last looked for */
} Host;

static bool call(void *data, int32_t function) {
    Host *host = data;
    PyEval_RestoreThread(host->thread);
    const bool has_succeeded = host->runner->machine.call(host->runner, function);
    PyEval_SaveThread();
    return has_succeeded;
}

static bool ask(Host *host, bool (*question)(void *)) {
    PyEval_RestoreThread(host->thread);
    const bool answer = question(host->runner);
    PyEval_SaveThread();
    return answer;
}

static bool is_past_limit(void *data) {
    Host *host = data;
    return ask(host, host->runner->machine.is_late);
}

/* The lock may take milliseconds to get, so it is taken for this only once a second. */
static bool has_signal(void *data) {
    Host *host = data;
    const time_t before = host->checked;
    host->checked = time(NULL);
    return host->checked != before && ask(host, host->runner->machine.is_interrupted);
}

static bool start_clock(void *data) {
    Runner *runner = data;
    PyObject *now = PyErr_Occurred() ? NULL : PyObject_CallNoArgs(runner->refs[REF_CLOCK]);
    if (now)
        runner->started = PyFloat_AsDouble(now);
    Py_XDECREF(now);
    return now != NULL;
}

static bool take_row(Machine *machine, const double *const *columns, Py_ssize_t row) {
    co_begin(machine);
    for (int index = 0; index < plan_of(machine)->inputs.count; index++) {
        const Input *input = input_of(machine, index);
        if (!columns[index])
            continue;
        if (co_take(machine, input, columns[index] + row * input->size) == TAKEN_REFUSED)
            return false;
        machine->hessian_moved |= input->moves_hessian;
    }
    return true;
}

static bool do_tick(Machine *machine) {
    if (machine->is_late && !ask(machine->host, start_clock))
        return false;
    if (!co_tick(machine))
        return false;
    if (!machine->arena[plan_of(machine)->step.needs_advice])
        return true;
    co_undo(machine);
    return false;
}

Py_ssize_t co_run_rows(Runner *self, const double *const *columns, Py_ssize_t count, double *logs) {
    const Plan *plan = plan_of(&self->machine);
    Host host = {self, PyEval_SaveThread(), time(NULL)};
    Machine machine = self->machine;
    machine.host = &host;
    machine.call = call;
    machine.is_interrupted = has_signal;
    machine.is_late = machine.is_late ? is_past_limit : NULL;
    Py_ssize_t row = 0;
    for (; row < count && take_row(&machine, columns, row) && do_tick(&machine); row++)
        memcpy(logs + row * plan->log_size, machine.arena + plan->log,
               (size_t)plan->log_size * sizeof(double));
    PyEval_RestoreThread(host.thread);
    return row;
}
