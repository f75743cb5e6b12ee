// Work on the wedges of a simple graph with sorted rows, as shared/wedges.h numbers them.
// Counts have 64 bits.
#include "cuda/threads.cuh"
#include "shared/wedges.h"

namespace mub {

using Index = MUB_TYPE;

extern "C" __global__ void degree_classes(const Index* indptr, i64 n, unsigned char* classes) {
    for (i64 u = thread_number(); u < n; u += thread_total())
        classes[u] = degree_class(indptr[u + 1] - indptr[u]);
}

// Marks the entries that stay, if the rows of `least` entries or more are sifted.
extern "C" __global__ void sift_rows(const Index* indptr, const Index* indices, i64 n, i64 nnz,
                                     const unsigned char* classes, i64 least, bool* keep) {
    for (i64 e = thread_number(); e < nnz; e += thread_total()) {
        const i64 u = row_of(indptr, n, e);
        keep[e] = indptr[u + 1] - indptr[u] < least || is_higher(classes, indices[e], u);
    }
}

// One thread a draw. `starts` and `lists` are the CSR arrays of the nodes' lists, and `before[u]` is
// the number of u's first wedge. An edge is always in the list of its lower end.
extern "C" __global__ void count_closed(const Index* starts, const Index* lists, i64 n,
                                        const unsigned char* classes, const i64* before, u64 key,
                                        i64 start, i64 stop, u64* total) {
    u64 closed = 0;
    for (i64 draw = start + thread_number(); draw < stop; draw += thread_total()) {
        const i64 number = draw_wedge(key, draw, before[n]), u = row_of(before, n, number);
        const i64 t = number - before[u], i = later_end(t);
        const i64 a = lists[starts[u] + i], b = lists[starts[u] + t - pairs_of(i)];
        const i64 lower = is_higher(classes, a, b) ? b : a;
        closed += is_higher(classes, lower, u) &&
                  find(lists, starts[lower], starts[lower + 1], a + b - lower) >= 0;
    }
    add_to_total(total, closed);
}

}  // namespace mub
