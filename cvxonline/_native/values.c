#include "values.h"

#include <string.h>

static bool has_shape(const Array *array, const Array *like, Py_ssize_t size) {
    Py_ssize_t entries = 1;
    if (like && array->dimensions != like->dimensions)
        return false;
    for (int axis = 0; axis < array->dimensions; axis++) {
        if (like && array->shape[axis] != like->shape[axis])
            return false;
        entries *= array->shape[axis];
    }
    return entries == size && array->dimensions <= MOST_DIMENSIONS;
}

/* Write the entries in C order, whatever their strides and alignment. */
static void flatten(const Array *array, Py_ssize_t size, double *out) {
    Py_ssize_t index[MOST_DIMENSIONS], offset = 0;
    memset(index, 0, (size_t)array->dimensions * sizeof *index);
    for (Py_ssize_t i = 0; i < size; i++) {
        if (array->type->number == TYPE_DOUBLE) {
            memcpy(out + i, array->data + offset, sizeof(double));
        } else {
            float single;
            memcpy(&single, array->data + offset, sizeof single);
            out[i] = single;
        }
        for (int axis = array->dimensions - 1; axis >= 0; axis--) {
            offset += array->strides[axis];
            if (++index[axis] < array->shape[axis])
                break;
            offset -= array->strides[axis] * array->shape[axis];
            index[axis] = 0;
        }
    }
}

/* Return an array's entries as doubles in C order, or null if they are of another type. */
static const double *entries_of(const Array *array, Py_ssize_t size, double *work) {
    const int number = array->type->number, in_order = FLAG_C_ORDER | FLAG_ALIGNED;
    if (array->type->byte_order != '=' || (number != TYPE_DOUBLE && number != TYPE_SINGLE))
        return NULL;
    if (number == TYPE_DOUBLE && (array->flags & in_order) == in_order)
        return (const double *)array->data;
    flatten(array, size, work);
    return work;
}

/* Write a number, and return where, or null if the value is none. */
static const double *number_of(PyObject *value, double *work) {
    int overflows = 0;
    if (PyLong_CheckExact(value))
        *work = (double)PyLong_AsLongAndOverflow(value, &overflows);
    else if (PyFloat_Check(value))
        *work = PyFloat_AsDouble(value);
    else
        return NULL;
    return overflows ? NULL : work;
}

Taken co_take_object(Machine *machine, const Input *input, PyObject *value, const Array *like) {
    double *work = machine->arena + plan_of(machine)->work;
    const Array *array = co_as_array(value);
    const double *entries = NULL;
    if (array && has_shape(array, like, input->size))
        entries = entries_of(array, input->size, work);
    else if (input->size == 1 && !(like && like->dimensions))
        entries = number_of(value, work);
    if (!entries)
        return TAKEN_REFUSED;
    return like ? co_take(machine, input, entries) : co_set(machine, input, entries);
}
