/* A whole tick on a problem's leaves: take their values in, and write them back with a `Step`. */
#include "runner.h"

#include <string.h>

/* The items of a leaf's tuple. */
enum { LEAF_DICTIONARY, LEAF_VIEW };

/* What became of an input in this tick. */
typedef enum { INPUT_KEPT, INPUT_PASSED, INPUT_EDITED } Arrival;

static PyObject *leaf_item(const Runner *self, Reference leaves, Py_ssize_t index, int item) {
    return PyTuple_GetItem(PyTuple_GetItem(self->refs[leaves], index), item);
}

/* Return a leaf's cells, in its shape. */
static const Array *view_of(const Runner *self, Reference leaves, Py_ssize_t index) {
    return (const Array *)leaf_item(self, leaves, index, LEAF_VIEW);
}

static Taken take(Runner *self, int index, PyObject *value) {
    const Array *view = view_of(self, REF_INPUTS, index);
    return co_take_object(&self->machine, input_of(&self->machine, index), value, view);
}

/* Return the input that a key stands for, or -1. Hashing a CVXPY expression would run Python. */
static int find_input(const Runner *self, PyObject *key) {
    PyObject *known = PyUnicode_CheckExact(key) ? Py_NewRef(key) : PyLong_FromVoidPtr(key);
    PyObject *place = known ? PyDict_GetItemWithError(self->refs[REF_PLACES], known) : NULL;
    Py_XDECREF(known);
    return place ? (int)PyLong_AsLong(place) : -1;
}

static void note_arrival(Runner *self, int index, Arrival arrival) {
    self->arrivals[index] = (unsigned char)arrival;
    self->machine.hessian_moved |= input_of(&self->machine, index)->moves_hessian;
}

static bool take_passed(Runner *self, PyObject *values) {
    PyObject *key, *value;
    for (Py_ssize_t position = 0; PyDict_Next(values, &position, &key, &value);) {
        const int index = find_input(self, key);
        if (index < 0 || take(self, index, value) == TAKEN_REFUSED)
            return false;
        note_arrival(self, index, INPUT_PASSED);
    }
    return true;
}

/* A value that the user set on a parameter stays theirs, and so may have been edited in place. */
static bool take_held(Runner *self) {
    const int count = (int)PyTuple_Size(self->refs[REF_PARAMETERS]);
    for (int index = 0; index < count; index++) {
        if (self->arrivals[index] == INPUT_PASSED)
            continue;
        PyObject *dictionary = leaf_item(self, REF_INPUTS, index, LEAF_DICTIONARY);
        PyObject *held = PyDict_GetItemWithError(dictionary, self->refs[REF_VALUE_KEY]);
        if (held == PyTuple_GetItem(self->refs[REF_PARAMETERS], index))
            continue;
        const Taken taken = held ? take(self, index, held) : TAKEN_REFUSED;
        if (taken == TAKEN_REFUSED)
            return false;
        if (taken == TAKEN_NEW)
            note_arrival(self, index, INPUT_EDITED);
    }
    return true;
}

static PyObject *parameter_value(const Runner *self, Py_ssize_t index) {
    if (self->arrivals[index] == INPUT_KEPT)
        return Py_NewRef(PyTuple_GetItem(self->refs[REF_PARAMETERS], index));
    return co_copy_array(view_of(self, REF_INPUTS, index), false);
}

static PyObject *variable_value(const Runner *self, Py_ssize_t index) {
    return co_copy_array(view_of(self, REF_VARIABLES, index), true);
}

static PyObject *tuple_of(const Runner *self, Reference like,
                          PyObject *(*item)(const Runner *, Py_ssize_t)) {
    const Py_ssize_t count = PyTuple_Size(self->refs[like]);
    PyObject *tuple = PyTuple_New(count);
    for (Py_ssize_t index = 0; tuple && index < count; index++) {
        PyObject *made = item(self, index);
        if (!made || PyTuple_SetItem(tuple, index, made) < 0)
            Py_CLEAR(tuple);
    }
    return tuple;
}

/* Every key is there already, so nothing here can fail. */
static void publish(Runner *self, PyObject *parameters, PyObject *variables) {
    PyObject *key = self->refs[REF_VALUE_KEY];
    for (Py_ssize_t i = 0, count = PyTuple_Size(parameters); i < count; i++)
        if (self->arrivals[i] == INPUT_PASSED)
            PyDict_SetItem(leaf_item(self, REF_INPUTS, i, LEAF_DICTIONARY), key,
                           PyTuple_GetItem(parameters, i));
    for (Py_ssize_t i = 0, count = PyTuple_Size(variables); i < count; i++)
        PyDict_SetItem(leaf_item(self, REF_VARIABLES, i, LEAF_DICTIONARY), key,
                       PyTuple_GetItem(variables, i));
}

/* Make all of a tick's objects, and only then let anything refer to them. */
static PyObject *finish(Runner *self, PyObject *context, PyObject *started) {
    PyObject *type = self->refs[REF_STEP_TYPE], *snapshot = NULL;
    PyObject *parameters = tuple_of(self, REF_PARAMETERS, parameter_value);
    PyObject *variables = parameters ? tuple_of(self, REF_VARIABLES, variable_value) : NULL;
    PyObject *log = variables ? log_of(self) : NULL;
    PyObject *ticks = log ? PyLong_FromLongLong(self->ticks + 1) : NULL;
    PyObject *step = ticks ? PyType_GenericNew((PyTypeObject *)type, NULL, NULL) : NULL;
    PyObject *ended = step ? PyObject_CallNoArgs(self->refs[REF_CLOCK]) : NULL;
    if (ended)
        snapshot = PyTuple_Pack(6, context, ticks, parameters, log, started, ended);
    if (snapshot && PyObject_SetAttr(step, self->refs[REF_SNAPSHOT_NAME], snapshot) == 0 &&
        PyErr_CheckSignals() == 0) {
        self->ticks++;
        publish(self, parameters, variables);
        replace(self, REF_PARAMETERS, parameters);
        replace(self, REF_SNAPSHOT, snapshot);
    } else {
        Py_CLEAR(step);
    }
    PyObject *made[] = {parameters, variables, log, ticks, ended, snapshot};
    for (size_t i = 0; i < sizeof made / sizeof *made; i++)
        Py_XDECREF(made[i]);
    return step;
}

Ending co_try_tick(Runner *self, PyObject *values, PyObject *context, PyObject *started,
                   PyObject **step) {
    Machine *machine = &self->machine;
    co_begin(machine);
    memset(self->arrivals, INPUT_KEPT, (size_t)plan_of(machine)->inputs.count);
    if (!((values == Py_None || take_passed(self, values)) && take_held(self)))
        return PyErr_Occurred() ? TICK_RAISED : TICK_DEFERRED;
    if (!co_tick(machine))
        return PyErr_Occurred() ? TICK_RAISED : TICK_DECLINED;
    if (!PyErr_Occurred() && !machine->arena[plan_of(machine)->step.needs_advice] &&
        (*step = finish(self, context, started)))
        return TICK_DONE;
    co_undo(machine);
    return PyErr_Occurred() ? TICK_RAISED : TICK_DEFERRED;
}
