// The number of triangles in an oriented graph: see oriented.cuh. `rows` has each entry's row.
// Counts have 64 bits.
#include "cuda/oriented.cuh"

namespace mub {

// Sets the masks of the hubs in [first, last), which start at zero. `places` may be null, and has
// the masks' shape. For each word that is not zero, it gets the entry of its lowest bit.
extern "C" __global__ void fill_masks(const Index* indices, const Index* rows, i64 nnz, i64 first,
                                      i64 last, i64 width, u64* words, Index* places) {
    for (i64 e = thread_number(); e < nnz; e += thread_total()) {
        const i64 v = indices[e], bit = v - first;
        if (bit < 0 || v >= last) continue;
        const i64 slot = rows[e] * width + bit / 64;
        atomicOr(words + slot, 1ull << bit % 64);
        if (places && (e == 0 || rows[e - 1] != rows[e] || indices[e - 1] < v - bit % 64))
            places[slot] = Index(e);
    }
}

// With w words in a mask, a pass moves at most 8nw + z(i + 8w) bytes.
extern "C" __global__ void count_shared_hubs(MUB_MASKED, u64* total) {
    MUB_MASKS;
    u64 count = 0;
    sum_masked_edges(
        indptr, indices, n, masks,
        [](i64, i64, i64, u64 own, u64 other) { return popcount(own & other); },
        [&](i64, int sum, bool) { count += sum; });
    add_to_total(total, count);
}

// Counts the paths u -> v -> w, which bound the searches of count_triangles.
extern "C" __global__ void count_paths(const Index* indptr, const Index* indices, i64 nnz,
                                        u64* total) {
    u64 count = 0;
    for (i64 e = thread_number(); e < nnz; e += thread_total())
        count += indptr[indices[e] + 1] - indptr[indices[e]];
    add_to_total(total, count);
}

extern "C" __global__ void count_triangles(const Index* indptr, const Index* indices,
                                           const Index* rows, i64 nnz, u64* total) {
    u64 count = 0;
    for (i64 e = first_edge(); e < nnz; e += edge_stride())
        search_edge(indptr, indices, rows[e], e, [&](i64, i64) { ++count; });
    add_to_total(total, count);
}

}  // namespace mub
