/* A tick as data. `layout.py` declares the same records, and the lowering fills them in.
 *
 * A plan is one array of integers, which starts with a `Plan`. Every number that a tick reads or
 * writes is a *cell* of one arena of doubles. Only the plan and the marks are used as addresses, so
 * no value in the arena, however damaged, can lead outside the memory.
 */
#ifndef CO_PLAN_H
#define CO_PLAN_H

#include <stdbool.h>
#include <stdint.h>

/* Raise this, here and in `layout.py`, when a record or the meaning of an operation changes. */
enum { CO_LAYOUT_VERSION = 5 };

/* What a cell depends on, as bits. The higher bits stand for the parameters. */
typedef enum { SOURCE_TICK = 1, SOURCE_POINT = 2, SOURCE_ALPHA = 4 } Source;

/* Each writes `size` cells from `out`. Unless it says otherwise, a, b and c are as many cells. */
typedef enum {
    OP_ADD,
    OP_SUBTRACT,
    OP_MULTIPLY,
    OP_DIVIDE,
    OP_MINIMUM,
    OP_MAXIMUM,
    OP_POWER,
    OP_COPYSIGN,
    OP_HYPOT,
    OP_LESS,
    OP_LESS_EQUAL,
    OP_EQUAL,
    OP_SELECT, /* b where a is not zero, and c elsewhere */
    OP_ABSOLUTE,
    OP_SQRT,
    OP_EXP,
    OP_LOG,
    OP_LOG1P,
    OP_FILL,        /* the one cell a */
    OP_GATHER,      /* only b of the cells; the plan at a pairs each place with its source */
    OP_SUMS,        /* sums of products; the plan has their ends at a, and their factors at b */
    OP_PRODUCT,     /* a times b, where a has c columns and the result has d */
    OP_DOTS,        /* likewise a times the transpose of b */
    OP_ROW_MAXIMUM, /* of a's rows, which have b entries */
    OP_ROW_CUMSUM,  /* likewise */
    OP_ROW_SORT,    /* likewise */
    OP_CHOLESKY,    /* the upper factor of a, of order b; fails unless a is positive definite */
    OP_INVERSE,     /* of a, likewise, with work space at c */
    OP_EIGENVALUES, /* of the symmetric a, in no order, with work space at b */
    OP_REQUIRE,     /* fails unless the b cells from a are all nonzero */
    OP_CALL,        /* the host's function number a */
    OP_BUDGET,      /* the prox of the `Budget` at a */
    OP_OVERLAP,     /* the prox of the `Overlap` at a */
    OP_VARIATION,   /* the prox at a of total variation with limits b, with work space at c */
    OP_SOLVE,       /* the `QuadraticProgram` at a, whose u, y and iterations are `out` */
    OP_CHECK,       /* fails unless the `QuadraticProgram` at a holds its solution */
    OP_SOLVE_CONIC, /* the `ConeProgram` at a, whose state is `out` */
    OP_CHECK_CONIC  /* fails unless the `ConeProgram` at a holds its solution */
} Code;

typedef struct {
    int32_t code, sources, out, size, a, b, c, d;
} Operation;

/* Cells of the arena. */
typedef struct {
    int32_t start, size;
} Span;

/* Records that lie end to end in the plan. */
typedef struct {
    int32_t first, count;
} List;

/* A parameter, or a reading of a measured expression. */
typedef struct {
    int32_t start, size, source;
    int32_t range;     /* two cells: the least and the largest entry allowed */
    int32_t symmetric; /* the order of a matrix that must be symmetric, or 0 */
    int32_t definite;  /* 1 or -1 if it must be semidefinite with that sign */
    int32_t is_integer, moves_hessian;
    int32_t is_given; /* for a reading, the cell that says whether this tick has it; else 0 */
} Input;

/* Lists of operations. Running one redoes only those whose sources changed since it last ran. */
typedef enum {
    TAPE_FORMULAS,  /* begins every tick, and is all of it if there are no steps */
    TAPE_GRADIENT,  /* of g at `point`, into `slope` */
    TAPE_INSIDE,    /* fails unless g has a gradient at `point` */
    TAPE_DEFINED,   /* fails unless every atom has a value at `point` */
    TAPE_PROX,      /* of `alpha` h at `centre`, into `end` */
    TAPE_QUICK,     /* mu, L and whether L is tight, into `quick` */
    TAPE_SETTLED,   /* the same into `settled`, for ticks in which no matrix of g moves */
    TAPE_OBJECTIVE, /* ends a tick, where the host wants the objective at the new x */
    TAPE_COUNT
} Tape;

typedef enum { RULE_GIVEN, RULE_DERIVED, RULE_BACKTRACKING } Rule;

/* How a proximal-gradient step is taken. After the flags, each field is an address. */
typedef struct {
    int32_t size, rule;
    int32_t is_local, has_domain, has_readings, is_slow_to_find;
    int32_t x, memory; /* the state: the iterate, and a `Memory` */
    int32_t point, slope, gradient, next_gradient, direction, alpha, centre, end, quick, settled;
    int32_t given_alpha;
    int32_t h_slope;      /* a bound on the norm of a subgradient of h's terms */
    int32_t is_advising;  /* whether the host still watches for a step size that is too long */
    int32_t needs_advice; /* set if this one may be */
} StepPlan;

typedef struct {
    List inputs;   /* the parameters, and then the readings */
    List state;    /* spans that a tick changes, which are saved at `saved` until it succeeds */
    List moves;    /* spans that are added to the log after each step */
    List outputs;  /* spans that end the log */
    int32_t saved; /* the rest are addresses too, but for the counts */
    int32_t work;  /* for checking an input */
    int32_t log, log_size, steps;
    int32_t workspace; /* where the sparse kernel's `work` is counted from */
    StepPlan step;
    List tapes[TAPE_COUNT];
} Plan;

/* A function f that is piecewise linear in each entry, between lower and upper. It has `hinges`
 * rows of sorted kinks and one more of slopes, or neither. */
typedef struct {
    int32_t hinges, lower, upper, kinks, slopes;
} SeparablePlan;

/* min alpha f(x) + |x - y|^2 / 2, with low <= normal' x <= high in each group of `width` entries */
typedef struct {
    int32_t groups, width;
    SeparablePlan separable;
    int32_t y, alpha, normal, low, high, multipliers, work;
} Budget;

/* min alpha f(x) + |x - y|^2 / 2 + sum radii[g] |x[group g]|, for `count` groups */
typedef struct {
    int32_t size, count;
    int32_t starts, members; /* in the plan: the groups, as compressed rows */
    SeparablePlan separable;
    int32_t y, alpha, radii;
    int32_t state; /* each group's norm, or zero for a cold start; the iterations; and the error */
    int32_t work;  /* 3 cells for each entry, and 6 for each group */
} Overlap;

/* Compressed rows, with sorted columns. The pattern is in the plan, and the values in the arena. */
typedef struct {
    int32_t height, starts, columns, values;
} SparsePlan;

/* See `Program` in optimality.h. */
typedef struct {
    int32_t size, equalities;
    int32_t capacity; /* the most variables that the equalities may leave free */
    SparsePlan P, A;
    int32_t U_entries, L_entries; /* the most that the factors of the equalities may have */
    int32_t pivots; /* in the plan: for each equality, the variable to solve it for, or -1 */
    int32_t q, lower, upper, weights, u, y, work, marks;
} QuadraticProgram;

/* The pattern of K = L D L' for a symmetric K of this order, all in the plan. See ldl.h. */
typedef struct {
    int32_t order, leaves; /* the leaves are the first columns, which no other updates */
    int32_t nodes;         /* the row of K that each column eliminates */
    int32_t starts, rows;  /* of L below its diagonal, by columns */
    int32_t ends, updates; /* for each later column, where its fours and its other updates end */
} FactorPlan;

/* e >= d f(w / d), for three rows. f is -log if the cell `power` is 0, and else |.|^power. */
typedef struct {
    int32_t d, w, power;
} PerspectivePlan;

enum { SHIFT_CHOICES = 19 };

/* Entries that may be one quantity at successive stages. See shift.c. */
typedef struct {
    int32_t first, count;  /* in the plan: their places in u or in s */
    int32_t is_rows, line; /* how many lie side by side in a matrix, or else `count` */
    int32_t block;         /* how many are of one variable or constraint */
    int32_t width;         /* how many rows each has, if they are cones */
} Series;

/* See cone_solver.h. The rows of A are in this order: equalities; inequalities, which end with the
 * e of each perspective; rows with no constraint, which end with an empty one for each perspective;
 * and second-order cones. */
typedef struct {
    int32_t size, equalities, inequalities_end, free_end;
    SparsePlan P, A;
    int32_t q, b;
    List perspectives, series;
    int32_t cones, heads, is_product; /* in the plan: each cone's first row, and one more */
    List variables;                   /* a Span of columns for each */
    int32_t ties;      /* in the plan: for each column, the first that equalities tie it to */
    int32_t parts;     /* the same for any rows and cones */
    SparsePlan blocks; /* each perspective's rows and then each cone's, with their columns shared */
    FactorPlan factor;
    int32_t P_places, A_places, block_places, direction_places; /* in the plan: in L, or -1 */
    int32_t distance, must_reach; /* a cell for the last step's length, and if less is no answer */
    int32_t state, work, marks;
} ConeProgram;

typedef struct {
    int64_t cells, marks;
} Room;

/* One run's memory, which the caller brings. The marks start at zero. */
typedef struct {
    const int32_t *plan;
    double *arena;
    int32_t *marks;     /* integer work space, which starts with one entry for each tape */
    bool hessian_moved; /* whether this tick was given a matrix of g */
    bool is_alone;      /* whether there is no host to do a tick that is declined */
    bool is_unproved;   /* set if it then settles for an answer that has not passed the check */
    double condition;   /* of the Hessian, if the dense kernel has just factored one */
    void *host;         /* passed to the functions. Any may be null, but `call` for an OP_CALL. */
    bool (*call)(void *host, int32_t function);
    bool (*is_interrupted)(void *host); /* if so, the tick declines */
    bool (*is_late)(void *host);        /* if so, the sparse kernel ends where it is */
} Machine;

static inline const Plan *plan_of(const Machine *machine) {
    return (const Plan *)machine->plan;
}

static inline bool is_interrupted(const Machine *machine) {
    return machine->is_interrupted && machine->is_interrupted(machine->host);
}

static inline bool is_late(const Machine *machine) {
    return machine->is_late && machine->is_late(machine->host);
}

#endif
