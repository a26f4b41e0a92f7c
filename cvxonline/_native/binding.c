/* The extension module, and the methods of its `Runner` type.
 *
 * _core.pyi documents the methods. Their arguments come from this package, and are trusted, but for
 * the values that a user passes to a tick. */
#include "runner.h"

#include "core/conic.h"
#include "core/qp.h"

static bool call_python(void *host, int32_t function) {
    PyObject *result = PyObject_CallFunction(((Runner *)host)->refs[REF_CALL], "i", (int)function);
    const bool has_succeeded = result == Py_True;
    Py_XDECREF(result);
    return has_succeeded;
}

/* An exception from an earlier callback must not meet a second one. */
static bool call_unless_raised(void *host, int32_t function) {
    return !PyErr_Occurred() && call_python(host, function);
}

static bool has_signal(void *host) {
    (void)host;
    return PyErr_Occurred() || PyErr_CheckSignals() < 0;
}

/* A clock that fails ends the tick too, and its exception is then raised. */
static bool is_past_limit(void *host) {
    const Runner *self = host;
    PyObject *now = PyErr_Occurred() ? NULL : PyObject_CallNoArgs(self->refs[REF_CLOCK]);
    const bool is_past = !now || PyFloat_AsDouble(now) - self->started >= self->time_limit;
    Py_XDECREF(now);
    return is_past;
}

static bool require_count(Py_ssize_t given, Py_ssize_t wanted) {
    if (given != wanted)
        PyErr_Format(PyExc_TypeError, "expected %zd arguments, got %zd", wanted, given);
    return given == wanted;
}

static bool require_idle(const Runner *self) {
    if (self->is_busy)
        PyErr_SetString(PyExc_RuntimeError, "A tracker cannot be used during one of its ticks.");
    return !self->is_busy;
}

static PyObject *runner_step(Runner *self, PyObject *const *arguments, Py_ssize_t count) {
    if (!require_count(count, 2) || !require_idle(self))
        return NULL;
    PyObject *values = arguments[0], *step = NULL;
    PyObject *started = PyObject_CallNoArgs(self->refs[REF_CLOCK]);
    if (!started)
        return NULL;
    Ending ending = TICK_DEFERRED;
    if (self->refs[REF_CONTEXT] && self->ticks < self->most_ticks &&
        (values == Py_None || PyDict_CheckExact(values))) {
        PyObject *context = Py_NewRef(self->refs[REF_CONTEXT]);
        self->started = PyFloat_AsDouble(started);
        self->is_busy = true;
        ending = co_try_tick(self, values, context, started, &step);
        self->is_busy = false;
        Py_DECREF(context);
    }
    if (ending != TICK_DONE) /* the inputs in the arena are no longer those of the last tick */
        replace(self, REF_CONTEXT, NULL);
    if (ending == TICK_DEFERRED || ending == TICK_DECLINED)
        step = PyObject_CallFunctionObjArgs(arguments[1], values, started,
                                            ending == TICK_DECLINED ? Py_True : Py_False, NULL);
    Py_DECREF(started);
    return step;
}

static PyObject *runner_advance(Runner *self, PyObject *const *arguments, Py_ssize_t count) {
    Machine *machine = &self->machine;
    if (!require_count(count, 3) || !require_idle(self))
        return NULL;
    const Py_ssize_t inputs = PyTuple_Size(arguments[0]);
    if (inputs < 0 || !require_count(inputs, plan_of(machine)->inputs.count))
        return NULL;
    replace(self, REF_CONTEXT, NULL);
    co_begin(machine);
    machine->hessian_moved = arguments[1] == Py_True;
    self->started = PyFloat_AsDouble(arguments[2]);
    for (int index = 0; index < inputs; index++) {
        PyObject *value = PyTuple_GetItem(arguments[0], index);
        if (value != Py_None &&
            co_take_object(machine, input_of(machine, index), value, NULL) == TAKEN_REFUSED)
            return Py_NewRef(Py_None);
    }
    self->is_busy = true;
    const bool has_answered = co_tick(machine);
    self->is_busy = false;
    return PyErr_Occurred() ? NULL : has_answered ? log_of(self) : Py_NewRef(Py_None);
}

static PyObject *runner_run(Runner *self, PyObject *const *arguments, Py_ssize_t count) {
    if (!require_count(count, 2) || !require_idle(self))
        return NULL;
    const int inputs = plan_of(&self->machine)->inputs.count;
    if (!require_count(PyTuple_Size(arguments[0]), inputs))
        return NULL;
    const double **columns = PyMem_Malloc(((size_t)inputs + 1) * sizeof *columns);
    if (!columns)
        return PyErr_NoMemory();
    for (int index = 0; index < inputs; index++) {
        const Array *column = co_as_array(PyTuple_GetItem(arguments[0], index));
        columns[index] = column ? (const double *)column->data : NULL;
    }
    const Array *logs = co_as_array(arguments[1]);
    replace(self, REF_CONTEXT, NULL);
    self->is_busy = true;
    const Py_ssize_t done = co_run_rows(self, columns, logs->shape[0], (double *)logs->data);
    self->is_busy = false;
    PyMem_Free(columns);
    return PyErr_Occurred() ? NULL : PyLong_FromSsize_t(done);
}

static PyObject *runner_connect(Runner *self, PyObject *const *arguments, Py_ssize_t count) {
    if (!require_count(count, REF_CONTEXT - REF_STEP_TYPE) || !require_idle(self))
        return NULL;
    for (int which = REF_STEP_TYPE; which < REF_CONTEXT; which++)
        replace(self, (Reference)which, arguments[which - REF_STEP_TYPE]);
    return Py_NewRef(Py_None);
}

static PyObject *runner_resume(Runner *self, PyObject *const *arguments, Py_ssize_t count) {
    if (!require_count(count, 3) || !require_idle(self))
        return NULL;
    self->ticks = 0;
    self->most_ticks = PyLong_AsLongLong(arguments[2]);
    if (PyErr_Occurred())
        return NULL;
    replace(self, REF_PARAMETERS, arguments[1]);
    replace(self, REF_CONTEXT, arguments[0]);
    return Py_NewRef(Py_None);
}

static PyObject *runner_pause(Runner *self, PyObject *unused) {
    (void)unused;
    if (!require_idle(self))
        return NULL;
    replace(self, REF_CONTEXT, NULL);
    replace(self, REF_SNAPSHOT, NULL);
    replace(self, REF_PARAMETERS, NULL);
    return Py_NewRef(Py_None);
}

static PyObject *runner_snapshot(Runner *self, PyObject *unused) {
    (void)unused;
    return Py_NewRef(self->refs[REF_SNAPSHOT] ? self->refs[REF_SNAPSHOT] : Py_None);
}

static int runner_traverse(Runner *self, visitproc visit, void *arg) {
    Py_VISIT(Py_TYPE((PyObject *)self));
    for (int which = 0; which < REF_COUNT; which++)
        Py_VISIT(self->refs[which]);
    return 0;
}

static int runner_clear(Runner *self) {
    for (int which = 0; which < REF_COUNT; which++)
        Py_CLEAR(self->refs[which]);
    return 0;
}

static void runner_dealloc(Runner *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    PyObject_GC_UnTrack(self);
    runner_clear(self);
    for (int which = 0; which < BUFFER_COUNT; which++)
        PyBuffer_Release(self->buffers + which);
    PyMem_Free(self->arrivals);
    PyObject_GC_Del(self);
    Py_DECREF(type);
}

static bool set_up(Runner *self, PyObject *arguments) {
    PyObject *call, *clock, *memory[BUFFER_COUNT];
    if (!PyArg_ParseTuple(arguments, "OOOOOd", memory + BUFFER_PLAN, memory + BUFFER_ARENA,
                          memory + BUFFER_MARKS, &call, &clock, &self->time_limit))
        return false;
    for (int which = 0; which < BUFFER_COUNT; which++)
        if (PyObject_GetBuffer(memory[which], self->buffers + which, PyBUF_WRITABLE) < 0)
            return false;
    self->machine = (Machine){
        .plan = self->buffers[BUFFER_PLAN].buf,
        .arena = self->buffers[BUFFER_ARENA].buf,
        .marks = self->buffers[BUFFER_MARKS].buf,
        .host = self,
        .call = call_unless_raised,
        .is_interrupted = has_signal,
        .is_late = self->time_limit > 0 ? is_past_limit : NULL,
    };
    replace(self, REF_CALL, call);
    replace(self, REF_CLOCK, clock);
    if (!(self->arrivals = PyMem_Malloc((size_t)plan_of(&self->machine)->inputs.count + 1)))
        return PyErr_NoMemory() != NULL;
    return (self->refs[REF_SNAPSHOT_NAME] = PyUnicode_InternFromString("_snapshot")) != NULL;
}

static PyObject *runner_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords) {
    Runner *self = (Runner *)PyType_GenericNew(type, arguments, keywords);
    if (self && !set_up(self, arguments))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyObject *room(PyObject *module, PyObject *arguments) {
    QuadraticProgram plan = {0};
    int P_entries, A_entries;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "iiiiiiii", &plan.size, &plan.A.height, &plan.equalities,
                          &plan.capacity, &plan.U_entries, &plan.L_entries, &P_entries, &A_entries))
        return NULL;
    const Room needed = co_room(&plan, P_entries, A_entries);
    return Py_BuildValue("LL", (long long)needed.cells, (long long)needed.marks);
}

static PyObject *conic_room(PyObject *module, PyObject *arguments) {
    ConeProgram plan = {0};
    int P_entries, A_entries, L_entries;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "iiiiiiii", &plan.size, &plan.A.height, &plan.factor.order,
                          &plan.perspectives.count, &plan.cones, &P_entries, &A_entries,
                          &L_entries))
        return NULL;
    const Room needed = co_conic_room(&plan, P_entries, A_entries, L_entries);
    return Py_BuildValue("LL", (long long)needed.cells, (long long)needed.marks);
}

static PyMethodDef runner_methods[] = {
    {"step", (PyCFunction)(void (*)(void))runner_step, METH_FASTCALL, NULL},
    {"advance", (PyCFunction)(void (*)(void))runner_advance, METH_FASTCALL, NULL},
    {"run", (PyCFunction)(void (*)(void))runner_run, METH_FASTCALL, NULL},
    {"connect", (PyCFunction)(void (*)(void))runner_connect, METH_FASTCALL, NULL},
    {"resume", (PyCFunction)(void (*)(void))runner_resume, METH_FASTCALL, NULL},
    {"pause", (PyCFunction)runner_pause, METH_NOARGS, NULL},
    {"snapshot", (PyCFunction)runner_snapshot, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot runner_slots[] = {
    {Py_tp_new, (void *)runner_new},           {Py_tp_dealloc, (void *)runner_dealloc},
    {Py_tp_traverse, (void *)runner_traverse}, {Py_tp_clear, (void *)runner_clear},
    {Py_tp_methods, runner_methods},           {0, NULL},
};

static PyType_Spec runner_spec = {
    .name = "cvxonline._native._core.Runner",
    .basicsize = sizeof(Runner),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .slots = runner_slots,
};

static PyMethodDef module_methods[] = {
    {"room", room, METH_VARARGS, NULL},
    {"conic_room", conic_room, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef module_definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "cvxonline._native._core",
    .m_size = -1,
    .m_methods = module_methods,
};

PyMODINIT_FUNC PyInit__core(void) {
    PyObject *module = co_import_numpy() ? PyModule_Create(&module_definition) : NULL;
    PyObject *type = module ? PyType_FromSpec(&runner_spec) : NULL;
    if (!type || PyModule_AddObjectRef(module, "Runner", type) < 0 ||
        PyModule_AddIntConstant(module, "LAYOUT_VERSION", CO_LAYOUT_VERSION) < 0)
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
