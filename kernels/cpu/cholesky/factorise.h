// The left-looking supernodal Cholesky factorisation (Ng and Peyton, 1993).
//
// A panel takes its columns of A, subtracts an update from each earlier supernode that has rows
// among its columns, and is then factorised as a dense block. Only that panel is written to, and
// its updates have a fixed order, so our threads need no locks and change no bit of the result.
//
// First the subtrees are factorised. Then the panels of the top take the subtrees' updates, all at
// once. Last, the top takes its own updates and is factorised, one panel after another.
#pragma once

#include "cpu/cholesky/layout.h"
#include "cpu/parallel.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

template <class T>
class Factoriser {
  public:
    // A is in CSR layout, with both triangles. The panels must be zero.
    Factoriser(Panels<T> L, const int* starts, const int* columns, const T* data, int threads, nb::handle report)
        : L(L), layout(L.layout), starts(starts), columns(columns), data(data), threads(layout.useful(threads)),
          scratch(this->threads), pulse(this->threads, report, layout.work) {}

    // Returns whether every pivot is positive and finite.
    bool run(double* pivots) {
        parallel_for(layout.forests.size(), threads, [&](int64_t forest, int thread) {
            for (int J = layout.forests[forest].first; J < layout.forests[forest].second && !pulse.stopped; ++J)
                assemble(J, thread), update(J, false, thread), finish(J, thread, pivots);
        });
        const int64_t tops = layout.top.size(), chunks = std::min<int64_t>(tops, 1024);
        parallel_for(chunks, threads, [&](int64_t chunk, int thread) {
            for (int64_t t = chunk * tops / chunks; t < (chunk + 1) * tops / chunks && !pulse.stopped; ++t)
                assemble(layout.top[t], thread), update(layout.top[t], false, thread);
        });
        for (const int J : layout.top)
            if (!pulse.stopped) locate(J, 0), update(J, true, 0), finish(J, 0, pivots);
        return !pulse.stopped;
    }

  private:
    struct alignas(64) Scratch {
        Workspace<int> positions, targets;  // in the current panel: of each row, and of an update's
        Workspace<T> product;
    };
    Panels<T> L;
    const Layout& layout;
    const int *starts, *columns;
    const T* data;
    int threads;
    std::vector<Scratch> scratch;
    Pulse pulse;

    const int* locate(int J, int thread) {
        const Supernode& node = layout.nodes[J];
        int* positions = scratch[thread].positions.at_least(layout.n);
        for (int r = 0; r < node.height; ++r) positions[layout.rows_of(node)[r]] = r;
        return positions;
    }

    void assemble(int J, int thread) {
        const Supernode& node = layout.nodes[J];
        const int* positions = locate(J, thread);
        for (int c = 0; c < node.width; ++c) {
            const int j = node.begin + c, row = layout.order[j];
            if (j + 8 < layout.n) {
                const int ahead = starts[layout.order[j + 8]];
                __builtin_prefetch(columns + ahead), __builtin_prefetch(data + ahead);
            }
            for (int p = starts[row]; p < starts[row + 1]; ++p)
                if (const int i = layout.place[columns[p]]; i >= j) {
                    const int r = positions[i];
                    require(r < node.height && layout.rows_of(node)[r] == i, Layout::unsymmetric);
                    L.of(node)(r, c) += conjugate(data[p]);
                }
        }
    }

    // Subtracts the updates from the top, or else those from the subtrees.
    void update(int J, bool from_top, int thread) {
        const Dense<T> dense{L.blas, from_top};
        const View<T> P = L.of(layout.nodes[J]);
        const int* positions = scratch[thread].positions.at_least(layout.n);
        int* targets = scratch[thread].targets.at_least(layout.n);
        for (int64_t u = layout.update_starts[J]; u < layout.update_starts[J + 1]; ++u) {
            const Update& update = layout.updates[u];
            const Supernode& source = layout.nodes[update.source];
            if (source.top != from_top) continue;
            if (!pulse.advance(thread, layout.work_of(update))) return;
            const int m = source.height - update.begin, n = update.end - update.begin, k = source.width;
            const int* rows = layout.rows_of(source) + update.begin;
            const View<T> a = L.of(source).from(update.begin, 0);
            for (int i = 0; i < m; ++i) targets[i] = positions[rows[i]];
            if (k == 1) {
                for (int j = 0; j < n; ++j) {
                    const T factor = conjugate(a(j, 0));
                    for (int i = j; i < m; ++i) P(targets[i], targets[j]) -= times(a(i, 0), factor);
                }
            } else if (targets[m - 1] - targets[0] == m - 1) {
                dense.subtract_lower(m, n, k, a, P.from(targets[0], targets[0]));
            } else {
                // It is zero between updates, so it is cleared as it is read.
                const View<T> C{scratch[thread].product.at_least(layout.largest), m};
                dense.subtract_lower(m, n, k, a, C);
                for (int j = 0; j < n; ++j) {
                    for (int i = j; i < m; ++i) P(targets[i], targets[j]) += C(i, j);
                    std::fill_n(&C(0, j), m, T(0));
                }
            }
        }
    }

    void finish(int J, int thread, double* pivots) {
        const Supernode& node = layout.nodes[J];
        const View<T> P = L.of(node);
        if (!pulse.advance(thread, node.work())) return;
        if (!Dense<T>{L.blas, node.top}.factorise(node.height, node.width, P)) pulse.stopped = true;
        for (int c = 0; c < node.width; ++c) pivots[node.begin + c] = std::real(P(c, c)) * std::real(P(c, c));
    }
};

}  // namespace mub::cholesky
