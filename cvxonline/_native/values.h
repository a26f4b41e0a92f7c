/* Read Python values into a machine's inputs. With binding.c, this is all that knows Python. */
#ifndef CO_VALUES_H
#define CO_VALUES_H

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "core/tick.h"

/* Give an input a float, a small int, or an array of doubles or singles of this shape.
 *
 * Only an exact `array_type` counts as an array, since a subclass may mask entries. Anything else
 * is refused, with no exception set. With `is_checked` false the value must be valid already. */
Taken co_take_object(Machine *machine, const Input *input, PyObject *value, PyObject *array_type,
                     PyObject *shape, bool is_checked);

#endif
