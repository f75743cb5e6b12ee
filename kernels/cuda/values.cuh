// Arithmetic in double precision, written once for real and for complex entries.
#pragma once

#include "cuda/threads.cuh"

namespace mub {

using Pair = Complex<double>;

MUB_FN Pair operator+(Pair x, Pair y) { return {x.re + y.re, x.im + y.im}; }
MUB_FN Pair operator-(Pair x, Pair y) { return {x.re - y.re, x.im - y.im}; }
MUB_FN Pair operator*(Pair x, double y) { return {x.re * y, x.im * y}; }
MUB_FN Pair operator*(Pair x, Pair y) {
    return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

MUB_FN double widen(double x) { return x; }
template <class Real>
MUB_FN Pair widen(Complex<Real> x) { return {x.re, x.im}; }
MUB_FN float narrow(double x) { return float(x); }
MUB_FN Complex<float> narrow(Pair x) { return {float(x.re), float(x.im)}; }

MUB_FN double real(double x) { return x; }
MUB_FN double real(Pair x) { return x.re; }
MUB_FN double imag(double) { return 0; }
MUB_FN double imag(Pair x) { return x.im; }
MUB_FN double conj(double x) { return x; }
MUB_FN Pair conj(Pair x) { return {x.re, -x.im}; }
MUB_FN double magnitude(double x) { return fabs(x); }
MUB_FN double magnitude(Pair x) { return hypot(x.re, x.im); }
template <class T>
MUB_FN double squared(T x) { return real(x) * real(x) + imag(x) * imag(x); }

MUB_FN void add_compensated(Pair& sum, Pair& excess, Pair x) {
    add_compensated(sum.re, excess.re, x.re);
    add_compensated(sum.im, excess.im, x.im);
}
MUB_FN Pair sum_along_row(Pair x) { return {sum_along_row(x.re), sum_along_row(x.im)}; }

// Floating-point sums that meet in any order differ by rounding from run to run.
template <class Real>
MUB_FN void add_to(Real* total, Real x) { atomicAdd(total, x); }
template <class Real>
MUB_FN void add_to(Complex<Real>* total, Complex<Real> x) {
    atomicAdd(&total->re, x.re);
    atomicAdd(&total->im, x.im);
}

}  // namespace mub
