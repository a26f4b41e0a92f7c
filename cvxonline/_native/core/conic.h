/* A sparse kernel for a sequence of cone programs. */
#ifndef CO_CONIC_H
#define CO_CONIC_H

#include "plan.h"

/* How many cells and marks the program's `work` and `marks` need, for this many entries in L. */
Room co_conic_room(const ConeProgram *plan, int P_entries, int A_entries, int L_entries);

/* Move the state from the last answer to this program's. Any state is a valid start.
 *
 * Returns true only if it passes the check, or says that the deadline cut it short. Otherwise it is
 * spoiled, and nothing is proved. */
bool co_conic_solve(Machine *machine, const ConeProgram *plan);

/* Only check the state's u, s and z. */
bool co_conic_check(Machine *machine, const ConeProgram *plan);

#endif
