// Work on patterns and graphs. An arc u -> v is pair_key(u, v), and CuPy sorts the keys.
#include "cuda/threads.cuh"
#include "shared/draws.h"

namespace mub {

using Index = MUB_TYPE;

// Counts the column indices that are out of range, and those that do not rise within their row.
extern "C" __global__ void check_pattern(const Index* indptr, const Index* indices, i64 n, i64 nnz,
                                         u64* totals) {
    u64 outside = 0, disordered = 0;
    for (i64 e = thread_number(); e < nnz; e += thread_total()) {
        outside += indices[e] < 0 || indices[e] >= n;
        disordered += e > 0 && indices[e - 1] >= indices[e] && indptr[row_of(indptr, n, e)] != e;
    }
    add_to_total(totals, outside);
    add_to_total(totals + 1, disordered);
}

extern "C" __global__ void entry_rows(const Index* indptr, i64 n, Index* rows) {
    for (i64 e = thread_number(); e < indptr[n]; e += thread_total())
        rows[e] = Index(row_of(indptr, n, e));
}

// Counts the entries that are loops, out of order, or without a mirror image.
extern "C" __global__ void count_flaws(const Index* indptr, const Index* indices, i64 n, i64 nnz,
                                       u64* total) {
    u64 flaws = 0;
    for (i64 e = thread_number(); e < nnz; e += thread_total()) {
        const i64 u = row_of(indptr, n, e), v = indices[e];
        flaws += u == v || (e > indptr[u] && indices[e - 1] >= v) ||
                 find(indices, indptr[v], indptr[v + 1], u) < 0;
    }
    add_to_total(total, flaws);
}

// The key of each entry; if `mirrored`, those of the transpose follow.
extern "C" __global__ void arc_keys(const Index* indptr, const Index* indices, i64 n, i64 nnz,
                                    i64 mirrored, u64* keys) {
    for (i64 e = thread_number(); e < nnz; e += thread_total()) {
        const i64 u = row_of(indptr, n, e), v = indices[e];
        keys[e] = pair_key(u, v);
        if (mirrored) keys[nnz + e] = pair_key(v, u);
    }
}

// Marks the first of each run of sorted keys; that of a loop only if `loops` are wanted.
extern "C" __global__ void mark_edges(const u64* keys, i64 size, i64 loops, bool* keep) {
    for (i64 e = thread_number(); e < size; e += thread_total())
        keep[e] = (loops || keys[e] >> 32 != u32(keys[e])) && (e == 0 || keys[e] != keys[e - 1]);
}

extern "C" __global__ void keys_to_rows(const u64* keys, i64 n, i64 nnz, Index* indptr,
                                        Index* indices) {
    for (i64 u = thread_number(); u <= n; u += thread_total())
        indptr[u] = Index(lower_bound(keys, 0, nnz, pair_key(u, 0)));
    for (i64 e = thread_number(); e < nnz; e += thread_total()) indices[e] = Index(u32(keys[e]));
}

// Keys that sort nodes by falling degree, then by number. Counts the nodes that have an edge.
extern "C" __global__ void degree_keys(const Index* indptr, i64 n, u64* keys, u64* total) {
    u64 linked = 0;
    for (i64 u = thread_number(); u < n; u += thread_total()) {
        const i64 degree = indptr[u + 1] - indptr[u];
        keys[u] = pair_key(n - degree, u);
        linked += degree > 0;
    }
    add_to_total(total, linked);
}

extern "C" __global__ void rank_nodes(const u64* sorted_keys, i64 n, u32* rank) {
    for (i64 r = thread_number(); r < n; r += thread_total()) rank[u32(sorted_keys[r])] = u32(r);
}

// The nnz / 2 arcs of a simple graph that point to a lower rank, in any order. `filled` starts at 0.
extern "C" __global__ void upward_keys(const Index* indptr, const Index* indices, i64 n, i64 nnz,
                                       const u32* rank, u64* filled, u64* keys) {
    for (i64 e = thread_number(); e < nnz; e += thread_total()) {
        const u32 u = rank[row_of(indptr, n, e)], v = rank[indices[e]];
        if (v >= u) continue;
        const u64 slot = atomicAdd(filled, 1ull);
        if (slot < u64(nnz / 2)) keys[slot] = pair_key(u, v);
    }
}

// Dropping hubs from sorted rows keeps the tail of each row from `hubs` up. lengths[0] is 0, so
// that the running sum of `lengths` is the new indptr.
extern "C" __global__ void tail_lengths(const Index* indptr, const Index* indices, i64 n, i64 hubs,
                                        Index* lengths) {
    for (i64 i = thread_number(); i <= n - hubs; i += thread_total()) {
        const i64 end = indptr[hubs + i];
        lengths[i] = i ? Index(end - lower_bound(indices, indptr[hubs + i - 1], end, hubs)) : 0;
    }
}

extern "C" __global__ void copy_tails(const Index* indptr, const Index* indices, i64 n, i64 hubs,
                                      const Index* new_indptr, i64 new_nnz, Index* new_indices) {
    for (i64 e = thread_number(); e < new_nnz; e += thread_total()) {
        const i64 u = row_of(new_indptr, n - hubs, e);
        new_indices[e] = Index(indices[indptr[hubs + u + 1] - (new_indptr[u + 1] - e)] - hubs);
    }
}

// D - A of a simple graph without isolated nodes; if `normalised`, scaled to a unit diagonal. Each
// row gains its diagonal entry, so row u starts u entries later.
extern "C" __global__ void laplacian_rows(const Index* indptr, const Index* indices, i64 n,
                                          i64 normalised, Index* columns, double* values) {
    const auto degree = [&](i64 u) { return double(indptr[u + 1] - indptr[u]); };
    for (i64 u = thread_number(); u < n; u += thread_total()) {
        const i64 at = lower_bound(indices, indptr[u], indptr[u + 1], u) + u;
        columns[at] = Index(u), values[at] = normalised ? 1 : degree(u);
    }
    for (i64 e = thread_number(); e < indptr[n]; e += thread_total()) {
        const i64 u = row_of(indptr, n, e), v = indices[e], at = e + u + (v > u);
        columns[at] = Index(v), values[at] = normalised ? -1 / sqrt(degree(u) * degree(v)) : -1;
    }
}

// One round towards `count` <= 32 colours that differ within distance 2. Round 0 draws them. Later,
// a row that shares its colour with an earlier row or a hub draws one that is free: within distance
// 2 if there is any, or else within distance 1. A hub, with `count` entries or more, keeps its
// colour and links no others.
extern "C" __global__ void recolour(const Index* indptr, const Index* indices, i64 n, i64 count,
                                    i64 round, const unsigned char* old, unsigned char* next) {
    const auto is_hub = [&](i64 u) { return indptr[u + 1] - indptr[u] >= count; };
    const u32 all = ~0u >> (32 - count);
    for (i64 u = thread_number(); u < n; u += thread_total()) {
        u32 open = all;
        if (round) {
            u32 near = 0, far = 0, yields_near = 0, yields_far = 0;
            const auto see = [&](i64 v, u32& taken, u32& yields) {
                if (v != u) taken |= 1u << old[v];
                if (v < u || is_hub(v)) yields |= 1u << old[v];
            };
            for (i64 e = indptr[u]; e < indptr[u + 1] && !is_hub(u); ++e) {
                const i64 v = indices[e];
                see(v, near, yields_near);
                for (i64 p = indptr[v]; p < indptr[v + 1] && !is_hub(v); ++p)
                    see(indices[p], far, yields_far);
            }
            const u32 own = 1u << old[u];
            open = (yields_near | yields_far) & own ? all & ~(near | far) : own;
            if (!open) open = yields_near & own ? all & ~near : own;
        }
        for (u64 skip = word(probe_state(round, u), 0) % popcount(open); skip; --skip)
            open &= open - 1;
        next[u] = (unsigned char)lowest_bit(open);
    }
}

}  // namespace mub
