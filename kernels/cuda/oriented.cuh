// The two ways to find the triangles of an oriented graph, whose row u lists u's neighbours v < u in
// order. Nodes are numbered by falling degree, so with E edges no row has over sqrt(2E) entries. A
// triangle w < v < u is found once, at its edge u -> v: by bit masks if w is a hub, or by searching.
#pragma once

#include "cuda/pieces.cuh"

namespace mub {

#ifdef MUB_INDEX
using Index = MUB_INDEX;
#else
using Index = MUB_TYPE;
#endif

// The masks of one pass: an (n, width) array with width <= 32. Bit i of row u is set if u points to
// hub first + i.
struct Masks {
    const u64* words;
    i64 first, width;

    __device__ i64 slot(i64 u) const { return u * width + threadIdx.x; }
    __device__ i64 hub(int bit) const { return first + 64 * i64(threadIdx.x) + bit; }
};

// A kernel's first six parameters, and the masks that they describe.
#define MUB_MASKED \
    const Index *indptr, const Index *indices, i64 n, i64 first, i64 width, const u64 *words
#define MUB_MASKS const Masks masks{words, first, width}

// The sums of sum_pieces, of term(e, u, v, own, other) over the edges e = u -> v. A warp takes an
// edge, and each thread one word of the masks: `own` is that of u, and `other` that of v unless
// own & other is sure to be 0.
template <class Term, class Finish>
MUB_FN void sum_masked_edges(const Index* indptr, const Index* indices, i64 n, Masks masks,
                             Term term, Finish finish) {
    struct Edge {
        Index e, v;
    };
    i64 row = -1;
    u64 own = 0;
    sum_pieces(
        indptr, n, [&](i64 e) { return Edge{Index(e), indices[e]}; },
        [&](i64 u, Edge edge) {
            if (u != row) own = threadIdx.x < masks.width ? masks.words[masks.slot(u)] : 0;
            row = u;
            // v points only below itself, so the later words of its mask are empty.
            const u64 other = own && masks.hub(0) < edge.v ? masks.words[masks.slot(edge.v)] : 0;
            return term(edge.e, u, edge.v, own, other);
        },
        finish);
}

// Eight neighbouring threads of a flat launch search for one edge's triangles, so that they read
// whole memory sectors.
constexpr int edge_threads = 8;

MUB_FN i64 first_edge() { return thread_number() / edge_threads; }
MUB_FN i64 edge_stride() { return thread_total() / edge_threads; }

// Calls found(p, q) for this thread's share of the triangles at edge e = u -> v, with their edges
// p = u -> w and q = v -> w. Each entry of the shorter list is looked up in the longer: row v, and
// row u as far as v.
template <class Found>
MUB_FN void search_edge(const Index* indptr, const Index* indices, i64 u, i64 e, Found found) {
    const i64 u_begin = indptr[u], v_begin = indptr[indices[e]], v_end = indptr[indices[e] + 1];
    const bool scan_u = e - u_begin < v_end - v_begin;
    const i64 low = scan_u ? v_begin : u_begin, high = scan_u ? v_end : e;
    const i64 begin = scan_u ? u_begin : v_begin, end = scan_u ? e : v_end;
    for (i64 i = begin + threadIdx.x % edge_threads; i < end; i += edge_threads) {
        const i64 at = find(indices, low, high, indices[i]);
        if (at >= 0) found(scan_u ? i : at, scan_u ? at : i);
    }
}

}  // namespace mub
