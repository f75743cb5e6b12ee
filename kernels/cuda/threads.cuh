// How threads share out work. Every block has 256 threads, every loop strides over the grid, and
// every offset has 64 bits. Each .cu file is compiled once for each MUB_TYPE, and MUB_INDEX, that it
// is needed in.
//
// No thread's work may grow with a hub's degree while the others wait, and no long reduction may run
// on a few blocks: tests/gpu/emulated/test_balance.py checks both. There are four ways to keep to that.
//   - A thread takes an entry, or a warp a piece, whatever rows they are in: graphs.cu, pieces.cuh.
//   - A long row is cut into blocks, whose sums are added in a fixed order: row_sums.cuh, long_rows.cu.
//   - Each edge is kept at its end of lower degree, and hubs are bits in a mask: oriented.cuh.
//   - No walk starts from a hub, or goes through one: `recolour` in graphs.cu, and inverse.cu.
//
// Where a comment gives the bytes that a kernel moves, they are a model, counted from the source for
// n rows, z stored entries and k columns, with values of s bytes and indices of i bytes. It leaves out
// `indptr` and binary searches, assumes no reuse from cache, and takes 32 bytes for a scattered read.
#pragma once

#include "shared/sums.h"

namespace mub {

constexpr int block_threads = 256;
constexpr int warp_threads = 32;

// Aligned so that one instruction moves both parts.
template <class Real>
struct alignas(2 * sizeof(Real)) Complex {
    Real re, im;
};

MUB_FN i64 least(i64 a, i64 b) { return a < b ? a : b; }

// An entry (i, j) as one number, for n < 2^32. Sorting these sorts the rows, and each row.
MUB_FN u64 pair_key(u64 i, u64 j) { return i << 32 | j; }

// A flat launch: one-dimensional blocks.
MUB_FN i64 thread_number() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }
MUB_FN i64 thread_total() { return i64(gridDim.x) * blockDim.x; }

// A tiled launch over a row-major array: threadIdx.x runs along a row, so that a warp touches
// neighbouring addresses. blockDim.x is a power of two, at most 32.
MUB_FN i64 first_row() { return i64(blockIdx.x) * blockDim.y + threadIdx.y; }
MUB_FN i64 row_stride() { return i64(gridDim.x) * blockDim.y; }
MUB_FN i64 first_tile() { return i64(blockIdx.y) * blockDim.x; }
MUB_FN i64 first_column() { return first_tile() + threadIdx.x; }
MUB_FN i64 column_stride() { return i64(gridDim.y) * blockDim.x; }

// The sum over threadIdx.y, by a fixed tree; valid where threadIdx.y is 0. All threads must call.
MUB_FN double sum_down_tile(double own) {
    __shared__ double sums[block_threads];
    const u32 slot = threadIdx.y * blockDim.x + threadIdx.x;  // under 256
    sums[slot] = own;
    for (u32 half = block_threads / 2; half >= blockDim.x; half /= 2) {
        __syncthreads();
        if (slot < half) sums[slot] += sums[slot + half];
    }
    own = sums[slot];
    __syncthreads();
    return own;
}

// This block's row of `partial`, whose rows have `width` columns, gets that sum in column j.
MUB_FN void store_partial(double own, bool wanted, double* partial, i64 width, i64 j) {
    const double sum = sum_down_tile(own);
    if (wanted && threadIdx.y == 0) partial[blockIdx.x * width + j] = sum;
}

// The sum over threadIdx.x, by a fixed tree; valid where threadIdx.x is 0. All threads must call.
template <class T>
MUB_FN T sum_along_row(T own) {
    for (u32 step = blockDim.x / 2; step; step /= 2) own += __shfl_down_sync(~0u, own, step);
    return own;
}

// Integer sums do not depend on their order. All threads of a flat launch must call, or of one whose
// tiles are a warp wide.
MUB_FN void add_to_total(u64* total, u64 own) {
    for (int step = warp_threads / 2; step; step /= 2) own += __shfl_down_sync(~0u, own, step);
    if (threadIdx.x % warp_threads == 0 && own) atomicAdd(total, own);
}
template <class Narrower>
void add_to_total(u64* total, Narrower own) = delete;  // a count has 64 bits from its start

// The first position in [low, high) of a sorted array whose entry is at least `value`, or high.
template <class T, class V>
MUB_FN i64 lower_bound(const T* sorted, i64 low, i64 high, V value) {
    while (low < high) {
        const i64 middle = (low + high) >> 1;
        if (sorted[middle] < value) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

// The position of `value` there, or -1.
template <class T>
MUB_FN i64 find(const T* sorted, i64 low, i64 high, i64 value) {
    const i64 at = lower_bound(sorted, low, high, value);
    return at < high && sorted[at] == value ? at : -1;
}

// The row of a CSR matrix that holds entry e, which is one of those from `low` to `high`.
template <class Index>
MUB_FN i64 row_among(const Index* indptr, i64 low, i64 high, i64 e) {
    return lower_bound(indptr, low + 1, high, e + 1) - 1;
}

// Sharing out entries, and searching for their rows, balances the load whatever the degrees.
template <class Index>
MUB_FN i64 row_of(const Index* indptr, i64 n, i64 e) { return row_among(indptr, 0, n, e); }

}  // namespace mub
