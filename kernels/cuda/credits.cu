// The triangles of each node of an oriented graph: see oriented.cuh. `rows` has each entry's row.
//
// A triangle weighs the product of its edges' `roots`, or 1 without them. A node has fewer triangles
// than the graph has edges, so doubles count them exactly.
//
// No node's counter is touched once for each triangle. A triangle w < v < u is added to its edges
// u -> v and u -> w in `edge_sums`, and `credit_edges` hands those on. So no sum has more terms than
// a node has edges. Triangles of hubs that weigh 1 are not even visited one by one.
#include "cuda/oriented.cuh"

namespace mub {

// Runs body(credit), where credit(v, x) adds x to sums[v]. Every block keeps meeting the first 256
// nodes, so it adds those up in shared memory. Any other node has at most 1/128 of the edges. All
// threads must call.
template <class Body>
MUB_FN void with_credits(double* sums, Body body) {
    __shared__ double busiest[block_threads];
    const i64 slot = i64(threadIdx.y) * blockDim.x + threadIdx.x;
    busiest[slot] = 0;
    __syncthreads();
    body([&](i64 v, double x) {
        if (x == 0) return;
        if (v < block_threads) {
            atomicAdd(busiest + v, x);
        } else {
            atomicAdd(sums + v, x);
        }
    });
    __syncthreads();
    if (busiest[slot] != 0) atomicAdd(sums + slot, busiest[slot]);
}

// How many of up to 255 words have each bit set. Plane k holds bit k of all 64 counts.
struct BitCounts {
    static constexpr int depth = 8;
    u64 planes[depth];
    int added;

    __device__ bool is_full() const { return added == (1 << depth) - 1; }
    __device__ void add(u64 carry) {
        ++added;
#pragma unroll
        for (int k = 0; k < depth; ++k) planes[k] ^= carry, carry &= ~planes[k];
    }
    // Calls take(bit, its count) for the counts that are not zero, and starts afresh.
    template <class Take>
    __device__ void drain(Take take) {
        u64 counted = 0;
#pragma unroll
        for (int k = 0; k < depth; ++k) counted |= planes[k];
        for (; counted; counted &= counted - 1) {
            const int bit = lowest_bit(counted);
            int count = 0;
#pragma unroll
            for (int k = 0; k < depth; ++k) count |= int(planes[k] >> bit & 1) << k;
            take(bit, count);
        }
        *this = {};
    }
};

// The ends of an edge gain the number of hubs that they share. A thread keeps to one word of the
// masks, and counts in its registers how many edges share each of those 64 hubs.
extern "C" __global__ void credit_shared_hubs(MUB_MASKED, double* sums) {
    MUB_MASKS;
    with_credits(sums, [&](auto credit) {
        const auto credit_hub = [&](int bit, int count) { credit(masks.hub(bit), count); };
        BitCounts shared = {};
        sum_masked_edges(
            indptr, indices, n, masks,
            [&](i64, i64, i64 v, u64 own, u64 other) {
                if (own & other) shared.add(own & other);
                if (shared.is_full()) shared.drain(credit_hub);
                const int count = sum_along_row(popcount(own & other));
                if (threadIdx.x == 0) credit(v, count);
                return count;
            },
            [&](i64 u, int count, bool) {
                if (threadIdx.x == 0) credit(u, count);
            });
        shared.drain(credit_hub);
    });
}

// The weight of the triangle with the edges e = u -> v, p = u -> w and q = v -> w, which p gains.
MUB_FN double weigh(const double* roots, i64 e, i64 p, i64 q, double* edge_sums) {
    const double weight = roots ? roots[e] * roots[p] * roots[q] : 1;
    atomicAdd(edge_sums + p, weight);
    return weight;
}

// Most shared hubs are in the first words, so the warp takes each word that has any together, with a
// thread for two of its bits. Rows are sorted, so the bits below a hub's own tell how far its entry
// is from that of `places`, and neighbouring threads read neighbouring roots.
extern "C" __global__ void weigh_shared_hubs(MUB_MASKED, const Index* places, const double* roots,
                                             double* edge_sums) {
    MUB_MASKS;
    struct Word {
        u64 own, other;
        Index p, q;
    };
    __shared__ Word stages[block_threads / warp_threads][warp_threads];
    Word* stage = stages[threadIdx.y];
    const auto weigh_edge = [&](i64 e, i64 u, i64 v, u64 own, u64 other) {
        u32 waiting = __ballot_sync(~0u, (own & other) != 0);
        if (!waiting) return 0;
        if (own & other)
            stage[threadIdx.x] = {own, other, places[masks.slot(u)], places[masks.slot(v)]};
        __syncwarp();
        double sum = 0;
        for (; waiting; waiting &= waiting - 1) {
            const Word word = stage[lowest_bit(waiting)];
            for (u64 bit = 1ull << threadIdx.x; bit; bit <<= warp_threads) {
                if (!(word.own & word.other & bit)) continue;
                const i64 p = popcount(word.own & (bit - 1)), q = popcount(word.other & (bit - 1));
                sum += weigh(roots, e, word.p + p, word.q + q, edge_sums);
            }
        }
        __syncwarp();
        sum = sum_along_row(sum);
        if (threadIdx.x == 0) atomicAdd(edge_sums + e, sum);
        return 0;
    };
    sum_masked_edges(indptr, indices, n, masks, weigh_edge, [](i64, int, bool) {});
}

extern "C" __global__ void weigh_triangles(const Index* indptr, const Index* indices,
                                           const Index* rows, i64 nnz, const double* roots,
                                           double* edge_sums) {
    for (i64 e = first_edge(); e < nnz; e += edge_stride()) {
        double sum = 0;
        search_edge(indptr, indices, rows[e], e,
                    [&](i64 p, i64 q) { sum += weigh(roots, e, p, q, edge_sums); });
        if (sum != 0) atomicAdd(edge_sums + e, sum);
    }
}

// Both of the edges that hold a triangle start at its node u, which so takes half of each.
extern "C" __global__ void credit_edges(const Index* indices, const Index* rows, i64 nnz,
                                        const double* edge_sums, double* sums) {
    with_credits(sums, [&](auto credit) {
        for (i64 e = thread_number(); e < nnz; e += thread_total()) {
            const double sum = edge_sums[e];
            if (sum != 0) credit(rows[e], sum / 2), credit(indices[e], sum);
        }
    });
}

// The cube roots of a simple graph's weights over `unit`, in the order of its oriented edges, whose
// CSR arrays are `starts` and `ends`. Node u has the number rank[u] there.
extern "C" __global__ void oriented_roots(const Index* indptr, const Index* indices, i64 n,
                                          const double* weights, double unit, const u32* rank,
                                          const Index* starts, const Index* ends, double* roots) {
    for (i64 e = thread_number(); e < indptr[n]; e += thread_total()) {
        const i64 u = rank[row_of(indptr, n, e)], v = rank[indices[e]];
        if (v < u) roots[lower_bound(ends, starts[u], starts[u + 1], v)] = cbrt(weights[e] / unit);
    }
}

}  // namespace mub
