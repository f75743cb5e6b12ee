// Dense algebra on column-major blocks of double or complex double, by SciPy's BLAS and LAPACK.
//
// Tiny blocks take plain loops. When our own threads fill the cores, BLAS must not start its own.
// Its thread count belongs to the whole process, so that is left alone: the work is instead cut
// into products so small that OpenBLAS keeps them on the calling thread.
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

// The routines of scipy.linalg.cython_blas and cython_lapack for one type. herk is syrk if it is real.
struct Routines {
    using Flag = const char*;
    using Int = const int*;
    using Given = const void*;
    void (*gemm)(Flag, Flag, Int, Int, Int, Given, Given, Int, Given, Int, Given, void*, Int);
    void (*herk)(Flag, Flag, Int, Int, Given, Given, Int, Given, void*, Int);
    void (*trsm)(Flag, Flag, Flag, Flag, Int, Int, Given, Given, Int, void*, Int);
    void (*potrf)(Flag, Int, void*, Int, int*);
};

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
    const Routines& blas;
    bool threaded;  // whether BLAS may use its threads

    static constexpr bool real = std::is_same_v<T, double>;
    // In multiplications. OpenBLAS's gemm stays on one thread up to `unthreaded`.
    static constexpr double tiny = 128, unthreaded = real ? 262144 : 32768;
    static constexpr T one = 1, minus_one = -1;
    static int half(int size) { return size > 16 ? (size / 2 + 7) / 8 * 8 : size / 2; }

    // C -= the product of a and b, where C is m by n and the sums have k terms.
    template <Form form>
    void subtract(int m, int n, int k, B a, B b, B C) const {
        if (double(m) * n * k > tiny) return subtract_by_blas(form, m, n, k, a, b, C);
        for (int j = 0; j < n; ++j)
            for (int i = 0; i < m; ++i) {
                T sum = 0;
                for (int t = 0; t < k; ++t)
                    sum += times(form == left_adjoint ? conjugate(a(t, i)) : a(i, t),
                                 form == right_adjoint ? conjugate(b(j, t)) : b(t, j));
                C(i, j) -= sum;
            }
    }

    void subtract_by_blas(Form form, int m, int n, int k, B a, B b, B C) const {
        const bool left = form == left_adjoint, right = form == right_adjoint;
        if (threaded || double(m) * n * k <= unthreaded)
            return blas.gemm(left ? "C" : "N", right ? "C" : "N", &m, &n, &k, &minus_one, a.data, &a.stride,
                             b.data, &b.stride, &one, C.data, &C.stride);
        const int longest = std::max({m, n, k}), h = half(longest);
        if (longest == n) {
            subtract_by_blas(form, m, h, k, a, b, C);
            subtract_by_blas(form, m, n - h, k, a, right ? b.from(h, 0) : b.from(0, h), C.from(0, h));
        } else if (longest == m) {
            subtract_by_blas(form, h, n, k, a, b, C);
            subtract_by_blas(form, m - h, n, k, left ? a.from(0, h) : a.from(h, 0), b, C.from(h, 0));
        } else {
            subtract_by_blas(form, m, n, h, a, b, C);
            subtract_by_blas(form, m, n, k - h, left ? a.from(h, 0) : a.from(0, h),
                             right ? b.from(0, h) : b.from(h, 0), C);
        }
    }

    // C -= a (the first n rows of a)', for m >= n. What is left above C's diagonal has no meaning.
    void subtract_lower(int m, int n, int k, B a, B C) const {
        if (n <= 32) return subtract<right_adjoint>(m, n, k, a, a, C);
        if (threaded) {
            blas.herk("L", "N", &n, &k, &minus_one, a.data, &a.stride, &one, C.data, &C.stride);
        } else {
            const int h = half(n);
            subtract_lower(n, h, k, a, C);
            subtract_lower(n - h, n - h, k, a.from(h, 0), C.from(h, h));
        }
        subtract<right_adjoint>(m - n, n, k, a.from(n, 0), a, C.from(n, 0));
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
        } else if (threaded && double(m) * n * n > unthreaded) {
            blas.trsm("R", "L", adjoint ? "C" : "N", "N", &m, &n, &one, L.data, &L.stride, X.data, &X.stride);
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
    // positive and finite.
    bool factorise(int m, int n, B P) const {
        if (n <= 4) {
            for (int j = 0; j < n; ++j) {
                for (int t = 0; t < j; ++t) {
                    const T factor = conjugate(P(j, t));
                    for (int i = j; i < m; ++i) P(i, j) -= times(P(i, t), factor);
                }
                const double pivot = std::real(P(j, j));
                if (!(pivot > 0 && pivot < INFINITY)) return false;
                const double root = std::sqrt(pivot), reciprocal = 1 / root;
                P(j, j) = root;
                for (int i = j + 1; i < m; ++i) P(i, j) *= reciprocal;
            }
            return true;
        }
        if (threaded && n > 64) {
            int failed = 0;
            blas.potrf("L", &n, P.data, &P.stride, &failed);
            for (int j = 0; j < n; ++j) failed |= !std::isfinite(std::real(P(j, j)));
            if (!failed && m > n) divide(true, m - n, n, P, P.from(n, 0));
            return !failed;
        }
        const int h = half(n);
        if (!factorise(m, h, P)) return false;
        subtract_lower(m - h, n - h, h, P.from(h, 0), P.from(h, h));
        return factorise(m - h, n - h, P.from(h, h));
    }
};

}  // namespace mub::cholesky
