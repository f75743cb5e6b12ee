// A Laplacian C - SAS times a row-major block, from the graph's indices and the diagonals of C and S:
// see mubtrace_gpu/_backends/laplacians.py. A thread sums one column over one row, or over one block
// of a long row, so that none reads more than 64 entries. long_rows.cu adds the blocks up.
//
// It moves z(i + ks) + 2nks bytes, and 32z more for each of `factors` and `numbers`.
#include "cuda/threads.cuh"

namespace mub {

using Index = MUB_INDEX;
using Real = MUB_TYPE;

// Block b has the entries from starts[b] to starts[b + 1], of row owners[b], and fills row b of the
// (m, k) array Z. A row's first block takes its diagonal term. Without `owners` no row is cut,
// without `numbers` no node is isolated, and without `factors` S is I.
extern "C" __global__ void apply_laplacian(const Index* starts, const i64* owners, const Index* indices,
                                           const Index* numbers, const Real* diagonal,
                                           const Real* factors, const Real* X, i64 m, i64 k, Real* Z) {
    for (i64 b = first_row(); b < m; b += row_stride()) {
        const i64 u = owners ? owners[b] : b;
        const bool leads = !owners || b == 0 || owners[b - 1] != u;
        for (i64 j = first_column(); j < k; j += column_stride()) {
            Real sum = 0;
            for (i64 e = starts[b], end = starts[b + 1]; e < end; ++e) {
                const i64 v = numbers ? numbers[indices[e]] : indices[e];
                sum += factors ? factors[v] * X[v * k + j] : X[v * k + j];
            }
            Z[b * k + j] = (leads ? diagonal[u] * X[u * k + j] : 0) - (factors ? factors[u] * sum : sum);
        }
    }
}

}  // namespace mub
