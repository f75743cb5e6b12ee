// Dense algebra on column-major blocks of double or complex double, by the gemm of SciPy's BLAS.
//
// Our own threads fill the cores, so BLAS must not start its own. Its thread count belongs to the
// whole process, so that is left alone: a product is instead cut into tiles so small that OpenBLAS
// keeps them on the calling thread. Tiny blocks take plain loops.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <type_traits>

namespace mub::cholesky {

using Complex = std::complex<double>;

inline double conjugate(double x) { return x; }
inline Complex conjugate(Complex x) { return std::conj(x); }
inline double times(double x, double y) { return x * y; }
inline Complex times(Complex x, Complex y) {  // the operator would test each product for NaN
    return {x.real() * y.real() - x.imag() * y.imag(), x.real() * y.imag() + x.imag() * y.real()};
}

// Four partial sums, so that an addition need not wait for the last.
template <class T>
T sum_of(const T* x, int count) {
    T sums[4] = {};
    for (; count >= 4; count -= 4, x += 4)
        for (int i = 0; i < 4; ++i) sums[i] += x[i];
    for (int i = 0; i < count; ++i) sums[0] += x[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// dgemm or zgemm, as scipy.linalg.cython_blas exports them.
using Gemm = void (*)(const char*, const char*, const int*, const int*, const int*, const void*, const void*,
                      const int*, const void*, const int*, const void*, void*, const int*);

template <class T>
struct View {
    T* data;
    int stride;

    T& operator()(int i, int j) const { return data[i + int64_t(j) * stride]; }
    View from(int i, int j) const { return {data + i + int64_t(j) * stride, stride}; }
};

enum Form { plain, left_adjoint, right_adjoint };  // of a product: AB, A'B or AB'

template <class T>
struct Dense {
    using B = View<T>;
    Gemm gemm;  // if it is null, all products take plain loops

    static constexpr bool real = std::is_same_v<T, double>;
    // In multiplications. OpenBLAS's gemm stays on one thread up to `unthreaded`.
    static constexpr int tiny = 128, unthreaded = real ? 262144 : 32768;
    static constexpr T zero = 0, one = 1, minus_one = -1;
    static int half(int size) { return size > 16 ? (size / 2 + 7) / 8 * 8 : size / 2; }

    // C -= the product of a and b, where C is m by n and the sums have k terms. If C is `fresh`, it
    // is taken for zero, and k must be positive.
    template <Form form>
    void subtract(int m, int n, int k, B a, B b, B C, bool fresh = false) const {
        if (gemm && double(m) * n * k > tiny) return subtract_by_tiles(form, m, n, k, a, b, C, fresh);
        for (int j = 0; j < n; ++j)
            for (int i = 0; i < m; ++i) {
                T sum = 0;
                for (int t = 0; t < k; ++t)
                    sum += times(form == left_adjoint ? conjugate(a(t, i)) : a(i, t),
                                 form == right_adjoint ? conjugate(b(j, t)) : b(t, j));
                C(i, j) = (fresh ? zero : C(i, j)) - sum;
            }
    }

    // A tile is long in the direction in which `a` is contiguous.
    void subtract_by_tiles(Form form, int m, int n, int k, B a, B b, B C, bool fresh) const {
        const bool left = form == left_adjoint, right = form == right_adjoint;
        int height = m, width = n, depth = k;
        if (double(m) * n * k > unthreaded) {
            height = std::min(m, left ? 32 : real ? 256 : 64), width = std::min(n, real ? 32 : 24);
            const int pieces = (k - 1) / (unthreaded / (height * width)) + 1;
            depth = (k - 1) / pieces + 1;
        }
        for (int i = 0; i < m; i += height)
            for (int t = 0; t < k; t += depth)
                for (int j = 0; j < n; j += width) {
                    const int h = std::min(height, m - i), w = std::min(width, n - j), d = std::min(depth, k - t);
                    gemm(left ? "C" : "N", right ? "C" : "N", &h, &w, &d, &minus_one, left ? &a(t, i) : &a(i, t),
                         &a.stride, right ? &b(j, t) : &b(t, j), &b.stride, fresh && !t ? &zero : &one, &C(i, j),
                         &C.stride);
                }
    }

    // C -= a (the first n rows of a)', for m >= n. What is left above C's diagonal has no meaning.
    void subtract_lower(int m, int n, int k, B a, B C) const {
        if (n <= 32) return subtract<right_adjoint>(m, n, k, a, a, C);
        const int h = half(n);
        subtract_lower(m, h, k, a, C);
        subtract_lower(m - h, n - h, k, a.from(h, 0), C.from(h, h));
    }

    // X becomes X inv(L)' if `adjoint`, and else X inv(L). X is m by n, and L is lower triangular.
    void divide(bool adjoint, int m, int n, B L, B X) const {
        if (n <= 4) {
            for (int step = 0; step < n; ++step) {
                const int j = adjoint ? step : n - 1 - step;
                for (int t = adjoint ? 0 : j + 1; t < (adjoint ? j : n); ++t) {
                    const T factor = adjoint ? conjugate(L(j, t)) : L(t, j);
                    for (int i = 0; i < m; ++i) X(i, j) -= times(X(i, t), factor);
                }
                const double reciprocal = 1 / std::real(L(j, j));
                for (int i = 0; i < m; ++i) X(i, j) *= reciprocal;
            }
        } else if (const int h = half(n); adjoint) {
            divide(true, m, h, L, X);
            subtract<right_adjoint>(m, n - h, h, X, L.from(h, 0), X.from(0, h));
            divide(true, m, n - h, L.from(h, h), X.from(0, h));
        } else {
            divide(false, m, n - h, L.from(h, h), X.from(0, h));
            subtract<plain>(m, h, n - h, X.from(0, h), L.from(h, 0), X);
            divide(false, m, h, L, X);
        }
    }

    // The m by n panel P becomes its columns of the Cholesky factor. Returns whether every pivot is
    // positive and finite. A Laplacian's panel has two `more` rows, with which its columns sum to
    // zero. Its pivots are taken from those sums, and its diagonal is ignored.
    bool factorise(int m, int n, B P, B more) const {
        if (n <= 4) {
            for (int j = 0; j < n; ++j) {
                for (int t = 0; t < j; ++t) {
                    const T factor = conjugate(P(j, t));
                    for (int i = j; i < m; ++i) P(i, j) -= times(P(i, t), factor);
                    for (int i = 0; i < 2 && more.data; ++i) more(i, j) -= times(more(i, t), factor);
                }
                if (more.data) P(j, j) = -(sum_of(&P(j, j) + 1, m - j - 1) + more(0, j) + more(1, j));
                const double pivot = std::real(P(j, j));
                if (!(pivot > 0 && pivot < INFINITY)) return false;
                const double root = std::sqrt(pivot), reciprocal = 1 / root;
                P(j, j) = root;
                for (int i = j + 1; i < m; ++i) P(i, j) *= reciprocal;
                for (int i = 0; i < 2 && more.data; ++i) more(i, j) *= reciprocal;
            }
            return true;
        }
        const int h = half(n);
        if (!factorise(m, h, P, more)) return false;
        subtract_lower(m - h, n - h, h, P.from(h, 0), P.from(h, h));
        if (more.data) subtract<right_adjoint>(2, n - h, h, more, P.from(h, 0), more.from(0, h));
        return factorise(m - h, n - h, P.from(h, h), more.data ? more.from(0, h) : more);
    }
};

}  // namespace mub::cholesky
