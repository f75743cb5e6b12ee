// Column sums of row-major (n, k) blocks, in double precision, fused with the updates that precede
// them. Each block of threads leaves one row of `partial`, and `sum_partials` adds the rows. There
// are no atomics and the grid depends on (n, k) alone, so a sum repeats bit for bit. A thread
// adds its own terms with compensation, so the error does not grow with n.
//
// The dots move 2nks bytes, and the two passes of a Lanczos step 4nks and 3nks.
#include "cuda/threads.cuh"

namespace mub {

using Value = MUB_TYPE;

// Re and Im of conj(x) y.
MUB_FN double real_dot(double x, double y) { return x * y; }
MUB_FN double imag_dot(double, double) { return 0; }
template <class Real>
MUB_FN double real_dot(Complex<Real> x, Complex<Real> y) {
    return double(x.re) * y.re + double(x.im) * y.im;
}
template <class Real>
MUB_FN double imag_dot(Complex<Real> x, Complex<Real> y) {
    return double(x.re) * y.im - double(x.im) * y.re;
}

// a x + c y, rounded once.
template <class Real>
MUB_FN Real combine(double a, Real x, double c, Real y) {
    return Real(a * x + c * y);
}
template <class Real>
MUB_FN Complex<Real> combine(double a, Complex<Real> x, double c, Complex<Real> y) {
    return {combine(a, x.re, c, y.re), combine(a, x.im, c, y.im)};
}

template <class Real>
MUB_FN constexpr int parts_of(const Real*) { return 1; }
template <class Real>
MUB_FN constexpr int parts_of(const Complex<Real>*) { return 2; }

// Loops run over tiles, not columns: threads past column k must still reach the barriers.

// conj(x) y. A complex sum takes two neighbouring columns of `partial`.
extern "C" __global__ void column_dots(const Value* X, const Value* Y, i64 n, i64 k,
                                       double* partial) {
    const int parts = parts_of(X);
    for (i64 tile = first_tile(); tile < k; tile += column_stride()) {
        const i64 j = tile + threadIdx.x;
        double re = 0, im = 0, re_excess = 0, im_excess = 0;
        if (j < k) {
            for (i64 row = first_row(); row < n; row += row_stride()) {
                const Value x = X[row * k + j], y = Y[row * k + j];
                add_compensated<double>(re, re_excess, real_dot(x, y));
                if (parts == 2) add_compensated<double>(im, im_excess, imag_dot(x, y));
            }
        }
        store_partial(re, j < k, partial, parts * k, parts * j);
        if (parts == 2) store_partial(im, j < k, partial, 2 * k, 2 * j + 1);
    }
}

// p <- a w + c p, where w = Av; sums Re conj(v) p.
extern "C" __global__ void recurrence_step(const Value* V, const Value* W, Value* P,
                                           const double* a, const double* c, i64 n, i64 k,
                                           double* partial) {
    for (i64 tile = first_tile(); tile < k; tile += column_stride()) {
        const i64 j = tile + threadIdx.x;
        double sum = 0, excess = 0;
        if (j < k) {
            const double a_j = a[j], c_j = c[j];
            for (i64 row = first_row(); row < n; row += row_stride()) {
                const i64 at = row * k + j;
                const Value v = V[at], p = combine(a_j, W[at], c_j, P[at]);
                P[at] = p;
                add_compensated<double>(sum, excess, real_dot(v, p));
            }
        }
        store_partial(sum, j < k, partial, k, j);
    }
}

// p <- p + b v; sums |p|^2.
extern "C" __global__ void recurrence_update(const Value* V, Value* P, const double* b, i64 n,
                                             i64 k, double* partial) {
    for (i64 tile = first_tile(); tile < k; tile += column_stride()) {
        const i64 j = tile + threadIdx.x;
        double sum = 0, excess = 0;
        if (j < k) {
            const double b_j = b[j];
            for (i64 row = first_row(); row < n; row += row_stride()) {
                const Value p = combine(b_j, V[row * k + j], 1, P[row * k + j]);
                P[row * k + j] = p;
                add_compensated<double>(sum, excess, real_dot(p, p));
            }
        }
        store_partial(sum, j < k, partial, k, j);
    }
}

// finish(j, the sum of column j of `partial`). These kernels are launched with gridDim.x = 1.
template <class Finish>
MUB_FN void finish_sums(const double* partial, i64 n, i64 k, Finish finish) {
    for (i64 tile = first_tile(); tile < k; tile += column_stride()) {
        const i64 j = tile + threadIdx.x;
        double sum = 0, excess = 0;
        if (j < k) {
            for (i64 row = first_row(); row < n; row += row_stride())
                add_compensated<double>(sum, excess, partial[row * k + j]);
        }
        sum = sum_down_tile(sum);
        if (j < k && threadIdx.y == 0) finish(j, sum);
    }
}

extern "C" __global__ void sum_partials(const double* partial, i64 n, i64 k, double* sums) {
    finish_sums(partial, n, k, [&](i64 j, double sum) { sums[j] = sum; });
}

// The scalars of a Lanczos step, as in mubtrace_gpu/_backends/recurrence.py.

extern "C" __global__ void finish_alpha(const double* partial, i64 n, i64 k, double length,
                                        const double* inverse, double* alpha, double* b) {
    finish_sums(partial, n, k, [&](i64 j, double sum) {
        alpha[j] = sum * inverse[j] / (length * length);
        b[j] = -alpha[j] * inverse[j];
    });
}

extern "C" __global__ void finish_beta(const double* partial, i64 n, i64 k, double length,
                                       double scale, double least_beta, double* inverse,
                                       double* beta, double* a, double* c) {
    finish_sums(partial, n, k, [&](i64 j, double sum) {
        const double norm = sqrt(sum) / length, alive = norm > least_beta;
        beta[j] = norm * alive;
        c[j] = -beta[j] * inverse[j];
        inverse[j] = alive / (beta[j] + 1e-300);
        a[j] = inverse[j] / scale;
    });
}

}  // namespace mub
