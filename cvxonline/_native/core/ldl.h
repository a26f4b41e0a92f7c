/* L D L' of a sparse quasi-definite matrix, in an order that was planned once (Vanderbei, 1995). */
#ifndef CO_LDL_H
#define CO_LDL_H

#include "optimality.h"
#include "plan.h"

/* An entry of an earlier column, in the row of the column that it updates. */
typedef struct {
    int32_t column, place;
} Update;

typedef struct {
    int order, leaves;
    const int32_t *nodes, *starts, *rows, *ends;
    const Update *updates; /* those of a four have the same rows from there on */
    double *matrix;        /* the entries of K, in their places in L, and zeros for the fill */
    double *columns;       /* of L D */
    double *reciprocals;   /* of D */
    double *work;
} Ldl;

/* The sign of each entry of the diagonal is that of its pivot. An infinite one removes its row. */
void co_ldl_factor(const Ldl *ldl, const double *diagonal);

/* Replace x with the solution of K v = x. */
void co_ldl_solve(const Ldl *ldl, double *x);

#endif
