/* Hands out a kernel's work space. With no memory behind it, it only counts. */
#ifndef CO_POOL_H
#define CO_POOL_H

#include <stddef.h>

#include "plan.h"

typedef struct {
    double *cells;
    int32_t *marks;
    Room used;
} Pool;

static inline double *cells(Pool *pool, int64_t count) {
    pool->used.cells += count;
    return pool->cells ? pool->cells + pool->used.cells - count : NULL;
}

static inline int32_t *marks(Pool *pool, int64_t count) {
    pool->used.marks += count;
    return pool->marks ? pool->marks + pool->used.marks - count : NULL;
}

#endif
