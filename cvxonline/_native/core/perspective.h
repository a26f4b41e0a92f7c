/* An exponential or a power cone, as e >= d f(w / d). f is -log for a power of 0, or |.|^power.
 *
 * The kernel keeps a ratio of its own, at which it takes f's tangent, and which tends to w / d. */
#ifndef CO_PERSPECTIVE_H
#define CO_PERSPECTIVE_H

#include "vectors.h"

/* f at a ratio, the slopes of e - d f in d and in w, and f'' / d. */
typedef struct {
    double ratio, f, d_slope, w_slope, curvature;
} Tangent;

/* It is NaN outside the domain. */
static inline Tangent tangent_at(double power, double d, double w) {
    const double ratio = d > 0 ? w / d : NAN;
    double f, slope, bend;
    if (power == 0) {
        f = -log(ratio);
        slope = -1 / ratio;
        bend = slope * slope;
    } else {
        const double least = pow(larger(1e-100, fabs(ratio)), power - 2);
        f = least * ratio * ratio;
        slope = power * least * ratio;
        bend = power * (power - 1) * least;
    }
    return (Tangent){ratio, f, ratio * slope - f, -slope, bend / d};
}

/* After a step, the primal variables suggest a ratio, and the multipliers a slope in w, or NaN. */
typedef struct {
    double primal, w_slope;
} Suggestions;

/* The tangent overshoots in one of the two, so return the ratio that is the nearer to the old. */
static inline double next_power_ratio(double power, double old, Suggestions next) {
    const double dual = copysign(pow(fabs(next.w_slope) / power, 1 / (power - 1)), -next.w_slope);
    return fabs(dual - old) < fabs(next.primal - old) ? dual : next.primal;
}

/* Where d moves, as in an entropy, it is the logarithm of the ratio that is nearly linear. Else the
 * multipliers are followed strictly inside the cone, and both suggestions on its boundary. */
static inline double next_log_ratio(double old, Suggestions next, bool d_moves, bool is_inside) {
    const double most_change = 5, dual = 1 / next.w_slope;
    if (d_moves && !isnan(next.w_slope))
        return old * exp(smaller(larger(1 - next.w_slope * old, -most_change), most_change));
    const bool has_primal = next.primal > 0, has_dual = dual > 0 && dual < INFINITY;
    if (has_primal && has_dual)
        return is_inside ? dual : sqrt(next.primal * dual);
    return has_primal ? next.primal : has_dual ? dual : old;
}

#endif
