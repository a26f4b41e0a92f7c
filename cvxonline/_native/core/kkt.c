/* The linear system of a step. Its unknowns are du, a -dz for each row, and one more for each cone
 * of over three rows: a free move along its axis, which leaves only the part across. */
#include "cone_solver.h"
#include "second_order.h"

/* The pivots of the rows and of the variables are kept from zero by these shares. */
static const double ROW_RIDGE = 1e-8, COLUMN_RIDGE = 1e-12, CURVED_COLUMN_RIDGE = 1e-15;

static void place(int count, const int32_t *places, const double *values, double *matrix) {
    for (int k = 0; k < count; k++)
        if (places[k] >= 0)
            matrix[places[k]] = values[k];
}

bool co_load_matrices(const ConeSolver *c) {
    const int of_P = c->P.starts[c->n], of_A = c->A.starts[c->m];
    if (*c->is_seen && are_same(of_P, c->P.values, c->seen_P) &&
        are_same(of_A, c->A.values, c->seen_A) && are_same(c->n, c->units, c->seen_units))
        return true;
    copy(of_P, c->P.values, c->seen_P);
    copy(of_A, c->A.values, c->seen_A);
    copy(c->n, c->units, c->seen_units);
    place(of_P, c->machine->plan + c->plan->P_places, c->P.values, c->ldl.matrix);
    place(of_A, c->machine->plan + c->plan->A_places, c->A.values, c->ldl.matrix);
    co_derive_units(c);
    *c->is_seen = co_units_fit(c);
    *c->is_factored = false;
    return *c->is_seen;
}

/* A perspective has its gradient in row e, and its Hessian, of rank one, in its curvature row. */
static inline void place_perspective(const ConeSolver *c, int k) {
    const Tangent tangent = c->tangents[k];
    const int start = c->blocks.starts[3 * k], count = c->blocks.starts[3 * k + 1] - start;
    const double *e = c->blocks.values + start, *d = e + count, *w = d + count;
    const int32_t *places = c->machine->plan + c->plan->block_places + start;
    for (int j = 0; j < count; j++) {
        c->ldl.matrix[places[j]] = e[j] + tangent.d_slope * d[j] + tangent.w_slope * w[j];
        if (places[count + j] >= 0)
            c->ldl.matrix[places[count + j]] = w[j] - tangent.ratio * d[j];
    }
    c->weights[c->first_curvature + k] = 1 / (c->z[c->first_perspective + k] * tangent.curvature);
}

static inline void place_small_cone(const ConeSolver *c, int head, int start, int count) {
    const double *values = c->blocks.values + start;
    const int32_t *places = c->machine->plan + c->plan->block_places + start;
    for (int j = 0; j < count; j++) {
        double column[3] = {values[j], values[count + j], values[2 * count + j]};
        into_frame(3, c->frames + head, column);
        for (int i = 0; i < 3; i++)
            c->ldl.matrix[places[i * count + j]] = column[i];
    }
}

/* Only its first two rows are turned, so that the others stay as sparse as they are. */
static inline void place_large_cone(const ConeSolver *c, int head, int size, int start, int count) {
    const int32_t *places = c->machine->plan + c->plan->block_places + start;
    const int32_t *directions = c->machine->plan + c->plan->direction_places - c->free_end;
    const int32_t *columns = c->blocks.columns + start;
    double *along = c->ldl.work;
    for (int j = 0; j < count; j++)
        along[columns[j]] = 0;
    for (int i = head + 2; i < head + size; i++) {
        add_row(row_of(&c->A, i), c->frames[i], along);
        c->ldl.matrix[directions[i]] = c->frames[i];
    }
    for (int j = 0; j < count; j++) {
        double edges[2] = {c->blocks.values[start + j], along[columns[j]]};
        turn(edges);
        c->ldl.matrix[places[j]] = edges[0];
        c->ldl.matrix[places[count + j]] = edges[1];
    }
}

CO_VECTORISED void co_factor_step(const ConeSolver *c, double proximal) {
    const double compliance = c->learned->compliance;
    const int32_t *starts = c->blocks.starts + 3 * c->perspective_count;
    double *of_rows = c->diagonal + c->n, *of_axes = of_rows + c->m;
    for (int k = 0; k < c->perspective_count; k++)
        place_perspective(c, k);
    for (int k = 0; k < c->cone_count; k++, starts += 3) {
        const int head = c->heads[k], size = c->heads[k + 1] - head, count = starts[1] - starts[0];
        if (size == 3) {
            place_small_cone(c, head, starts[0], count);
        } else {
            place_large_cone(c, head, size, starts[0], count);
            *of_axes++ = COLUMN_RIDGE / (compliance * c->row_units[head] * c->row_units[head]);
        }
    }
    for (int j = 0; j < c->n; j++) {
        const double ridge = c->curvatures[j] > 0 ? CURVED_COLUMN_RIDGE : COLUMN_RIDGE;
        c->diagonal[j] =
            c->curvatures[j] + (ridge / compliance + proximal) / (c->units[j] * c->units[j]);
    }
    for (int i = 0; i < c->m; i++)
        of_rows[i] = -c->weights[i] - ROW_RIDGE * compliance * c->row_units[i] * c->row_units[i];
    /* A perspective's arguments may be as small as exp(-50), which a ridge would swamp. */
    for (int k = 0; k < c->perspective_count; k++) {
        const int d = c->perspectives[k].d, curved = c->first_curvature + k;
        of_rows[d] = c->weights[d] > 0 ? -c->weights[d] : of_rows[d];
        of_rows[curved] = -c->weights[curved];
    }
    if (*c->is_factored && is_polyhedral(c) && are_same(c->ldl.order, c->diagonal, c->factored))
        return;
    co_ldl_factor(&c->ldl, c->diagonal);
    copy(c->ldl.order, c->diagonal, c->factored);
    *c->is_factored = true;
}

CO_VECTORISED void co_solve_step(const ConeSolver *c) {
    double *rows = c->dz;
    for (int j = 0; j < c->n; j++)
        c->du[j] = -c->imbalances[j];
    copy(c->m, c->misses, rows);
    for (int k = 0; k < c->perspective_count; k++) {
        const double d = c->misses[c->perspectives[k].d], w = c->misses[c->perspectives[k].w];
        rows[c->first_perspective + k] += c->tangents[k].d_slope * d + c->tangents[k].w_slope * w;
        rows[c->first_curvature + k] = w - c->tangents[k].ratio * d;
    }
    for (int k = 0; k < c->cone_count; k++)
        into_frame(c->heads[k + 1] - c->heads[k], c->frames + c->heads[k], rows + c->heads[k]);
    for (int i = 0; i < c->m; i++)
        rows[i] = -rows[i] - c->targets[i];
    clear(c->ldl.order - c->n - c->m, rows + c->m);
    co_ldl_solve(&c->ldl, c->solution);
    scale(c->m, -1, rows);
    for (int k = 0; k < c->perspective_count; k++) {
        c->ds[c->first_curvature + k] = rows[c->first_curvature + k];
        rows[c->first_curvature + k] = 0;
    }
}

void co_move_perspectives(const ConeSolver *c, double step) {
    for (int k = 0; k < c->perspective_count; k++) {
        const int e = c->first_perspective + k, d = c->perspectives[k].d, w = c->perspectives[k].w;
        const Tangent old = c->tangents[k];
        const double dw = c->misses[w] + row_times(row_of(&c->A, w), c->du);
        /* Dividing by a multiplier that is on its way to zero would make the slope overshoot. */
        const double z = c->s[e] > 0 ? larger(c->z[e], c->z[e] - step * c->dz[e]) : c->z[e];
        const double slope = old.w_slope + step * c->ds[c->first_curvature + k] / z;
        const Suggestions ratios = {(c->s[w] + step * dw) / c->s[d], c->z[e] > 0 ? slope : NAN};
        const double power = power_of(c, k);
        const double ratio =
            power == 0 ? next_log_ratio(old.ratio, ratios, is_inequality(c, d), c->s[e] > 0)
                       : next_power_ratio(power, old.ratio, ratios);
        c->s[w] = c->s[d] * ratio;
    }
}
