/* `Runner`: a machine with its memory, and the Python objects that its ticks read and write. */
#ifndef CO_RUNNER_H
#define CO_RUNNER_H

#include "values.h"

/* What a runner refers to. Those before REF_CONTEXT are the arguments of `Runner` and of `connect`.
 */
typedef enum {
    REF_CALL,
    REF_CLOCK,
    REF_STEP_TYPE,
    REF_VALUE_KEY,
    REF_PLACES,
    REF_INPUTS,
    REF_VARIABLES,
    REF_CONTEXT,    /* that of `resume`, or null while ticks must go through Python */
    REF_PARAMETERS, /* the values that the parameters had in the last tick */
    REF_SNAPSHOT,   /* of the last tick, if that was done by `step` */
    REF_SNAPSHOT_NAME,
    REF_COUNT
} Reference;

enum { BUFFER_PLAN, BUFFER_ARENA, BUFFER_MARKS, BUFFER_COUNT };

typedef enum { TICK_DONE, TICK_DEFERRED, TICK_DECLINED, TICK_RAISED } Ending;

typedef struct {
    PyObject ob_base;
    Machine machine;
    Py_buffer buffers[BUFFER_COUNT];
    PyObject *refs[REF_COUNT];
    unsigned char *arrivals;
    double time_limit, started;  /* in the clock's seconds. A limit of 0 is none. */
    long long ticks, most_ticks; /* since `resume` */
    bool is_busy;                /* a callback or a signal handler may come back in */
} Runner;

static inline void replace(Runner *self, Reference which, PyObject *object) {
    PyObject *old = self->refs[which];
    self->refs[which] = Py_XNewRef(object);
    Py_XDECREF(old);
}

static inline PyObject *log_of(const Runner *self) {
    const Plan *plan = plan_of(&self->machine);
    return PyBytes_FromStringAndSize((const char *)(self->machine.arena + plan->log),
                                     plan->log_size * (Py_ssize_t)sizeof(double));
}

/* Do all of a tick on plain values, and write `step` if that is done. */
Ending co_try_tick(Runner *self, PyObject *values, PyObject *context, PyObject *started,
                   PyObject **step);

/* Do a tick on each row, and write its log. An input with a null column keeps its value. Returns
 * how many were done before the first that was refused or declined, or that needs advice. */
Py_ssize_t co_run_rows(Runner *self, const double *const *columns, Py_ssize_t count, double *logs);

#endif
