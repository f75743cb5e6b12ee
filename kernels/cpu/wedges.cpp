// Work on the wedges of a simple graph with sorted rows, as shared/wedges.h numbers them. Sampling
// copies only the rows that are sifted, and of the others reads only the entries that it draws.
#include "shared/sums.h"
#include "shared/wedges.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace {

using namespace mub;

constexpr int64_t chunk_entries = 1 << 15, chunk_draws = 1 << 10;
constexpr int searches_at_once = 32;  // so that their cache misses overlap

template <class I>
struct Graph {
    int64_t n;
    const I *starts, *columns;
    const uint8_t* classes;

    Graph(In<I> indptr, In<I> indices, const uint8_t* classes, size_t nodes)
        : n(nodes), starts(indptr.data()), columns(indices.data()), classes(classes) {
        require(indptr.size() == nodes + 1, "one number a node is needed");
    }

    int64_t degree(int64_t u) const { return starts[u + 1] - starts[u]; }

    // body(u, thread) for the nodes with an edge, in chunks of about equally many entries.
    template <class Body>
    void for_nodes(int threads, const Body& body) const {
        const auto first = [&](int64_t chunk) { return std::lower_bound(starts, starts + n, chunk * chunk_entries) - starts; };
        parallel_for((starts[n] + chunk_entries - 1) / chunk_entries, threads, [&](int64_t chunk, int thread) {
            for (int64_t u = first(chunk), end = first(chunk + 1); u < end; ++u) body(u, thread);
        });
    }
};

template <class I>
void degree_classes(In<I> indptr, Out<uint8_t> classes) {
    require(indptr.size() == classes.size() + 1, "one number a node is needed");
    const I* starts = indptr.data();
    uint8_t *ranks = classes.data(), common[256];
    for (int degree = 0; degree < 256; ++degree) common[degree] = degree_class(degree);
    for (int64_t u = 0, n = classes.size(); u < n; ++u) {
        const int64_t degree = starts[u + 1] - starts[u];
        ranks[u] = degree < 256 ? common[degree] : degree_class(degree);
    }
}

// Sifts the rows of `least` entries or more into `lists`, where u's begins at places[u]. Sets before[u]
// to the number of u's first wedge, and before[n] to the total.
template <class I>
void sift_rows(In<I> indptr, In<I> indices, In<uint8_t> classes, int64_t least, Out<I> places, Out<I> lists,
               Out<int64_t> before, int threads) {
    const Graph<I> G(indptr, indices, classes.data(), classes.size());
    require(places.size() == classes.size() && lists.size() == indices.size() && before.size() == indptr.size(),
            "the arrays' sizes do not fit together");
    I *place = places.data(), *kept = lists.data();
    int64_t* counts = before.data() + 1;
    // Only nodes of these classes can stay. A bit a node fits the cache where a byte does not.
    const uint8_t lowest = degree_class(least);
    std::vector<u64> high(G.n / 64 + 1);
    int64_t highs = 0;
    for (int64_t u = 0; u < G.n; ++u)
        if (G.classes[u] >= lowest) high[u / 64] |= 1ull << u % 64, ++highs;
    for (int64_t u = 0, filled = 0; u < G.n; ++u) {
        place[u] = I(filled), counts[u] = G.degree(u);
        filled += counts[u] >= least ? std::min(counts[u], highs) : 0;
    }
    G.for_nodes(threads, [=, bits = high.data()](int64_t u, int) {
        if (G.degree(u) < least) return;
        I *const list = kept + place[u], *end = list, *next = list;
        for (const I *v = G.columns + G.starts[u], *last = v + G.degree(u); v < last; ++v) {
            const u64 node = *end = *v;
            end += bits[node / 64] >> node % 64 & 1;
        }
        for (const I* v = list; v < end; ++v) {
            const I node = *next = *v;
            next += is_higher(G.classes, node, u);
        }
        counts[u] = next - list;
    });
    counts[-1] = 0;
    for (int64_t u = 0, total = 0; u < G.n; ++u) counts[u] = total += pairs_of(counts[u]);
}

void draw_wedges(u64 key, u64 start, int64_t total, Out<int64_t> numbers) {
    require(total > 0, "there is no wedge to draw");
    for (size_t i = 0; i < numbers.size(); ++i) numbers.data()[i] = draw_wedge(key, start + i, total);
}

// How many of the pairs (a, b) are edges: binary searches side by side, without branches.
template <class I>
int64_t count_edges(const Graph<I>& G, const I* a, const I* b, int pairs) {
    const I* base[searches_at_once];
    int64_t length[searches_at_once], longest = 0, found = 0;
    for (int k = 0; k < pairs; ++k) {
        base[k] = G.columns + G.starts[a[k]], length[k] = G.degree(a[k]);
        longest = std::max(longest, length[k]);
        __builtin_prefetch(base[k] + length[k] / 2);
    }
    for (; longest > 1; longest -= longest / 2)
        for (int k = 0; k < pairs; ++k) {
            const int64_t half = length[k] / 2;
            base[k] += half & -int64_t(base[k][half] <= b[k]);
            length[k] -= half;
            __builtin_prefetch(base[k] + length[k] / 2);
        }
    for (int k = 0; k < pairs; ++k) found += *base[k] == b[k];
    return found;
}

// The arrays are those of sift_rows, and the numbers are sorted. A chunk of draws goes through one
// stage after another, so that the cache misses of each overlap.
template <class I>
int64_t count_closed(In<I> indptr, In<I> indices, In<uint8_t> classes, int64_t least, In<I> places, In<I> lists,
                     In<int64_t> before, In<int64_t> numbers, int threads) {
    const Graph<I> G(indptr, indices, classes.data(), classes.size());
    const int64_t *firsts = before.data(), *drawn = numbers.data(), draws = numbers.size();
    require(before.size() == indptr.size() && (!draws || (drawn[0] >= 0 && drawn[draws - 1] < firsts[G.n])),
            "there is no such wedge");
    std::vector<int64_t> closed((draws + chunk_draws - 1) / chunk_draws);
    parallel_for(closed.size(), threads, [&](int64_t chunk, int) {
        const int64_t *own = drawn + chunk * chunk_draws, count = std::min(chunk_draws, drawn + draws - own);
        I centres[chunk_draws], a[chunk_draws], b[chunk_draws];
        const I* ends[chunk_draws][2];
        for (int64_t k = 0, u = 0; k < count; ++k) {
            int64_t leap = 1;
            for (; u + leap < G.n && firsts[u + leap] <= own[k]; leap *= 2) u += leap;
            for (; leap /= 2;) u += leap & -int64_t(firsts[std::min(u + leap, G.n)] <= own[k]);
            centres[k] = I(u);
        }
        for (int64_t k = 0; k < count; ++k) {
            const int64_t u = centres[k], t = own[k] - firsts[u], i = later_end(t);
            const I* list = G.degree(u) < least ? G.columns + G.starts[u] : lists.data() + places.data()[u];
            ends[k][0] = list + i, ends[k][1] = list + t - pairs_of(i);
        }
        for (int64_t k = 0; k < count; ++k) a[k] = *ends[k][0], b[k] = *ends[k][1];
        int64_t pairs = 0;
        for (int64_t k = 0; k < count; ++k) {
            const I v = a[k], w = b[k];
            const bool longer = G.classes[v] > G.classes[w];  // the shorter row is searched
            a[pairs] = longer ? w : v, b[pairs] = longer ? v : w;
            pairs += is_higher(G.classes, v, centres[k]) & is_higher(G.classes, w, centres[k]);
        }
        for (int64_t k = 0; k < pairs; k += searches_at_once)
            closed[chunk] += count_edges(G, a + k, b + k, int(std::min<int64_t>(searches_at_once, pairs - k)));
    });
    return std::accumulate(closed.begin(), closed.end(), int64_t(0));
}

// For each node, the sum over its triangles of the geometric mean of their weights / `unit`. A node
// finds each of its own triangles, from the lower of the other two, so the order of a sum is fixed.
// `sums` starts at zero.
template <class I>
void triangle_weights(In<I> indptr, In<I> indices, In<double> data, double unit, In<uint8_t> classes,
                      Out<double> sums, int threads) {
    const Graph<I> G(indptr, indices, classes.data(), classes.size());
    require(data.size() == indices.size() && sums.size() == classes.size(), "the arrays' sizes do not fit together");
    std::vector<I> first(G.n + 1);
    G.for_nodes(threads, [&](int64_t u, int) {
        const auto above = [&](I v) { return is_higher(G.classes, v, u); };
        first[u + 1] = I(std::count_if(G.columns + G.starts[u], G.columns + G.starts[u + 1], above));
    });
    std::partial_sum(first.begin(), first.end(), first.begin());
    const auto root = [&](int64_t p) { return std::cbrt(data.data()[p] / unit); };
    std::vector<I> higher(first[G.n]);
    std::vector<double> roots(higher.size());
    G.for_nodes(threads, [&](int64_t u, int) {
        for (int64_t p = G.starts[u], q = first[u]; p < G.starts[u + 1]; ++p)
            if (is_higher(G.classes, G.columns[p], u)) higher[q] = G.columns[p], roots[q++] = root(p);
    });
    std::vector<std::vector<double>> rows(threads);
    G.for_nodes(threads, [&](int64_t u, int thread) {
        const int64_t begin = G.starts[u], end = G.starts[u + 1];
        if (end - begin < 2) return;
        rows[thread].resize(G.n);
        double* row = rows[thread].data();
        for (int64_t p = begin; p < end; ++p) row[G.columns[p]] = root(p);
        sums.data()[u] = accurate_sum(begin, end, [&](int64_t p) {
            const int64_t v = G.columns[p], stop = first[v + 1];
            double parts[4] = {};
            int64_t q = first[v];
            for (; q + 4 <= stop; q += 4)
                for (int l = 0; l < 4; ++l) parts[l] += roots[q + l] * row[higher[q + l]];
            for (; q < stop; ++q) parts[0] += roots[q] * row[higher[q]];
            return row[v] * ((parts[0] + parts[1]) + (parts[2] + parts[3]));
        });
        for (int64_t p = begin; p < end; ++p) row[G.columns[p]] = 0;
    });
}

template <class I>
void bind_index(nb::module_& m) {
    const auto a = nb::arg().noconvert();
    m.def("degree_classes", degree_classes<I>, a, a, WithoutGil());
    m.def("sift_rows", sift_rows<I>, a, a, a, a, a, a, a, a, WithoutGil());
    m.def("count_closed", count_closed<I>, a, a, a, a, a, a, a, a, a, WithoutGil());
    m.def("triangle_weights", triangle_weights<I>, a, a, a, a, a, a, a, WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    m.def("draw_wedges", draw_wedges, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), WithoutGil());
    bind_index<int32_t>(m);
    bind_index<int64_t>(m);
}
