/* One second-order cone, x[0] >= |x[1:]|, of 3 or more entries.
 *
 * Its *frame* is a unit axis in x[1:]. In it, a point is its parts along the cone's two edges over
 * that axis, and then the part across it. With three entries that is one number. With more it is a
 * vector, and x[1] is a spare entry that is zero outside the frame. */
#ifndef CO_SECOND_ORDER_H
#define CO_SECOND_ORDER_H

#include "vectors.h"

static const double HALF_ROOT = 0.70710678118654752440;

/* `dot` would spend longer on its lanes than on most cones. */
static inline double cone_dot(int size, const double *a, const double *b) {
    if (size >= 2 * LANES)
        return dot(size, a, b);
    double sum = 0;
    for (int i = 0; i < size; i++)
        sum += a[i] * b[i];
    return sum;
}

static inline double radius_of(int size, const double *x) {
    return sqrt(cone_dot(size - 1, x + 1, x + 1));
}

/* x[0] y[0] - x[1:]' y[1:] */
static inline double lorentz(int size, const double *x, const double *y) {
    return x[0] * y[0] - cone_dot(size - 1, x + 1, y + 1);
}

/* Make axis[1:] a unit vector, and return the length that it had. */
static inline double normalise(int size, double *axis) {
    const double radius = radius_of(size, axis);
    if (radius > 0)
        scale(size - 1, 1 / radius, axis + 1);
    else
        axis[2] = 1;
    return radius;
}

/* Between the parts along the edges, and the height and the part along the axis. */
static inline void turn(double *x) {
    const double first = x[0], second = x[1];
    x[0] = HALF_ROOT * (first + second);
    x[1] = HALF_ROOT * (first - second);
}

static inline void into_frame(int size, const double *axis, double *x) {
    const double along = cone_dot(size - 1, axis + 1, x + 1);
    if (size == 3)
        x[2] = axis[1] * x[2] - axis[2] * x[1];
    else
        add_scaled(size - 2, -along, axis + 2, x + 2);
    x[1] = along;
    turn(x);
}

static inline void out_of_frame(int size, const double *axis, double *x) {
    turn(x);
    const double along = x[1], across = x[2];
    if (size == 3) {
        x[1] = axis[1] * along - axis[2] * across;
        x[2] = axis[2] * along + axis[1] * across;
    } else {
        x[1] = 0;
        add_scaled(size - 2, along, axis + 2, x + 2);
    }
}

/* Write the point that has these eigenvalues on the two edges. */
static inline void from_eigenvalues(int size, const double *axis, double first, double second,
                                    double *x) {
    x[0] = (first + second) / 2;
    for (int i = 1; i < size; i++)
        x[i] = (first - second) / 2 * axis[i];
}

/* The scaling of Nesterov and Todd: a frame, and a diagonal R in it with R z = s / R. Write that
 * point, turned, as the centre. It is NaN unless s and z are inside the cone. */
static inline void scale_cone(int size, const double *s, const double *z, double *axis,
                              double *roots, double *centre) {
    const double s_radius = radius_of(size, s), z_radius = radius_of(size, z);
    const double s_size = sqrt((s[0] - s_radius) * (s[0] + s_radius));
    const double z_size = sqrt((z[0] - z_radius) * (z[0] + z_radius));
    const double per_s = 1 / s_size, per_z = 1 / z_size;
    const double shrink = 1 / sqrt(2 + 2 * cone_dot(size, s, z) * per_s * per_z);
    for (int i = 1; i < size; i++)
        axis[i] = (s[i] * per_s - z[i] * per_z) * shrink;
    const double radius = normalise(size, axis), root = sqrt(s_size * per_z);
    const double stretch = sqrt(1 + radius * radius) + radius;
    for (int i = 0; i < size; i++) {
        roots[i] = root;
        centre[i] = root * z[i];
    }
    roots[0] *= stretch;
    roots[1] /= stretch;
    into_frame(size, axis, centre);
    /* Each edge's part comes from whichever of s and z is the larger on it. */
    centre[0] = HALF_ROOT * (s[0] + cone_dot(size - 1, axis + 1, s + 1)) / roots[0];
    centre[1] /= stretch;
    turn(centre);
}

/* One over the longest step from x along d that stays in the cone. */
static inline double steepness(int size, const double *x, const double *d) {
    const double xx = lorentz(size, x, x), xd = lorentz(size, x, d), dd = lorentz(size, d, d);
    return (sqrt(larger(xd * xd - xx * dd, 0)) - xd) / xx;
}

/* Write the t with x o t = a o b - mu e, where o is the cone's Jordan product. */
static inline void divide_product(int size, const double *x, const double *a, const double *b,
                                  double mu, double *t) {
    t[0] = cone_dot(size, a, b) - mu;
    for (int i = 1; i < size; i++)
        t[i] = a[0] * b[i] + b[0] * a[i];
    const double height = lorentz(size, x, t) / lorentz(size, x, x), per_x = 1 / x[0];
    t[0] = height;
    for (int i = 1; i < size; i++)
        t[i] = (t[i] - height * x[i]) * per_x;
}

#endif
