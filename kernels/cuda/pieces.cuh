// Sums along the rows of a CSR matrix, for 32 columns at once. A warp is the 32 columns:
// threadIdx.x is the column, and blockIdx.y the group of 32.
//
// A warp takes a piece of 256 entries, whatever rows they are in, so a long row is shared among
// warps. Its threads load 32 entries together into shared memory, and each then reads them all.
#pragma once

#include "cuda/threads.cuh"

namespace mub {

constexpr i64 piece_entries = 256;

// Calls finish(u, sum, whole) for each part of a row u in this warp's pieces, where `sum` is that
// of term(u, load(e)) over the part's entries e. A row without entries is never finished. A warp's
// threads make each call together.
template <class Index, class Load, class Term, class Finish>
MUB_FN void sum_pieces(const Index* indptr, i64 n, Load load, Term term, Finish finish) {
    __shared__ decltype(load(n)) stages[block_threads / warp_threads][warp_threads];
    auto* stage = stages[threadIdx.y];
    const i64 nnz = indptr[n], stride = row_stride() * piece_entries;
    for (i64 first = first_row() * piece_entries; first < nnz; first += stride) {
        const i64 last = least(first + piece_entries, nnz);
        i64 u = row_of(indptr, n, first), end = indptr[u + 1];
        bool whole = indptr[u] == first;
        decltype(term(n, *stage)) sum = 0;
        for (i64 base = first; base < last; base += warp_threads) {
            const int loaded = int(least(last - base, warp_threads));
            __syncwarp();
            if (int(threadIdx.x) < loaded) stage[threadIdx.x] = load(base + threadIdx.x);
            __syncwarp();
            for (int t = 0; t < loaded;) {
                decltype(sum) staged = 0;  // so that no sum is of more than 32 terms
#pragma unroll 4
                for (const int stop = int(least(end - base, loaded)); t < stop; ++t)
                    staged += term(u, stage[t]);
                sum += staged;
                const i64 e = base + t;
                if (e < end && e < last) continue;
                finish(u, sum, whole && e == end);
                if (e == last) break;
                if (indptr[++u + 1] == e) u = row_of(indptr, n, e);  // leaps over empty rows
                end = indptr[u + 1], whole = true, sum = 0;
            }
        }
    }
}

// Whether this thread's column is -1, in a row's word of packed signs.
MUB_FN bool is_negative(u32 word) { return word >> threadIdx.x & 1; }

// Leaves one row of partial sums for each block, with 32 columns for each group.
MUB_FN void store_group_partial(double own, double* partial) {
    store_partial(own, true, partial, column_stride(), first_column());
}

}  // namespace mub
