// The rows of a factorised sparse approximate inverse G of a real positive definite A.
//
// A row's pattern J is sorted and ends on the diagonal. With A[J, J] = U'U, the row is the last
// column of U's inverse, so that G A G' has a unit diagonal. Rows are independent. A row whose
// A[J, J] is not positive definite is NaN.
#include <algorithm>
#include <cmath>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace {

using namespace mub;

// U holds the upper triangle of a k by k matrix, row by row, and is overwritten.
void last_column_of_inverse(double* U, int64_t k, double* g) {
    for (int64_t a = 0; a < k; ++a) {
        double* __restrict row = U + a * k;
        int64_t c = 0;
        for (; c + 4 <= a; c += 4) {  // four earlier rows a pass, to spare the stores
            const double *w = U + c * k, *x = w + k, *y = x + k, *z = y + k;
            const double p = w[a], q = x[a], r = y[a], s = z[a];
            for (int64_t b = a; b < k; ++b) row[b] -= (p * w[b] + q * x[b]) + (r * y[b] + s * z[b]);
        }
        for (; c < a; ++c)
            for (int64_t b = a; b < k; ++b) row[b] -= U[c * k + a] * U[c * k + b];
        const double factor = row[a] > 0 ? 1 / std::sqrt(row[a]) : NAN;
        for (int64_t b = a; b < k; ++b) row[b] *= factor;
    }
    for (int64_t a = k - 1; a >= 0; --a) {
        double rest = a == k - 1;
        for (int64_t b = a + 1; b < k; ++b) rest -= U[a * k + b] * g[b];
        g[a] = rest / U[a * k + a];
    }
}

// read(i, J, count, out) writes A[i, J[0..count)].
template <class Read>
void solve_rows(const In<int64_t>& indptr, const In<int64_t>& indices, const Out<double>& values,
                int threads, const Read& read) {
    require(values.size() == indices.size(), "there must be a value for each entry");
    constexpr int64_t size = 128;
    const int64_t n = indptr.size() - 1, *starts = indptr.data();
    parallel_for((n + size - 1) / size, threads, [&](int64_t chunk, int) {
        std::vector<double> U;
        for (int64_t i = chunk * size; i < std::min(n, (chunk + 1) * size); ++i) {
            const int64_t *J = indices.data() + starts[i], k = starts[i + 1] - starts[i];
            U.resize(k * k);
            for (int64_t a = 0; a < k; ++a) read(J[a], J + a, k - a, U.data() + a * k + a);
            last_column_of_inverse(U.data(), k, values.data() + starts[i]);
        }
    });
}

void of_dense(In<double> array, In<int64_t> indptr, In<int64_t> indices, Out<double> values, int threads) {
    const size_t n = indptr.size() - 1;
    require(array.size() == n * n, "the pattern does not fit the matrix");
    solve_rows(indptr, indices, values, threads, [&](int64_t i, const int64_t* J, int64_t count, double* out) {
        for (int64_t b = 0; b < count; ++b) out[b] = array.data()[i * n + J[b]];
    });
}

template <class I>
void of_sparse(In<I> starts, In<I> columns, In<double> data, In<int64_t> indptr, In<int64_t> indices,
               Out<double> values, int threads) {
    require(starts.size() == indptr.size() && data.size() == columns.size(), "the pattern does not fit the matrix");
    solve_rows(indptr, indices, values, threads, [&](int64_t i, const int64_t* J, int64_t count, double* out) {
        const I *at = columns.data() + starts.data()[i], *end = columns.data() + starts.data()[i + 1];
        const bool is_hub = end - at > 8 * count;
        for (int64_t b = 0; b < count; ++b) {
            if (is_hub) at = std::lower_bound(at, end, J[b]);
            while (at < end && *at < J[b]) ++at;
            out[b] = at < end && *at == J[b] ? data.data()[at - columns.data()] : 0;
        }
    });
}

}  // namespace

MUB_BIND(m) {
    const auto a = nb::arg().noconvert();
    m.def("approximate_inverse", of_dense, a, a, a, a, a, WithoutGil());
    m.def("approximate_inverse", of_sparse<int32_t>, a, a, a, a, a, a, a, WithoutGil());
    m.def("approximate_inverse", of_sparse<int64_t>, a, a, a, a, a, a, a, WithoutGil());
}
