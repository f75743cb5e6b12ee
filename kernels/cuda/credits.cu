// The triangles of each node of an oriented graph: see oriented.cuh. `rows` has each entry's row.
//
// An edge u -> v has two values: a matrix's entries (u, v) and (v, u). A triangle weighs the sum of
// the products along its two cycles. Without the second values it weighs the product of the first,
// and without any it weighs 1. A node has fewer triangles than the graph has edges, so doubles
// count them exactly.
//
// No node's counter is touched once for each triangle. A triangle w < v < u is added to its edges
// u -> v and u -> w in `edge_sums`, and `credit_edges` hands those on. So no sum has more terms than
// a node has edges. Triangles of hubs that weigh 1 are not even visited one by one.
#include "cuda/oriented.cuh"
#include "cuda/values.cuh"

namespace mub {

using Wide = MUB_TYPE;

MUB_FN bool is_zero(Wide x) { return real(x) == 0 && imag(x) == 0; }

// Runs body(credit), where credit(v, x) adds x to sums[v]. Every block keeps meeting the first 256
// nodes, so it adds those up in shared memory. Any other node has at most 1/128 of the edges. All
// threads must call.
template <class Body>
MUB_FN void with_credits(Wide* sums, Body body) {
    __shared__ Wide busiest[block_threads];
    const i64 slot = i64(threadIdx.y) * blockDim.x + threadIdx.x;
    busiest[slot] = {};
    __syncthreads();
    body([&](i64 v, Wide x) {
        if (is_zero(x)) return;
        if (v < block_threads) {
            add_to(busiest + v, x);
        } else {
            add_to(sums + v, x);
        }
    });
    __syncthreads();
    if (!is_zero(busiest[slot])) add_to(sums + slot, busiest[slot]);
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
extern "C" __global__ void credit_shared_hubs(MUB_MASKED, Wide* sums) {
    MUB_MASKS;
    with_credits(sums, [&](auto credit) {
        const auto credit_hub = [&](int bit, int count) { credit(masks.hub(bit), Wide{double(count)}); };
        BitCounts shared = {};
        sum_masked_edges(
            indptr, indices, n, masks,
            [&](i64, i64, i64 v, u64 own, u64 other) {
                if (own & other) shared.add(own & other);
                if (shared.is_full()) shared.drain(credit_hub);
                const int count = sum_along_row(popcount(own & other));
                if (threadIdx.x == 0) credit(v, Wide{double(count)});
                return count;
            },
            [&](i64 u, int count, bool) {
                if (threadIdx.x == 0) credit(u, Wide{double(count)});
            });
        shared.drain(credit_hub);
    });
}

// The weight of the triangle with the edges e = u -> v, p = u -> w and q = v -> w, which p gains.
MUB_FN Wide weigh(const Wide* forth, const Wide* back, i64 e, i64 p, i64 q, Wide* edge_sums) {
    const Wide weight = back    ? forth[e] * forth[q] * back[p] + back[e] * back[q] * forth[p]
                        : forth ? forth[e] * forth[p] * forth[q]
                                : Wide{1};
    add_to(edge_sums + p, weight);
    return weight;
}

// Most shared hubs are in the first words, so the warp takes each word that has any together, with a
// thread for two of its bits. Rows are sorted, so the bits below a hub's own tell how far its entry
// is from that of `places`, and neighbouring threads read neighbouring values.
extern "C" __global__ void weigh_shared_hubs(MUB_MASKED, const Index* places, const Wide* forth,
                                             const Wide* back, Wide* edge_sums) {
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
        Wide sum = {};
        for (; waiting; waiting &= waiting - 1) {
            const Word word = stage[lowest_bit(waiting)];
            for (u64 bit = 1ull << threadIdx.x; bit; bit <<= warp_threads) {
                if (!(word.own & word.other & bit)) continue;
                const i64 p = popcount(word.own & (bit - 1)), q = popcount(word.other & (bit - 1));
                sum = sum + weigh(forth, back, e, word.p + p, word.q + q, edge_sums);
            }
        }
        __syncwarp();
        sum = sum_along_row(sum);
        if (threadIdx.x == 0) add_to(edge_sums + e, sum);
        return 0;
    };
    sum_masked_edges(indptr, indices, n, masks, weigh_edge, [](i64, int, bool) {});
}

extern "C" __global__ void weigh_triangles(const Index* indptr, const Index* indices,
                                           const Index* rows, i64 nnz, const Wide* forth,
                                           const Wide* back, Wide* edge_sums) {
    for (i64 e = first_edge(); e < nnz; e += edge_stride()) {
        Wide sum = {};
        search_edge(indptr, indices, rows[e], e,
                    [&](i64 p, i64 q) { sum = sum + weigh(forth, back, e, p, q, edge_sums); });
        if (!is_zero(sum)) add_to(edge_sums + e, sum);
    }
}

// Both of the edges that hold a triangle start at its node u, which so takes half of each.
extern "C" __global__ void credit_edges(const Index* indices, const Index* rows, i64 nnz,
                                        const Wide* edge_sums, Wide* sums) {
    with_credits(sums, [&](auto credit) {
        for (i64 e = thread_number(); e < nnz; e += thread_total()) {
            const Wide sum = edge_sums[e];
            if (!is_zero(sum)) credit(rows[e], sum * 0.5), credit(indices[e], sum);
        }
    });
}

// The closed walks of three steps that go along an edge and back, and take a loop at either end.
extern "C" __global__ void credit_loops(const Index* indices, const Index* rows, i64 nnz,
                                        const Wide* forth, const Wide* back, const Wide* loops,
                                        Wide* sums) {
    with_credits(sums, [&](auto credit) {
        for (i64 e = thread_number(); e < nnz; e += thread_total()) {
            const i64 u = rows[e], v = indices[e];
            const Wide both = forth[e] * back[e];
            credit(u, both * (loops[u] * 2.0 + loops[v]));
            credit(v, both * (loops[v] * 2.0 + loops[u]));
        }
    });
}

// Puts a matrix's values in the order of its oriented edges, whose CSR arrays are `starts` and
// `ends`. Row u has the number rank[u] there. The outputs start at zero, and `back` and `loops` are
// null for a simple graph.
extern "C" __global__ void orient_values(const Index* indptr, const Index* indices, i64 n,
                                         const Wide* values, const u32* rank, const Index* starts,
                                         const Index* ends, Wide* forth, Wide* back, Wide* loops) {
    for (i64 e = thread_number(); e < indptr[n]; e += thread_total()) {
        const i64 u = rank[row_of(indptr, n, e)], v = rank[indices[e]];
        if (v < u) {
            forth[lower_bound(ends, starts[u], starts[u + 1], v)] = values[e];
        } else if (loops) {
            (u < v ? back[lower_bound(ends, starts[v], starts[v + 1], u)] : loops[u]) = values[e];
        }
    }
}

}  // namespace mub
