/* Read Python values into a machine's inputs. */
#ifndef CO_VALUES_H
#define CO_VALUES_H

#include "arrays.h"
#include "core/tick.h"

/* Give an input a float, a small int, or an array of doubles or singles, in the shape of `like`.
 *
 * Anything else is refused, with no exception set. With no `like`, the value must be valid already,
 * and may have any shape with the right number of entries. */
Taken co_take_object(Machine *machine, const Input *input, PyObject *value, const Array *like);

#endif
