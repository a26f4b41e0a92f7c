/* What the parts of the dense kernel share.
 *
 * The equalities are solved for some *basic* variables, so a move that keeps them is d = Z z, where
 * z is the move of the *free* ones. With R' R = Z' P Z and w = R z, the objective is |w|^2 / 2 plus
 * a linear term, and each other row of A has a *normal* in the space of w. */
#ifndef CO_QP_SOLVER_H
#define CO_QP_SOLVER_H

#include "optimality.h"

/* A result below this share of what it was computed from is taken to be rounding. */
static const double NOISE = 16 * DBL_EPSILON;

/* A variable with no curvature gets this share of a typical one. See reduction.c. */
static const double LINEAR_RIDGE = 1e-7;

/* Sparse rows that the kernel writes. */
typedef struct {
    int32_t *starts, *columns;
    double *values;
} Factor;

/* The integers that last from one solve to the next. */
typedef struct {
    int32_t is_factored, is_flat, free_count, working_count, updates;
} Counts;

typedef enum { ROW_IDLE, ROW_AT_LOWER, ROW_AT_UPPER, ROW_SATURATED } RowStatus;

typedef struct {
    Program given;
    Program program; /* the same, once `co_factor` has left out the zeros of its matrices */
    Factor nonzero_P, nonzero_A;
    int capacity;
    const int32_t *preferred;
    double *u, *y;
    Counts *counts;

    /* The equalities are L U. U's unit pivots are left out, and L's diagonal is kept inverted. */
    Factor L, U;
    double *reciprocals;
    int32_t *pivots; /* each equality's basic variable, or -1 if it depends on those before */
    int32_t *free;   /* the free variables */
    int32_t *places; /* each variable's place among those, or -1 less its equality's number */
    double *Z;       /* only the rows of the basic variables, by equality */
    double *R, *R_inverse;
    double *reach, *row_reach; /* how far a unit of w can move each variable, and each row */
    double *condition;         /* an estimate of the Hessian's condition number, from below */
    double linear_ridge;       /* as a share of a typical curvature */
    double *factored_P, *factored_A;

    /* The normals of the working rows are C Q, where C is lower triangular and Q orthonormal. */
    int32_t *working, *status;
    double *C, *Q, *lengths;

    /* One round of refinement, about a centre that meets the equalities. */
    double *residual;       /* of the forces at the centre */
    double *values, *terms; /* of the rows there, and the sums of the sizes of their terms */
    double *w, *d, *shift;  /* the move from it, and the one that led to it */
    double *y_change;
    double longest;   /* of the values that w has had */
    double vanishing; /* what a correction leaves of a number is zero below this share of it */
    double *scratch;  /* 4 entries for each variable */
    double *normal, *change, *projection;
} Solver;

static inline Sparse as_sparse(const Factor *factor, int height) {
    return (Sparse){height, factor->starts, factor->columns, factor->values};
}

static inline Row factor_row(const Factor *factor, int i) {
    const Sparse rows = as_sparse(factor, 0);
    return row_of(&rows, i);
}

/* Factor the equalities and the reduced Hessian. Returns false if that takes more than the room. */
bool co_factor(Solver *s);

/* Factor again with a smaller ridge on the linear variables, for this solve only. */
bool co_lessen_ridge(Solver *s);

/* Write the move of the basic variables alone that makes u meet the equalities. */
void co_restore_equalities(const Solver *s, double *d);

/* Write a force on the variables as one on w. `force` is spoiled. */
void co_reduce(const Solver *s, double *force, double *reduced);

/* Write the move d of the variables for a move w. */
void co_expand(const Solver *s, const double *w, double *d);

/* Write the equalities' multipliers that balance a force on the basic variables, and spoil it. */
void co_balance(const Solver *s, double *force, double *y);

/* Bring the working rows into line with y, and y with the weights and the sides. */
void co_resume(Solver *s);

/* Find w, d and y for the current centre. Returns the iterations, or 0 if it gives up. */
int co_active_set(Solver *s);

#endif
