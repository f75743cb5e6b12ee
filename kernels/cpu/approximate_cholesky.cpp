// The approximate Cholesky factor of a diagonally dominant matrix. The method and its rules are
// stated in mubtrace_gpu/_backends/reference/approximate_cholesky.py, whose factor this is.
//
// Each edge is stored once. It waits in a pool until one of its ends is a candidate, and then in the
// slot of the end whose round comes first. So a candidate finds all its edges in its slot when its
// turn comes, and nothing is ever deleted. Nodes and edges are counted in 32 bits.
#include <nanobind/stl/tuple.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <numeric>
#include <tuple>
#include <utility>
#include <vector>

#include "cpu/binding.h"
#include "cpu/pulse.h"
#include "shared/draws.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace {

using namespace mub;

constexpr double golden = 0.6180339887498949;
constexpr double least_left = 0x1p-36;
constexpr size_t batch_edges = 128;

// Memory that is not cleared, and in huge pages if it is large, as it is read all over.
template <class T>
struct Uncleared : std::allocator<T> {
    template <class U>
    struct rebind {
        using other = Uncleared<U>;
    };
    template <class U, class... Arguments>
    void construct(U* at, Arguments... arguments) {
        if constexpr (sizeof...(arguments) > 0) new (at) U(arguments...);
    }
    T* allocate(size_t count) {
        T* memory = std::allocator<T>::allocate(count);
#ifdef MADV_HUGEPAGE
        constexpr size_t huge_page = size_t(1) << 21;
        const size_t first = (size_t(memory) / huge_page + 1) * huge_page, end = size_t(memory + count);
        if (end >= first + huge_page) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
        return memory;
    }
};
template <class T>
using List = std::vector<T, Uncleared<T>>;

double uniform(u64 state, int node) { return (word(state, node) >> 11) * 0x1p-53; }

struct Edge {
    int u, v;
    double weight;  // minus the entry
};

struct Rows {
    List<i64> indptr;
    List<int> indices;
    List<double> values;

    // Puts the last row first.
    void reverse() {
        std::reverse(indptr.begin(), indptr.end());
        std::reverse(indices.begin(), indices.end());
        std::reverse(values.begin(), values.end());
        for (i64& start : indptr) start = indices.size() - start;
    }
};

class Elimination {
  public:
    List<int> order;
    List<i64> levels{0};
    List<double> pivots;
    Rows columns;  // of the factor, in the order of elimination

    template <class I>
    Elimination(i64 n, const I* indptr, const I* indices, const double* data, const double* excess, u64 key)
        : key(key), nodes(n), turn(n, -1), remaining(n) {
        for (int u = 0; u < n; ++u) nodes[u] = {excess[u], 0, -1}, remaining[u] = u;
        pool.reserve(indptr[n] / 2), order.reserve(n), pivots.reserve(n);
        columns.indptr.reserve(n + 1), columns.indptr.push_back(0);
        columns.indices.reserve(2 * i64(indptr[n])), columns.values.reserve(2 * i64(indptr[n]));
        for (i64 u = 0; u < n; ++u) {
            for (i64 p = indptr[u]; p < indptr[u + 1] && indices[p] < u; ++p)
                if (data[p] != 0) to_pool({int(indices[p]), int(u), -data[p]});
            pulse.advance(0, 5.0 * (indptr[u + 1] - indptr[u]));
        }
        for (u64 stage = 0; !remaining.empty(); ++stage) run_stage(word(key, stage + 1));
    }

    // The factor's rows, in the order of elimination.
    Rows transposed() {
        const i64 n = order.size(), entries = columns.indices.size();
        Rows rows{List<i64>(n + 1), List<int>(entries), List<double>(entries)};
        List<i64> next(n, 0);
        for (int v : columns.indices) ++next[v];
        rows.indptr[0] = 0;
        for (i64 i = 0; i < n; ++i) rows.indptr[i + 1] = rows.indptr[i] + std::exchange(next[order[i]], rows.indptr[i]);
        for (i64 i = 0; i < n; ++i) {
            for (i64 p = columns.indptr[i]; p < columns.indptr[i + 1]; ++p) {
                const i64 q = next[columns.indices[p]]++;
                rows.indices[q] = order[i], rows.values[q] = columns.values[p];
            }
            pulse.advance(0, 10.0 * (columns.indptr[i + 1] - columns.indptr[i]));
        }
        return rows;
    }

  private:
    struct Node {
        double excess;  // negative once it is eliminated
        int degree;     // its edges in the pool
        int seen;       // its index in `star`, or -1
    };
    struct Candidate {
        i64 round, edges;
        int node;
        bool deferred;
    };
    struct Neighbour {
        int node;
        double weight;
    };

    const u64 key;
    Pulse pulse{1};
    List<Node> nodes;
    List<int> turn;  // a candidate's index until its turn, and else -1
    List<int> remaining;
    List<Edge> pool;
    size_t checked = 0;  // no candidate can take the pool's edges before this
    List<Candidate> candidates;
    List<Neighbour> slots, star, sorted;
    List<u64> keys;
    List<double> sizes, heavier;
    i64 capacity = 0;  // of a slot

    void to_pool(Edge edge) { pool.push_back(edge), ++nodes[edge.u].degree, ++nodes[edge.v].degree; }

    // Returns whether the candidate had room for the edge.
    bool to_slot(unsigned index, int other, double weight) {
        Candidate& candidate = candidates[index];
        if (candidate.edges == capacity) return candidate.deferred = true, false;
        slots[index * capacity + candidate.edges++] = {other, weight};
        return true;
    }

    // Returns whether a candidate has taken the edge.
    bool to_candidate(Edge edge) {
        const unsigned a = turn[edge.u], b = turn[edge.v], none = -1, first = std::min(a, b), second = std::max(a, b);
        if (first == none) return false;
        const int early = a < b ? edge.u : edge.v, late = edge.u ^ edge.v ^ early;
        if (second != none) candidates[second].deferred |= candidates[first].round == candidates[second].round;
        return to_slot(first, late, edge.weight) || (second != none && to_slot(second, early, edge.weight));
    }

    // Hands the pool's unchecked edges to their candidates, in batches whose memory is prefetched.
    void distribute() {
        Edge batch[batch_edges];
        bool stays[batch_edges];
        for (size_t first = checked; first < pool.size(); first += batch_edges) {
            const Edge* edges = pool.data() + first;
            const int size = int(std::min(batch_edges, pool.size() - first));
            for (int j = 0; j < size; ++j) stays[j] = (turn[edges[j].u] & turn[edges[j].v]) < 0;
            Edge* kept = pool.data() + checked;
            int count = 0;
            for (int j = 0; j < size; ++j) *kept = batch[count] = edges[j], kept += stays[j], count += !stays[j];
            checked = kept - pool.data();
            const auto taker = [&](int j) { return std::min<unsigned>(turn[batch[j].u], turn[batch[j].v]); };
            for (int j = 0; j < count; ++j) {
                __builtin_prefetch(&candidates[taker(j)]);
                __builtin_prefetch(&nodes[batch[j].u]), __builtin_prefetch(&nodes[batch[j].v]);
            }
            for (int j = 0; j < count; ++j) __builtin_prefetch(slots.data() + taker(j) * capacity + candidates[taker(j)].edges);
            for (int j = 0; j < count; ++j) {
                if (to_candidate(batch[j])) --nodes[batch[j].u].degree, --nodes[batch[j].v].degree;
                else pool[checked++] = batch[j];
            }
            pulse.advance(0, 5.0 * batch_edges);
        }
        pool.resize(checked);
    }

    void choose_candidates(u64 state) {
        // The threshold is the lower quartile of the degrees, which is under twice their mean.
        const i64 count = remaining.size(), most = 4 * i64(pool.size()) / count + 1;
        std::vector<i64> counts(most + 1);
        for (int v : remaining) ++counts[std::min<i64>(nodes[v].degree, most)];
        i64 threshold = 0;
        for (i64 below = counts[0]; 4 * below < count;) below += counts[++threshold];
        capacity = threshold + threshold / 4;

        const auto round_of = [&](int v) { return nodes[v].degree + i64(nodes[v].degree * uniform(state, v)); };
        std::vector<i64> starts(2 * threshold + 2);
        for (int v : remaining)
            if (nodes[v].degree <= threshold) ++starts[round_of(v) + 1];
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        candidates.resize(starts.back());
        slots.clear(), slots.resize(candidates.size() * capacity);
        for (int v : remaining)
            if (nodes[v].degree <= threshold) {
                const i64 round = round_of(v);
                candidates[turn[v] = int(starts[round]++)] = {round, 0, v, false};
            }
    }

    void run_stage(u64 state) {
        choose_candidates(state);
        checked = 0, distribute();
        for (size_t i = 0; i < candidates.size(); ++i) {
            const Candidate candidate = candidates[i];
            const Neighbour* slot = slots.data() + i * capacity;
            if (const size_t later = i + 2; later < candidates.size()) {
                __builtin_prefetch(&nodes[candidates[later].node]);
                for (i64 j = 0; j < candidates[later].edges; ++j) __builtin_prefetch(&nodes[slots[later * capacity + j].node]);
            }
            turn[candidate.node] = -1;
            if (!candidate.deferred) eliminate(candidate.node, slot, candidate.edges);
            else for (i64 j = 0; j < candidate.edges; ++j) to_pool({candidate.node, slot[j].node, slot[j].weight});
            const bool ends_round = i + 1 == candidates.size() || candidates[i + 1].round != candidate.round;
            if (ends_round || pool.size() - checked >= batch_edges) distribute();
            if (ends_round && i64(order.size()) > levels.back()) levels.push_back(order.size());
            pulse.advance(0, 50.0 * (candidate.edges + 1));
        }
        const auto is_gone = [&](int v) { return nodes[v].excess < 0; };
        remaining.erase(std::remove_if(remaining.begin(), remaining.end(), is_gone), remaining.end());
    }

    // Fills `star` with the node's neighbours, each once, and returns the sum of their weights' sizes.
    double merge(int node, const Neighbour* slot, i64 edges) {
        star.resize(edges), sizes.resize(edges);
        int count = 0, kept = 0;
        for (i64 j = 0; j < edges; ++j) {
            const auto [v, weight] = slot[j];
            star[count] = {v, 0}, sizes[count] = 0;
            const int k = nodes[v].seen = nodes[v].seen < 0 ? count : nodes[v].seen;
            count += k == count;
            star[k].weight += weight, sizes[k] += std::abs(weight);
        }
        double total = 0;
        for (int k = 0; k < count; ++k) {
            const auto [v, weight] = star[k];
            const double cancelled = sizes[k] - std::abs(weight);
            nodes[v].seen = -1;
            if (cancelled > 0) nodes[node].excess += cancelled, nodes[v].excess += cancelled;
            if (std::abs(weight) > least_left * sizes[k]) star[kept++] = star[k], total += std::abs(weight);
        }
        star.resize(kept);
        return total;
    }

    // Fills `sorted` with the neighbours, from the lightest to the heaviest.
    void sort_star(double total) {
        const size_t count = star.size();
        keys.resize(count), sorted.resize(count);
        for (size_t j = 0; j < count; ++j) {
            const double share = std::abs(star[j].weight) / total * golden;
            u64 bits;
            std::memcpy(&bits, &share, sizeof bits);
            keys[j] = bits >> 48 << 32 | u64(star[j].node);
        }
        if (count <= 32) {  // counting has no branch to mispredict
            for (size_t j = 0; j < count; ++j) {
                size_t rank = 0;
                for (size_t k = 0; k < count; ++k) rank += keys[k] < keys[j];
                sorted[rank] = star[j];
            }
            return;
        }
        for (size_t j = 0; j < count; ++j) nodes[star[j].node].seen = int(j);
        std::sort(keys.begin(), keys.end());
        for (size_t j = 0; j < count; ++j) sorted[j] = star[std::exchange(nodes[u32(keys[j])].seen, -1)];
    }

    void eliminate(int node, const Neighbour* slot, i64 edges) {
        const double total = merge(node, slot, edges), pivot = total + nodes[node].excess;
        sort_star(total);
        const i64 count = sorted.size();
        const double factor = 1 / std::sqrt(pivot), leak = nodes[node].excess / pivot;
        heavier.resize(count);
        double sum = 0;
        for (i64 j = count - 1; j >= 0; --j) heavier[j] = sum, sum += std::abs(sorted[j].weight);

        const double draw = uniform(key, node);
        for (i64 j = 0; j < count; ++j) {
            const auto [v, weight] = sorted[j];
            columns.indices.push_back(v), columns.values.push_back(weight * factor);
            nodes[v].excess += std::abs(weight) * leak;
            if (j + 1 == count) break;
            const double turns = draw + j * golden, point = (turns - i64(turns)) * heavier[j];
            i64 k = j + 1;  // becomes the first with heavier[k] <= point
            for (i64 span = count - k; span > 1; span -= span / 2) k += heavier[k + span / 2 - 1] > point ? span / 2 : 0;
            to_pool({v, sorted[k].node, std::copysign(heavier[j] / pivot, sorted[k].weight) * weight});
        }
        columns.indptr.push_back(columns.indices.size());
        order.push_back(node), pivots.push_back(pivot), nodes[node].excess = -1;
    }
};

template <class T>
nb::ndarray<nb::numpy, T> to_numpy(List<T>& list) {
    auto* kept = new List<T>(std::move(list));
    const nb::capsule owner(kept, [](void* p) noexcept { delete static_cast<List<T>*>(p); });
    return nb::ndarray<nb::numpy, T>(kept->data(), {kept->size()}, owner);
}

// Returns the order, the levels, the pivots, and the arrays of the forward and the backward solve.
template <class I>
auto approximate_cholesky(In<I> indptr, In<I> indices, In<double> data, In<double> excess, u64 key) {
    const i64 n = excess.size();
    require(i64(indptr.size()) == n + 1 && data.size() == indices.size(), "the arrays do not fit the matrix");
    require(n < INT32_MAX && data.size() < INT32_MAX, "the matrix is too large for 32 bits");
    std::unique_ptr<Elimination> done;
    Rows rows;
    {
        nb::gil_scoped_release released;
        done = std::make_unique<Elimination>(n, indptr.data(), indices.data(), data.data(), excess.data(), key);
        rows = done->transposed();
        done->columns.reverse();
    }
    const auto arrays = [](Rows& of) { return std::tuple(to_numpy(of.indptr), to_numpy(of.indices), to_numpy(of.values)); };
    return std::tuple(to_numpy(done->order), to_numpy(done->levels), to_numpy(done->pivots), arrays(rows), arrays(done->columns));
}

}  // namespace

MUB_BIND(m) {
    const auto a = nb::arg().noconvert();
    m.def("approximate_cholesky", approximate_cholesky<int32_t>, a, a, a, a, a);
    m.def("approximate_cholesky", approximate_cholesky<int64_t>, a, a, a, a, a);
}
