/* A dense kernel for a sequence of small convex quadratic programs. */
#ifndef CO_QP_H
#define CO_QP_H

#include "plan.h"

/* How many cells and marks a program's `work` and `marks` need. Its sizes must be filled in. */
Room co_room(const QuadraticProgram *plan, int P_entries, int A_entries);

/* Move u and y from the last answer to this program's, and write the iterations after y.
 *
 * Returns true only if they pass the check. Otherwise they are spoiled, and nothing is proved. Any
 * finite u and y are a valid start. The factors are kept for as long as P and A stay the same. */
bool co_solve(Machine *machine, const QuadraticProgram *plan);

/* Only check u and y. */
bool co_check(Machine *machine, const QuadraticProgram *plan);

#endif
