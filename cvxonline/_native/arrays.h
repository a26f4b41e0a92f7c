/* The little of NumPy's binary interface that the binding uses. It is declared here so that the
 * build needs no NumPy. Python's buffer protocol would cost more than a small tick. */
#ifndef CO_ARRAYS_H
#define CO_ARRAYS_H

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <stdbool.h>

enum { MOST_DIMENSIONS = 64 };
enum { TYPE_SINGLE = 11, TYPE_DOUBLE = 12 };
enum { FLAG_C_ORDER = 0x1, FLAG_ALIGNED = 0x100, FLAG_WRITABLE = 0x400 };

/* The first fields of `PyArray_Descr`. */
typedef struct {
    PyObject ob_base;
    PyObject *scalar_type;
    char kind, code, byte_order, unused;
    int number;
} EntryType;

/* The first fields of `PyArrayObject`. */
typedef struct {
    PyObject ob_base;
    char *data;
    int dimensions;
    Py_ssize_t *shape, *strides;
    PyObject *base;
    EntryType *type;
    int flags;
} Array;

/* Raises ImportError unless NumPy has the version of the interface that is declared above. */
bool co_import_numpy(void);

/* Return null for anything but an exact `ndarray`, since a subclass may mask entries. */
const Array *co_as_array(PyObject *object);

/* Return a new array that owns a copy of some doubles in C order. */
PyObject *co_copy_array(const Array *array, bool is_writable);

#endif
