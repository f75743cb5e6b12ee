// The approximate Cholesky factor of a diagonally dominant matrix. The method and its rules are
// stated in mubtrace_gpu/_backends/reference/approximate_cholesky.py, whose factor this is.
//
// Each edge is stored once. It waits in a pool until one of its ends is a candidate, and then in the
// slot of the end whose round comes first. So a candidate finds all its edges in its slot when its
// turn comes, and nothing is ever deleted. Nodes are numbered in 32 bits.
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

// Memory that is not cleared, and in huge pages if it is large: faults would take a third of the time.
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
        if (count * sizeof(T) >= 1 << 22) madvise(reinterpret_cast<void*>(size_t(memory) & ~size_t(4095)), count * sizeof(T), MADV_HUGEPAGE);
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
};

class Elimination {
  public:
    List<int> order;
    List<i64> levels{0};
    List<double> pivots;
    Rows columns;  // of the factor, in the order of elimination

    template <class I>
    Elimination(i64 n, const I* indptr, const I* indices, const double* data, const double* excess, u64 key)
        : key(key), excess(excess, excess + n), degree(n, 0), turn(n, -1), seen(n, -1), remaining(n) {
        std::iota(remaining.begin(), remaining.end(), 0);
        pool.reserve(indptr[n] / 2), order.reserve(n), pivots.reserve(n);
        columns.indptr.reserve(n + 1), columns.indptr.push_back(0);
        columns.indices.reserve(2 * indptr[n]), columns.values.reserve(2 * indptr[n]);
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
        List<i64>& next = degree;  // which is all zeros by now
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
    List<double> excess;
    List<i64> degree;  // a node's edges in the pool
    // A candidate's index until its turn, and a neighbour's index in `star`. Both are -1 otherwise.
    List<int> turn, seen;
    List<int> remaining;
    List<Edge> pool;
    List<Candidate> candidates;
    List<Neighbour> slots, star, sorted;
    List<u64> keys;
    List<double> sizes, heavier;
    i64 capacity = 0;  // of a slot

    void to_pool(Edge edge) { pool.push_back(edge), ++degree[edge.u], ++degree[edge.v]; }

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

    void place(Edge edge) {
        if (!to_candidate(edge)) to_pool(edge);
    }

    void choose_candidates(u64 state) {
        // The threshold is the lower quartile of the degrees, which is under twice their mean.
        const i64 count = remaining.size(), most = 4 * i64(pool.size()) / count + 1;
        std::vector<i64> counts(most + 1);
        for (int v : remaining) ++counts[std::min(degree[v], most)];
        i64 threshold = 0;
        for (i64 below = counts[0]; 4 * below < count;) below += counts[++threshold];
        capacity = threshold + threshold / 4;

        const auto round_of = [&](int v) { return degree[v] + i64(degree[v] * uniform(state, v)); };
        std::vector<i64> starts(2 * threshold + 2);
        for (int v : remaining)
            if (degree[v] <= threshold) ++starts[round_of(v) + 1];
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        candidates.resize(starts.back());
        slots.clear(), slots.resize(candidates.size() * capacity);
        for (int v : remaining)
            if (degree[v] <= threshold) {
                const i64 round = round_of(v);
                candidates[turn[v] = int(starts[round]++)] = {round, 0, v, false};
            }
    }

    void run_stage(u64 state) {
        choose_candidates(state);
        size_t kept = 0;
        for (const Edge edge : pool) {
            if (to_candidate(edge)) --degree[edge.u], --degree[edge.v];
            else pool[kept++] = edge;
        }
        pulse.advance(0, 5.0 * pool.size());
        pool.resize(kept);

        for (size_t i = 0; i < candidates.size(); ++i) {
            const Candidate candidate = candidates[i];
            const Neighbour* slot = slots.data() + i * capacity;
            turn[candidate.node] = -1;
            if (!candidate.deferred) eliminate(candidate.node, slot, candidate.edges);
            else for (i64 j = 0; j < candidate.edges; ++j) place({candidate.node, slot[j].node, slot[j].weight});
            const bool ends_round = i + 1 == candidates.size() || candidates[i + 1].round != candidate.round;
            if (ends_round && i64(order.size()) > levels.back()) levels.push_back(order.size());
            pulse.advance(0, 50.0 * (candidate.edges + 1));
        }
        const auto is_gone = [&](int v) { return excess[v] < 0; };
        remaining.erase(std::remove_if(remaining.begin(), remaining.end(), is_gone), remaining.end());
    }

    // Fills `star` with the node's neighbours, each once, and returns the sum of their weights' sizes.
    double merge(int node, const Neighbour* slot, i64 edges) {
        star.resize(edges), sizes.resize(edges);
        int count = 0, kept = 0;
        for (i64 j = 0; j < edges; ++j) {
            const auto [v, weight] = slot[j];
            star[count] = {v, 0}, sizes[count] = 0;
            const int k = seen[v] = seen[v] < 0 ? count : seen[v];
            count += k == count;
            star[k].weight += weight, sizes[k] += std::abs(weight);
        }
        double total = 0;
        for (int k = 0; k < count; ++k) {
            const auto [v, weight] = star[k];
            const double cancelled = sizes[k] - std::abs(weight);
            seen[v] = -1;
            if (cancelled > 0) excess[node] += cancelled, excess[v] += cancelled;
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
        for (size_t j = 0; j < count; ++j) seen[star[j].node] = int(j);
        std::sort(keys.begin(), keys.end());
        for (size_t j = 0; j < count; ++j) sorted[j] = star[std::exchange(seen[u32(keys[j])], -1)];
    }

    void eliminate(int node, const Neighbour* slot, i64 edges) {
        const double total = merge(node, slot, edges), pivot = total + excess[node];
        sort_star(total);
        const i64 count = sorted.size();
        const double factor = 1 / std::sqrt(pivot), leak = excess[node] / pivot;
        heavier.resize(count);
        double sum = 0;
        for (i64 j = count - 1; j >= 0; --j) heavier[j] = sum, sum += std::abs(sorted[j].weight);

        const double draw = uniform(key, node);
        for (i64 j = 0; j < count; ++j) {
            const auto [v, weight] = sorted[j];
            columns.indices.push_back(v), columns.values.push_back(weight * factor);
            excess[v] += std::abs(weight) * leak;
            if (j + 1 == count) break;
            const double turns = draw + j * golden, point = (turns - i64(turns)) * heavier[j];
            i64 k = j + 1;  // becomes the first with heavier[k] <= point
            for (i64 span = count - k; span > 1; span -= span / 2) k += heavier[k + span / 2 - 1] > point ? span / 2 : 0;
            place({v, sorted[k].node, std::copysign(heavier[j] / pivot, sorted[k].weight) * weight});
        }
        columns.indptr.push_back(columns.indices.size());
        order.push_back(node), pivots.push_back(pivot), excess[node] = -1;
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
    require(n < INT32_MAX && i64(indptr.size()) == n + 1 && data.size() == indices.size(), "the arrays do not fit the matrix");
    std::unique_ptr<Elimination> done;
    Rows rows;
    {
        nb::gil_scoped_release released;
        done = std::make_unique<Elimination>(n, indptr.data(), indices.data(), data.data(), excess.data(), key);
        rows = done->transposed();
        auto& [starts, nodes, values] = done->columns;
        std::reverse(starts.begin(), starts.end()), std::reverse(nodes.begin(), nodes.end()), std::reverse(values.begin(), values.end());
        for (i64& start : starts) start = nodes.size() - start;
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
