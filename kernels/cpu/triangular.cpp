// Solves with A = U' D^-1 U, where U is upper triangular in CSC layout and D is its diagonal.
//
// SuperLU reads both its factors once for each column. This reads one, for eight columns at a time.
#include <algorithm>
#include <cstring>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"
#include "shared/sums.h"

namespace {

using namespace mub;

constexpr int width = 8;
typedef double Pair __attribute__((vector_size(16)));
struct alignas(64) Row {
    Pair at[width / 2];

    void subtract(double factor, const Row& other) {
        for (int c = 0; c < width / 2; ++c) at[c] -= factor * other.at[c];
    }
    Row times(double factor) const { return {{at[0] * factor, at[1] * factor, at[2] * factor, at[3] * factor}}; }
};

// X is overwritten. Its row order[j] goes with column j of U.
void solve_with_factor(In<int> indptr, In<int> indices, In<double> data, In<double> pivots,
                       In<int> order, Out<double> X, int threads) {
    const int64_t n = pivots.size(), k = X.size() / n;
    require(indptr.size() == pivots.size() + 1 && data.size() == indices.size() &&
                order.size() == pivots.size() && int64_t(X.size()) == n * k,
            "the arrays' sizes do not fit together");
    const int *starts = indptr.data(), *rows = indices.data();
    const double *u = data.data(), *d = pivots.data();
    parallel_for((k + width - 1) / width, threads, [&](int64_t panel, int) {
        const int64_t count = std::min<int64_t>(width, k - panel * width);
        const auto outer = [&](int64_t j) { return X.data() + order.data()[j] * k + panel * width; };
        std::vector<Row> y(n);  // y[j] is zero until it is solved, so the diagonal adds nothing
        for (int64_t j = 0; j < n; ++j) {
            Row given{};
            std::memcpy(given.at, outer(j), count * sizeof(double));
            Row sum = given.times(1);  // a copy whose address is not taken can stay in registers
            Row excess{};
            for (int64_t p = starts[j], end = starts[j + 1]; p < end;) {
                Row block{};
                for (const int64_t stop = std::min<int64_t>(p + block_terms, end); p < stop; ++p)
                    block.subtract(u[p], y[rows[p]]);
                for (int c = 0; c < width / 2; ++c) add_compensated(sum.at[c], excess.at[c], block.at[c]);
            }
            y[j] = sum.times(1 / d[j]);
        }
        for (int64_t j = 0; j < n; ++j) y[j] = y[j].times(d[j]);
        for (int64_t j = n - 1; j >= 0; --j) {
            const Row x = y[j].times(1 / d[j]), result = x;  // likewise
            std::memcpy(outer(j), result.at, count * sizeof(double));
            for (int64_t p = starts[j], end = starts[j + 1]; p < end; ++p) y[rows[p]].subtract(u[p], x);
        }
    });
}

}  // namespace

MUB_BIND(m) {
    const auto a = nb::arg().noconvert();
    m.def("solve_with_factor", solve_with_factor, a, a, a, a, a, a, a, WithoutGil());
}
