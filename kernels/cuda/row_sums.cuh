// Sums along the n rows of a table of terms, whose long rows were cut into blocks: see
// mubtrace_gpu/_backends/cuda/long_rows.py, which then adds up each row's blocks. A short row is one
// block. The launch is tiled, and blockDim.x threads share a block.
#pragma once

#include "cuda/values.cuh"

namespace mub {

// Calls finish(b, sum) for each of the m blocks, where share(i, begin, end) is this thread's part of
// the sum of the terms from `begin` to `end`, which are in row i. `rows` and `blocks` say where each
// starts. Without them the table is square, and no row is cut.
template <class Place, class Share, class Finish>
MUB_FN void sum_blocks(const Place* rows, i64 n, const Place* blocks, i64 m, Share share,
                       Finish finish) {
    // Threads past the last block must still reach the shuffles.
    for (i64 top = first_row() - threadIdx.y; top < m; top += row_stride()) {
        const i64 b = top + threadIdx.y;
        decltype(share(b, b, b)) sum = {};
        if (b < m) {
            const i64 begin = blocks ? blocks[b] : b * n, end = blocks ? blocks[b + 1] : begin + n;
            // At most m - n cuts come before this block, so with none there is no search.
            sum = share(row_among(rows, b - least(b, m - n), least(b + 1, n), begin), begin, end);
        }
        sum = sum_along_row(sum);
        if (b < m && threadIdx.x == 0) finish(b, sum);
    }
}

}  // namespace mub
