// Sums whose error does not grow with their length. Terms are added plainly within a block, and
// the blocks' sums with Kahan's compensation (Blanchard, Higham and Mary, 2020). The bounds that
// rest on this are in mubtrace_gpu/_backends/rounding.py.
#pragma once

#include "shared/portable.h"

namespace mub {

constexpr i64 block_terms = 64;

// sum += term. `excess` starts at zero, and is what rounding has added to the sum so far.
template <class T>
MUB_FN void add_compensated(T& sum, T& excess, T term) {
    const T corrected = term - excess, next = sum + corrected;
    excess = (next - sum) - corrected;
    sum = next;
}

// A sum of doubles that overflows stays infinite, and does not become NaN.
MUB_FN void add_compensated(double& sum, double& excess, double term) {
    add_compensated<double>(sum, excess, term);
    if (!isfinite(sum)) excess = 0;
}

// The sum of term(p) for p from begin to end, within a few roundings. Gershgorin's radii decide
// whether a matrix is singular, and a graph's degrees are its Laplacian, so these blocks are short.
template <class Term>
MUB_FN double accurate_sum(i64 begin, i64 end, const Term& term) {
    double sum = 0, excess = 0;
    for (; begin + 8 < end; begin += 8) {
        double block = 0;
        for (int k = 0; k < 8; ++k) block += term(begin + k);
        add_compensated(sum, excess, block);
    }
    double rest = -excess;
    for (; begin < end; ++begin) rest += term(begin);
    return sum + rest;
}

}  // namespace mub
