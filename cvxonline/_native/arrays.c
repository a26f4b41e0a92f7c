#include "arrays.h"

#include <string.h>

enum { ABI_VERSION = 0x02000000 };
/* Places in NumPy's table of functions and types. */
enum { API_ABI_VERSION = 0, API_ARRAY_TYPE = 2, API_NEW_FROM_DESCR = 94 };

typedef PyObject *(*NewFromDescr)(PyTypeObject *, PyObject *, int, const Py_ssize_t *,
                                  const Py_ssize_t *, void *, int, PyObject *);

static void **api;

bool co_import_numpy(void) {
    PyObject *module = PyImport_ImportModule("numpy._core._multiarray_umath");
    PyObject *capsule = module ? PyObject_GetAttrString(module, "_ARRAY_API") : NULL;
    api = capsule ? PyCapsule_GetPointer(capsule, NULL) : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(module);
    if (api && ((unsigned (*)(void))api[API_ABI_VERSION])() == ABI_VERSION)
        return true;
    PyErr_SetString(PyExc_ImportError, "it needs the binary interface of NumPy 2");
    return false;
}

const Array *co_as_array(PyObject *object) {
    return Py_TYPE(object) == api[API_ARRAY_TYPE] ? (const Array *)object : NULL;
}

PyObject *co_copy_array(const Array *array, bool is_writable) {
    PyObject *type = Py_NewRef((PyObject *)array->type); /* the new array takes this reference */
    Array *copy = (Array *)((NewFromDescr)api[API_NEW_FROM_DESCR])(
        api[API_ARRAY_TYPE], type, array->dimensions, array->shape, NULL, NULL, 0, NULL);
    if (!copy)
        return NULL;
    size_t bytes = sizeof(double);
    for (int axis = 0; axis < array->dimensions; axis++)
        bytes *= (size_t)array->shape[axis];
    memcpy(copy->data, array->data, bytes);
    if (!is_writable)
        copy->flags &= ~FLAG_WRITABLE;
    return (PyObject *)copy;
}
