#include "values.h"

#include <string.h>

enum { MOST_DIMENSIONS = 64 };

/* With no shape to meet, any that has the right number of entries will do. */
static bool has_shape(const Py_buffer *view, PyObject *shape, Py_ssize_t size) {
    if (view->len != size * view->itemsize || view->ndim > MOST_DIMENSIONS)
        return false;
    if (!shape)
        return true;
    if (view->ndim != PyTuple_Size(shape))
        return false;
    for (int axis = 1; axis < view->ndim; axis++)
        if (view->shape[axis] != PyLong_AsSsize_t(PyTuple_GetItem(shape, axis)))
            return false;
    return true;
}

/* Write the entries in C order, whatever their strides and alignment. */
static void flatten(const Py_buffer *view, Py_ssize_t size, double *out) {
    Py_ssize_t index[MOST_DIMENSIONS], offset = 0;
    memset(index, 0, (size_t)view->ndim * sizeof *index);
    for (Py_ssize_t i = 0; i < size; i++) {
        const char *entry = (const char *)view->buf + offset;
        if (view->itemsize == sizeof(double)) {
            memcpy(out + i, entry, sizeof(double));
        } else {
            float single;
            memcpy(&single, entry, sizeof single);
            out[i] = single;
        }
        for (int axis = view->ndim - 1; axis >= 0; axis--) {
            offset += view->strides[axis];
            if (++index[axis] < view->shape[axis])
                break;
            offset -= view->strides[axis] * view->shape[axis];
            index[axis] = 0;
        }
    }
}

static Taken give(Machine *machine, const Input *input, const double *value, bool is_checked) {
    return is_checked ? co_take(machine, input, value) : co_set(machine, input, value);
}

static Taken take_array(Machine *machine, const Input *input, PyObject *array, PyObject *shape,
                        bool is_checked) {
    Py_buffer view;
    Taken taken = TAKEN_REFUSED;
    if (PyObject_GetBuffer(array, &view, PyBUF_RECORDS_RO) < 0) {
        PyErr_Clear();
        return taken;
    }
    const bool is_double = strcmp(view.format, "d") == 0;
    if ((is_double || strcmp(view.format, "f") == 0) && has_shape(&view, shape, input->size)) {
        const double *value = view.buf;
        if (!(is_double && (uintptr_t)view.buf % sizeof(double) == 0 &&
              PyBuffer_IsContiguous(&view, 'C'))) {
            double *work = machine->arena + plan_of(machine)->work;
            flatten(&view, input->size, work);
            value = work;
        }
        taken = give(machine, input, value, is_checked);
    }
    PyBuffer_Release(&view);
    return taken;
}

Taken co_take_object(Machine *machine, const Input *input, PyObject *value, PyObject *array_type,
                     PyObject *shape, bool is_checked) {
    if ((PyObject *)Py_TYPE(value) == array_type)
        return take_array(machine, input, value, shape, is_checked);
    if (input->size != 1 || (shape && PyTuple_Size(shape)))
        return TAKEN_REFUSED;
    double number;
    if (PyLong_CheckExact(value)) {
        int overflows;
        number = (double)PyLong_AsLongAndOverflow(value, &overflows);
        if (overflows)
            return TAKEN_REFUSED;
    } else if (PyFloat_Check(value)) {
        number = PyFloat_AsDouble(value);
    } else {
        return TAKEN_REFUSED;
    }
    return give(machine, input, &number, is_checked);
}
