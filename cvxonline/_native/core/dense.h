/* Dense matrices, stored row by row. No result may overlap an argument unless it says so. */
#ifndef CO_DENSE_H
#define CO_DENSE_H

#include <stdbool.h>

/* out = A B, for A of m by k and B of k by n. */
void co_product(int m, int k, int n, const double *A, const double *B, double *out);

/* out = A B', for A of m by k and B of n by k. */
void co_dots(int m, int k, int n, const double *A, const double *B, double *out);

/* Overwrite the upper triangle of a symmetric H with R, where R' R = H, and the rest with zeros.
 * Returns false unless H is positive definite. */
bool co_cholesky(int n, double *H);

/* Write the inverse of such an R. */
void co_invert_triangle(int n, const double *R, double *inverse);

/* Write the eigenvalues of a symmetric H, in no order. `work` has n (n + 2) entries. Returns false
 * if H is not finite. */
bool co_eigenvalues(int n, const double *H, double *values, double *work);

void co_sort(int n, double *x);

#endif
