// A product with a matrix whose long rows were cut into blocks has one row for each block, and so do
// its row sums. This adds those up: see mubtrace_gpu/_backends/long_rows.py. A complex array is given
// as its real view.
#include "cuda/threads.cuh"

namespace mub {

using Real = MUB_TYPE;

// Row i of the row-major (n, k) array Y becomes the sum of rows firsts[i] to firsts[i + 1] of Z.
extern "C" __global__ void add_rows(const i64* firsts, const Real* Z, i64 n, i64 k, Real* Y) {
    for (i64 i = first_row(); i < n; i += row_stride()) {
        for (i64 j = first_column(); j < k; j += column_stride()) {
            Real sum = 0, excess = 0;
            for (i64 row = firsts[i], end = firsts[i + 1]; row < end; ++row)
                add_compensated(sum, excess, Z[row * k + j]);
            Y[i * k + j] = sum;
        }
    }
}

}  // namespace mub
