#include "dense.h"

#include "vectors.h"

enum { MOST_SWEEPS = 60, ROWS_AT_ONCE = 4 };

CO_VECTORISED void co_product(int m, int k, int n, const double *A, const double *B, double *out) {
    clear(m * n, out);
    for (int i = 0; i < m; i++)
        add_rows(k, n, 1.0, A + i * k, B, n, out + i * n);
}

/* The same digits as `dot` gives, but no sum has to wait for another. */
static inline void several_dots(int n, const double *rows, const double *x, double *out,
                                int stride) {
    double lanes[ROWS_AT_ONCE][LANES] = {{0}};
    const int whole = n - n % LANES;
    for (int i = 0; i < whole; i += LANES)
        for (int row = 0; row < ROWS_AT_ONCE; row++)
            for (int lane = 0; lane < LANES; lane++)
                lanes[row][lane] += rows[row * n + i + lane] * x[i + lane];
    for (int row = 0; row < ROWS_AT_ONCE; row++)
        out[row * stride] =
            add_lanes(lanes[row]) + dot(n % LANES, rows + row * n + whole, x + whole);
}

CO_VECTORISED void co_dots(int m, int k, int n, const double *A, const double *B, double *out) {
    int i = 0;
    for (; i + ROWS_AT_ONCE <= m; i += ROWS_AT_ONCE)
        for (int j = 0; j < n; j++)
            several_dots(k, A + i * k, B + j * k, out + i * n + j, n);
    for (; i < m; i++)
        for (int j = 0; j < n; j++)
            out[i * n + j] = dot(k, A + i * k, B + j * k);
}

CO_VECTORISED bool co_cholesky(int n, double *H) {
    for (int i = 0; i < n; i++) {
        /* The part of this row before the diagonal holds the column above it for a moment. */
        double *row = H + i * n;
        for (int j = 0; j < i; j++)
            row[j] = H[j * n + i];
        add_rows(i, n - i, -1.0, row, H + i, n, row + i);
        clear(i, row);
        if (!(row[i] > 0 && row[i] <= DBL_MAX))
            return false;
        scale(n - i, 1 / sqrt(row[i]), row + i);
    }
    return true;
}

CO_VECTORISED void co_invert_triangle(int n, const double *R, double *inverse) {
    clear(n * n, inverse);
    for (int i = n - 1; i >= 0; i--) {
        double *row = inverse + i * n;
        const double reciprocal = 1 / R[i * n + i];
        for (int j = i + 1; j < n; j += 4) {
            const int count = n - j < 4 ? n - j : 4;
            add_rows(count, n - j, -reciprocal, R + i * n + j, inverse + j * n + j, n, row + j);
        }
        row[i] = reciprocal;
    }
}

/* Householder reflections leave a tridiagonal matrix with the same eigenvalues. H is spoiled. */
static void tridiagonalise(int n, double *H, double *diagonal, double *beside, double *image) {
    for (int i = 0; i < n; i++) {
        const int rest = n - i - 1;
        double *normal = H + i * n + i + 1;
        const double length = norm(rest, normal);
        diagonal[i] = H[i * n + i];
        beside[i] = length;
        if (rest < 2 || length < DBL_EPSILON * DBL_EPSILON)
            continue;
        normal[0] += copysign(length, normal[0]);
        scale(rest, 1 / sqrt(length * fabs(normal[0])), normal);
        double *block = normal + n;
        for (int j = 0; j < rest; j++)
            image[j] = dot(rest, block + j * n, normal);
        add_scaled(rest, -dot(rest, image, normal) / 2, normal, image);
        for (int j = 0; j < rest; j++)
            for (int k = 0; k < rest; k++)
                block[j * n + k] -= normal[j] * image[k] + image[j] * normal[k];
    }
}

/* One implicit QR sweep with Wilkinson's shift, on entries `first` to `last`. */
static void sweep(int first, int last, double *diagonal, double *beside) {
    const double half = (diagonal[last - 1] - diagonal[last]) / 2;
    const double square = beside[last - 1] * beside[last - 1];
    const double shift =
        diagonal[last] - square / (half + copysign(sqrt(half * half + square), half));
    double along = diagonal[first] - shift, bulge = beside[first];
    for (int i = first; i < last; i++) {
        const double length = sqrt(along * along + bulge * bulge);
        const double c = length > 0 ? along / length : 1, s = length > 0 ? bulge / length : 0;
        const double turned = s * (diagonal[i + 1] - diagonal[i]) + 2 * c * beside[i];
        if (i > first)
            beside[i - 1] = length;
        diagonal[i] += s * turned;
        diagonal[i + 1] -= s * turned;
        along = beside[i] = c * turned - beside[i];
        if (i + 1 < last) {
            bulge = s * beside[i + 1];
            beside[i + 1] *= c;
        }
    }
}

bool co_eigenvalues(int n, const double *H, double *values, double *work) {
    double *beside = work + n * n;
    const double unit = larger(largest_size(n * n, H), DBL_MIN);
    if (!are_finite(n * n, H))
        return false;
    copy(n * n, H, work);
    scale(n * n, 1 / unit, work);
    tridiagonalise(n, work, values, beside, beside + n);
    for (int last = n - 1, sweeps = 0; last > 0;) {
        int first = last;
        while (first > 0 && fabs(beside[first - 1]) > DBL_EPSILON / 2)
            first--;
        if (first == last)
            last--;
        else if (sweeps++ < MOST_SWEEPS * n)
            sweep(first, last, values, beside);
        else
            return false;
    }
    scale(n, unit, values);
    return true;
}

static void sift_down(int n, double *heap, int parent) {
    const double value = heap[parent];
    for (int child = 2 * parent + 1; child < n; parent = child, child = 2 * child + 1) {
        child += child + 1 < n && heap[child] < heap[child + 1];
        if (!(value < heap[child]))
            break;
        heap[parent] = heap[child];
    }
    heap[parent] = value;
}

/* Heapsort, since the C library's sort may allocate. */
void co_sort(int n, double *x) {
    for (int parent = n / 2 - 1; parent >= 0; parent--)
        sift_down(n, x, parent);
    while (n-- > 1) {
        const double top = x[0];
        x[0] = x[n];
        x[n] = top;
        sift_down(n, x, 0);
    }
}
