/* The units of the variables and of the rows, and the typical sizes of an iterate in them. */
#include "cone_solver.h"
#include "dense.h"

enum { SAMPLES = 15, SWEEPS = 10 };
/* The units are fitted again when a column's entries have grown or shrunk by this factor. */
static const double MOST_CHANGE = 100;
/* A size below this share of the largest is taken to be rounding. */
static const double NEGLIGIBLE = 1e-12;
/* As in _solvers/extent.py, which explains them. */
static const double PER_OFFSET = 10, PER_DISTANCE = 1e7, LEAST_PART = 1e-10, PER_LENGTH = 1e2;
/* A learned size stays until it is off by this factor, so that the factors can be kept. */
static const double MOST_DRIFT = 4;
/* Curvature sets the compliance, unless it is this many times too slight to matter. */
static const double SLIGHT = 1e3;
/* The learned force lies between a share of what curvature exerts and a multiple of the slope. */
static const double LEAST_FORCE = 1e-2, MOST_FORCE_SHARE = 10;

static inline bool is_within_factor(double a, double b, double factor) {
    return a < factor * b && b < factor * a;
}

static void find_curvatures(const ConeSolver *c) {
    clear(c->n, c->curvatures);
    for (int j = 0; j < c->n; j++)
        for (int k = c->P.starts[j]; k < c->P.starts[j + 1]; k++)
            if (c->P.columns[k] == j)
                c->curvatures[j] = larger(c->P.values[k], 0);
}

/* Add what some rows that share a unit say of their columns' roots: each entry should be average.
 */
static void weigh_rows(const ConeSolver *c, int first, int last, double *sums, double *counts) {
    const int start = c->A.starts[first], end = c->A.starts[last];
    const double *roots = c->units;
    double total = 0, known = 0;
    if (end - start < 2) /* a bound can be scaled to suit any unit */
        return;
    for (int k = start; k < end; k++) {
        const double entry = sqrt(fabs(c->A.values[k])) * roots[c->A.columns[k]];
        total += entry;
        known += entry > 0;
    }
    for (int k = start; k < end && total > 0; k++) {
        sums[c->A.columns[k]] += sqrt(fabs(c->A.values[k])) * known / total;
        counts[c->A.columns[k]] += c->A.values[k] != 0;
    }
}

/* The averages are of square roots, in which an entry that is only noise counts for little.
 * Curvature counts as one entry. A root of zero is one that no row has reached yet. */
static void fit_once(const ConeSolver *c) {
    double *roots = c->units, *sums = c->imbalances, *counts = c->forces;
    for (int j = 0; j < c->n; j++) {
        sums[j] = sqrt(sqrt(c->curvatures[j]));
        counts[j] = sums[j] > 0;
    }
    for (int i = 0; i < c->free_end; i++)
        weigh_rows(c, i, i + 1, sums, counts);
    for (int k = 0; k < c->cone_count; k++)
        weigh_rows(c, c->heads[k], c->heads[k + 1], sums, counts);
    for (int j = 0; j < c->n; j++)
        roots[j] = counts[j] > 0 ? counts[j] / sums[j] : roots[j];
}

/* The slope of a perspective in its w, at u. It is 1 where u gives none. */
static double slope_in_w(const ConeSolver *c, int k) {
    const int d = c->perspectives[k].d, w = c->perspectives[k].w;
    const double d_value = row_times(row_of(&c->A, d), c->u) - c->b[d];
    const double w_value = row_times(row_of(&c->A, w), c->u) - c->b[w];
    const double slope = fabs(tangent_at(power_of(c, k), d_value, w_value).w_slope);
    return w_value > 0 && slope > 0 && slope < INFINITY ? slope : 1;
}

/* Where nothing else is known, a perspective's rows take the units that its tangent gives them. */
static void reach_across_perspectives(const ConeSolver *c) {
    double *roots = c->units;
    for (int k = 0; k < c->perspective_count; k++) {
        const int32_t *starts = c->blocks.starts + 3 * k, *columns = c->blocks.columns;
        const double slope = slope_in_w(c, k);
        double largest = 0;
        for (int is_setting = 0; is_setting < 2; is_setting++)
            for (int at = starts[0]; at < starts[3]; at++) {
                const double entry =
                    sqrt(fabs(c->blocks.values[at]) * (at < starts[2] ? 1 : slope));
                if (is_setting && roots[columns[at]] == 0 && entry > 0)
                    roots[columns[at]] = largest / entry;
                largest = larger(entry * roots[columns[at]], largest);
            }
    }
}

/* Give the columns that were never reached an average root. Returns whether there were any. */
static bool fill_roots(const ConeSolver *c) {
    double *roots = c->units, logs = 0, known = 0;
    for (int j = 0; j < c->n; j++) {
        logs += roots[j] > 0 ? ilogb(roots[j]) : 0;
        known += roots[j] > 0;
    }
    const double average = exp2(logs / larger(known, 1));
    for (int j = 0; j < c->n; j++)
        roots[j] = roots[j] > 0 ? roots[j] : average;
    return known < c->n;
}

/* The sum of each column's entries in its unit, without its bounds. */
static void find_column_sums(const ConeSolver *c, double *sums) {
    clear(c->n, sums);
    for (int i = 0; i < c->m; i++) {
        const Row row = row_of(&c->A, i);
        for (int k = 0; k < row.count && (row.count > 1 || i >= c->first_perspective); k++)
            sums[row.columns[k]] += fabs(row.values[k]);
    }
    for (int j = 0; j < c->n; j++)
        sums[j] *= c->units[j];
}

/* As in `from_data` of _solvers/scaling.py, the costs give the start. */
void co_fit_units(const ConeSolver *c) {
    const int32_t *parts = c->machine->plan + c->plan->parts;
    double *roots = c->units, *of_parts = c->diagonal;
    find_curvatures(c);
    clear(c->n, of_parts);
    for (int j = 0; j < c->n; j++)
        of_parts[parts[j]] += c->curvatures[j];
    for (int j = 0; j < c->n; j++) {
        const double cost = of_parts[parts[j]] > 0 ? sqrt(c->curvatures[j]) : fabs(c->q[j]);
        roots[j] = cost > 0 ? 1 / sqrt(cost) : 0;
    }
    for (int round = 0; round < 2 * SWEEPS; round++) {
        if (round >= SWEEPS)
            reach_across_perspectives(c);
        fit_once(c);
    }
    const bool was_unreached = fill_roots(c);
    for (int round = 0; round < SWEEPS && was_unreached; round++)
        fit_once(c);
    for (int j = 0; j < c->n; j++)
        c->units[j] = roots[j] * roots[j];
    co_correct_linear_parts(c, of_parts);
    find_column_sums(c, c->fitted);
}

bool co_units_fit(const ConeSolver *c) {
    double *sums = c->forces;
    bool fits = are_within(c->n, c->units, DBL_MIN, DBL_MAX);
    find_column_sums(c, sums);
    for (int j = 0; j < c->n; j++)
        fits &= sums[j] == 0 || is_within_factor(sums[j], c->fitted[j], MOST_CHANGE);
    return fits;
}

void co_derive_units(const ConeSolver *c) {
    find_curvatures(c);
    for (int i = 0; i < c->m; i++) {
        double sum = 0;
        for (int k = c->A.starts[i]; k < c->A.starts[i + 1]; k++) {
            const double entry = c->A.values[k] * c->units[c->A.columns[k]];
            sum += entry * entry;
        }
        c->row_units[i] = sqrt(sum);
    }
    for (int k = 0; k < c->perspective_count; k++) {
        const int e = c->first_perspective + k, d = c->perspectives[k].d, w = c->perspectives[k].w;
        const double others = c->row_units[c->first_curvature + k] =
            larger(c->row_units[d], c->row_units[w]);
        c->row_units[e] = c->row_units[e] > 0 ? c->row_units[e] : others;
    }
    for (int k = 0; k < c->cone_count; k++) {
        double *units = c->row_units + c->heads[k];
        const int size = c->heads[k + 1] - c->heads[k];
        const double longest = largest_size(size, units);
        for (int i = 0; i < size; i++)
            units[i] = longest;
    }
    for (int i = 0; i < c->m; i++) {
        c->per_row_unit[i] = c->row_units[i] > 0 ? 1 / c->row_units[i] : 0;
        c->row_units[i] = c->row_units[i] > 0 ? c->row_units[i] : 1;
    }
}

/* The median of a sample of the values above a floor, or 0 if there are none. */
static inline double typical(int count, const double *values, double floor, double *least) {
    double sample[SAMPLES];
    int found = 0;
    for (int part = 0, i = 0; part < SAMPLES; part++) {
        const int end = (int)((int64_t)count * (part + 1) / SAMPLES);
        for (; i < end && !(values[i] > floor && values[i] < INFINITY); i++)
            continue;
        if (i < end)
            sample[found++] = values[i];
        i = end;
    }
    co_sort(found, sample);
    *least = found ? sample[0] : 0;
    return found ? sample[found / 2] : 0;
}

CO_VECTORISED double co_extent(const ConeSolver *c, const double *u) {
    double *sizes = c->diagonal;
    for (int j = 0; j < c->n; j++)
        sizes[j] = u[j] / c->units[j];
    return largest_size(c->n, sizes);
}

CO_VECTORISED bool co_is_far_out(const ConeSolver *c, double most) {
    double longest = 0;
    for (int i = 0; i < c->m; i++) {
        const double side = fabs(c->b[i]);
        longest = larger(side < INFINITY ? side * c->per_row_unit[i] : 0, longest);
    }
    for (int j = 0; j < c->n; j++)
        if (c->curvatures[j] > 0)
            longest = larger(fabs(c->q[j]) / (c->curvatures[j] * c->units[j]), longest);
    return longest > 0 && co_extent(c, c->u) > most * longest;
}

/* The search ends at a length that is enough. */
static inline double longest_length(const ConeSolver *c, bool is_curved, double enough) {
    const Span *variables = (const Span *)(c->machine->plan + c->plan->variables.first);
    const int32_t *ties = c->machine->plan + c->plan->ties;
    const double *costs = is_curved ? c->curvatures : c->q;
    double found = 0;
    for (int i = c->inequalities_end; i < c->m && found < enough; i++)
        found = larger(fabs(c->s[i]) * c->per_row_unit[i], found);
    for (int v = 0; v < c->plan->variables.count; v++) {
        const int end = variables[v].start + variables[v].size;
        for (int j = variables[v].start, last = -1; j < end && found < enough; j++)
            if (costs[j] != 0 || ties[j] != j) {
                const double step = last < 0 ? 0 : c->u[j] - c->u[last];
                const double pull = c->curvatures[j] > 0 ? c->gradient[j] / c->curvatures[j] : 0;
                found = larger(larger(fabs(step), fabs(pull)) / c->units[j], found);
                last = j;
            }
    }
    return found;
}

static inline double admitted_by(double offset, double distance) {
    return offset == 0 ? INFINITY
                       : larger(PER_OFFSET * fabs(offset), PER_DISTANCE * fabs(distance));
}

/* The least size that a side or a free minimum admits, up to the extent. */
static inline double least_admitted(const ConeSolver *c, double extent) {
    const int32_t *ties = c->machine->plan + c->plan->ties;
    double *tied = c->diagonal, least = extent;
    clear(c->n, tied);
    for (int j = 0; j < c->n; j++)
        tied[ties[j]] = larger(PER_OFFSET * fabs(c->u[j]) / c->units[j], tied[ties[j]]);
    for (int j = 0; j < c->n; j++)
        if (c->curvatures[j] > 0) {
            const double own =
                admitted_by(c->q[j], c->gradient[j]) / (c->curvatures[j] * c->units[j]);
            least = smaller(larger(own, tied[ties[j]]), least);
        }
    for (int i = 0; i < c->m; i++)
        if (c->per_row_unit[i] > 0) {
            double size = admitted_by(c->b[i], c->values[i]) * c->per_row_unit[i];
            for (int k = c->A.starts[i]; k < c->A.starts[i + 1] && size < least; k++)
                size = larger(tied[ties[c->A.columns[k]]], size);
            least = smaller(size, least);
        }
    return least;
}

/* _solvers/extent.py has the reasons. Here idle cones count too, as their drift is limited. */
static inline double finest_extent(const ConeSolver *c, double extent, bool is_curved) {
    const double least = PER_LENGTH * longest_length(c, is_curved, extent / PER_LENGTH);
    if (least >= extent)
        return extent;
    return larger(least_admitted(c, extent), larger(least, LEAST_PART * extent));
}

CO_VECTORISED Sizes co_sizes(const ConeSolver *c) {
    const int n = c->n, m = c->m;
    double *sizes = c->diagonal;
    Sizes found;
    found.extent = co_extent(c, c->u);
    for (int j = 0; j < n; j++)
        sizes[j] = c->curvatures[j] * c->units[j] * c->units[j];
    found.curvature = largest_size(n, sizes);
    for (int j = 0; j < n; j++)
        sizes[j] = c->gradient[j] * c->units[j];
    found.steepest = largest_size(n, sizes);
    found.finest = finest_extent(c, found.extent, found.curvature > 0);

    /* Of a slack and its multiplier only the larger counts. A cone may have both. */
    const double ratio = c->learned->length / c->learned->force;
    for (int i = 0; i < m; i++) {
        const double s = fabs(c->s[i]) * c->per_row_unit[i], z = fabs(c->y[i]) * c->row_units[i];
        sizes[i] = s > ratio * z || i >= c->free_end || i < c->equalities ? s : 0;
    }
    for (int k = 0; k < c->perspective_count; k++) {
        const int e = c->first_perspective + k;
        sizes[e] = fabs(c->tangents[k].w_slope * c->s[c->perspectives[k].w]) * c->per_row_unit[e];
    }
    const double distance = found.distance =
        typical(m, sizes, NEGLIGIBLE * found.finest, &found.least_force);
    found.length = distance > 0 ? smaller(distance, found.finest) : found.finest;
    for (int i = 0; i < m; i++) {
        const double s = fabs(c->s[i]) * c->per_row_unit[i], z = fabs(c->z[i]) * c->row_units[i];
        sizes[i] = (s <= ratio * z || i >= c->free_end) && c->per_row_unit[i] > 0 ? z : 0;
    }
    found.force = typical(m, sizes, NEGLIGIBLE * found.steepest, &found.least_force);
    return found;
}

static void follow(double *learned, double found) {
    if (found > 0 && found < INFINITY && !is_within_factor(found, *learned, MOST_DRIFT))
        *learned = found;
}

void co_learn_sizes(const ConeSolver *c, Sizes sizes) {
    Learned *learned = c->learned;
    /* Near the end of the path, rows with tiny slacks still have small multipliers. */
    const double mu = co_mean_gap(c);
    const bool is_near = mu > 0 && mu < NEAR * learned->length * learned->force;
    if (is_near && sizes.force > 0)
        sizes.force = larger(sizes.force, learned->force);
    /* If such a slack were typical, ever smaller ones would count. So the end must stay near. */
    if (is_near && is_polyhedral(c))
        sizes.length = larger(sizes.length, mu / (NEAR * learned->force));
    follow(&learned->length, sizes.length);
    const double force =
        sizes.force > 0 ? smaller(sizes.force, MOST_FORCE_SHARE * sizes.steepest) : sizes.steepest;
    follow(&learned->force, larger(force, LEAST_FORCE * learned->length * sizes.curvature));
    const double ratio = learned->length / learned->force;
    follow(&learned->compliance,
           sizes.curvature > 0 ? smaller(1 / sizes.curvature, SLIGHT * ratio) : ratio);
}
