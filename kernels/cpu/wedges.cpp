// Work on the wedges of a simple graph with sorted rows, as shared/wedges.h numbers them. Sampling
// copies only the rows that are sifted, and of the others reads only the entries that it draws.
// Weighted triangles are summed over the same wedges, for a graph or for any sparse matrix.
#include "shared/sums.h"
#include "shared/wedges.h"

#include <nanobind/stl/complex.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <memory>
#include <numeric>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace {

using namespace mub;
using Pair = std::complex<double>;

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

// The product of std::complex would call a library function, to mend infinities.
double times(double x, double y) { return x * y; }
Pair times(Pair x, Pair y) {
    return {x.real() * y.real() - x.imag() * y.imag(), x.real() * y.imag() + x.imag() * y.real()};
}
double size_of(double x) { return std::abs(x); }
double size_of(Pair x) { return std::abs(x.real()) + std::abs(x.imag()); }

// Adds to `sums` the diagonal of A U A, with U as in GraphKernels.cube_diagonal, and if `sized` to
// `sizes` a bound on that of |A| |U| |A|. B is the transpose of A, and a(p) and b(p) are their
// values; it is A itself only for a simple graph. Each row finds its own closed walks, so the order
// of a sum is fixed.
template <bool sized, class I, class T, class Values>
void add_walks(const Graph<I>& A, Values a, const Graph<I>& B, Values b, T* sums, double* sizes, int threads) {
    const auto is_kept = [&](int64_t j, int64_t k) { return (A.classes[k] + (k > j) > B.classes[j]) | (k == j); };
    std::vector<I> first(A.n + 1);
    A.for_nodes(threads, [&](int64_t j, int) {
        const auto kept = [&](I k) { return is_kept(j, k); };
        first[j + 1] = I(std::count_if(A.columns + A.starts[j], A.columns + A.starts[j + 1], kept));
    });
    std::partial_sum(first.begin(), first.end(), first.begin());
    const std::unique_ptr<I[]> ends(new I[first[A.n]]);
    const std::unique_ptr<T[]> values(new T[first[A.n]]);
    A.for_nodes(threads, [&](int64_t j, int) {
        for (int64_t p = A.starts[j], q = first[j]; p < A.starts[j + 1]; ++p)
            if (const I k = A.columns[p]; is_kept(j, k)) ends[q] = k, values[q++] = a(p) * (k == j ? 0.5 : 1.0);
    });
    // In a simple graph a leaf closes no walk, and the column spares the row its cube roots.
    const bool simple = &A == &B;
    std::vector<std::vector<T>> columns(threads);
    A.for_nodes(threads, [&](int64_t i, int thread) {
        if (A.degree(i) < 1 + simple || !B.degree(i)) return;
        columns[thread].resize(A.n);
        T *column = columns[thread].data(), sum = 0, excess = 0;
        double size = 0;
        for (int64_t p = B.starts[i]; p < B.starts[i + 1]; ++p) column[B.columns[p]] = b(p);
        for (int64_t p = A.starts[i]; p < A.starts[i + 1]; ++p) {
            const int64_t j = A.columns[p], stop = first[j + 1];
            T parts[4] = {};
            double part_sizes[4] = {};
            const auto add = [&](int lane, int64_t q) {
                const T term = times(values[q], column[ends[q]]);
                parts[lane] += term;
                if constexpr (sized) part_sizes[lane] += size_of(term);
            };
            int64_t q = first[j];
            for (; q + 4 <= stop; q += 4)
                for (int lane = 0; lane < 4; ++lane) add(lane, q + lane);
            for (; q < stop; ++q) add(0, q);
            const T step = simple ? column[j] : a(p);
            add_compensated(sum, excess, times(step, (parts[0] + parts[1]) + (parts[2] + parts[3])));
            size += size_of(step) * ((part_sizes[0] + part_sizes[1]) + (part_sizes[2] + part_sizes[3]));
        }
        sums[i] += sum;
        if constexpr (sized) sizes[i] += size;
        for (int64_t p = B.starts[i]; p < B.starts[i + 1]; ++p) column[B.columns[p]] = 0;
    });
}

// For each node, the sum over its triangles of the geometric mean of their weights / `unit`.
template <class I>
void triangle_weights(In<I> indptr, In<I> indices, In<double> data, In<uint8_t> classes, double unit,
                      Out<double> sums, int threads) {
    const Graph<I> G(indptr, indices, classes.data(), classes.size());
    require(data.size() == indices.size() && sums.size() == classes.size(), "the arrays' sizes do not fit together");
    const auto root = [unit, weights = data.data()](int64_t p) { return std::cbrt(weights[p] / unit); };
    add_walks<false>(G, root, G, root, sums.data(), nullptr, threads);
}

// `sizes` is empty if they are not wanted.
template <class I, class T>
void upward_walks(In<I> indptr, In<I> indices, In<T> data, In<uint8_t> classes, In<I> t_indptr, In<I> t_indices,
                  In<T> t_data, In<uint8_t> t_classes, Out<T> sums, Out<double> sizes, int threads) {
    const Graph<I> A(indptr, indices, classes.data(), sums.size()), B(t_indptr, t_indices, t_classes.data(), sums.size());
    require(data.size() == indices.size() && t_data.size() == t_indices.size() && classes.size() == sums.size() &&
                t_classes.size() == sums.size() && (!sizes.size() || sizes.size() == sums.size()),
            "the arrays' sizes do not fit together");
    const auto of = [](const T* values) { return [values](int64_t p) { return values[p]; }; };
    const auto a = of(data.data()), b = of(t_data.data());
    if (sizes.size()) add_walks<true>(A, a, B, b, sums.data(), sizes.data(), threads);
    else add_walks<false>(A, a, B, b, sums.data(), nullptr, threads);
}

template <class I>
void bind_index(nb::module_& m) {
    const auto a = nb::arg().noconvert();
    m.def("degree_classes", degree_classes<I>, a, a, WithoutGil());
    m.def("sift_rows", sift_rows<I>, a, a, a, a, a, a, a, a, WithoutGil());
    m.def("count_closed", count_closed<I>, a, a, a, a, a, a, a, a, a, WithoutGil());
    m.def("triangle_weights", triangle_weights<I>, a, a, a, a, a, a, a, WithoutGil());
    m.def("upward_walks", upward_walks<I, double>, a, a, a, a, a, a, a, a, a, a, a, WithoutGil());
    m.def("upward_walks", upward_walks<I, Pair>, a, a, a, a, a, a, a, a, a, a, a, WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    m.def("draw_wedges", draw_wedges, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), WithoutGil());
    bind_index<int32_t>(m);
    bind_index<int64_t>(m);
}
