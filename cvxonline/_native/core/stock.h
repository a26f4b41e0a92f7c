/* Hands out a kernel's work space. With no memory behind it, it only counts. */
#ifndef CO_STOCK_H
#define CO_STOCK_H

#include <stddef.h>

#include "plan.h"

typedef struct {
    double *cells;
    int32_t *marks;
    Room used;
} Stock;

static inline double *cells(Stock *stock, int64_t count) {
    stock->used.cells += count;
    return stock->cells ? stock->cells + stock->used.cells - count : NULL;
}

static inline int32_t *marks(Stock *stock, int64_t count) {
    stock->used.marks += count;
    return stock->marks ? stock->marks + stock->used.marks - count : NULL;
}

#endif
