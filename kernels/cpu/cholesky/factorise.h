// The left-looking supernodal Cholesky factorisation (Ng and Peyton, 1993).
//
// A panel takes its columns of A, subtracts an update from each earlier supernode that has rows
// among its columns, and is then factorised as a dense block. Only that panel is written to, and
// its updates have a fixed order, so our threads need no locks and change no bit of the result.
//
// First the subtrees are factorised. Then the panels of the top take the subtrees' updates, all at
// once. Last, each slice of the top takes the top's updates as they become ready, and is finished.
//
// A grounded Laplacian is factorised without a subtraction (Grassmann, Taksar and Heyman, 1985).
// The ground is one more row, with which every column sums to zero, so a pivot is the sum of the
// sizes of the entries below it. All other sums have terms of one sign already. The first slice
// cannot wait for the others, so it carries their sum along as a second such row.
#pragma once

#include "cpu/cholesky/layout.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

template <class T>
class Factoriser {
  public:
    // A is in CSR layout, with both triangles. The panels must be zero. The ground's row, if
    // there is one, must hold minus A's row sums.
    Factoriser(Panels<T> L, const int* starts, const int* columns, const T* data, nb::handle report)
        : L(L), layout(L.layout), starts(starts), columns(columns), data(data), finished(layout),
          scratch(L.threads), pulse(L.threads, report, layout.work) {}

    // Returns whether every pivot is positive and finite.
    bool run(double* pivots) {
        pulse.in_parallel(layout.forests.size(), [&](int64_t forest, int thread) {
            for (int J = layout.forests[forest].first; J < layout.forests[forest].second && !pulse.stopped; ++J)
                begin(J, thread), finish({J, 0, layout.nodes[J].height}, thread, pivots);
        });
        pulse.in_parallel(layout.tasks.size(), [&](int64_t task, int thread) {
            for (int s = layout.tasks[task].first; s < layout.tasks[task].second; ++s)
                if (!layout.top[s].begin) begin(layout.top[s].node, thread);
        });
        pulse.in_parallel(layout.tasks.size(), [&](int64_t task, int thread) {
            for (int s = layout.tasks[task].first; s < layout.tasks[task].second; ++s)
                if (update_from_top(layout.top[s], thread)) finish(layout.top[s], thread, pivots);
        });
        return !pulse.stopped;
    }

  private:
    static constexpr int tallest = 256;  // of the pieces in which an update is formed, to stay in cache
    struct alignas(64) Scratch {
        Workspace<int> positions;  // of each row in the current panel
        Workspace<T> product;
    };
    Panels<T> L;
    const Layout& layout;
    const int *starts, *columns;
    const T* data;
    Finished finished;
    std::vector<Scratch> scratch;
    Pulse pulse;

    const int* locate(Slice slice, int thread) {
        const int* rows = layout.rows_of(layout.nodes[slice.node]);
        int* positions = scratch[thread].positions.at_least(layout.n);
        for (int r = slice.begin; r < slice.end; ++r) positions[rows[r]] = r;
        return positions;
    }

    // Gives supernode J its entries of A, and the subtrees' updates.
    void begin(int J, int thread) {
        const Supernode& node = layout.nodes[J];
        const int *positions = locate({J, 0, node.height}, thread), *order = layout.order.data();
        const int *place = layout.place.data(), *rows = layout.rows_of(node), height = node.height;
        for (int j = node.begin; j < node.begin + node.width; ++j) {
            if (j + 16 < layout.n) {
                __builtin_prefetch(starts + order[j + 16]);
                __builtin_prefetch(columns + starts[order[j + 8]]), __builtin_prefetch(data + starts[order[j + 8]]);
            }
            T* column = &L.of(node)(0, j - node.begin);
            for (int p = starts[order[j]], end = starts[order[j] + 1]; p < end; ++p)
                if (const int i = place[columns[p]]; i >= j) {
                    const int r = positions[i];
                    require(r < height && rows[r] == i, Layout::unsymmetric);
                    column[r] += conjugate(data[p]);
                }
        }
        const Slice* updates = layout.updates.data();
        for (int64_t u = layout.update_starts[J], end = layout.update_starts[J + 1]; u < end; ++u) {
            const Supernode& source = layout.nodes[updates[u].node];
            if (source.top || !pulse.advance(thread, layout.work_of(updates[u]))) break;
            if (u + 8 < end) {
                const Supernode& next = layout.nodes[updates[u + 4].node];
                __builtin_prefetch(&layout.nodes[updates[u + 8].node]);
                __builtin_prefetch(layout.rows_of(next) + updates[u + 4].begin);
                __builtin_prefetch(&L.of(next)(updates[u + 4].begin, 0));
            }
            subtract(updates[u], updates[u].begin, source.height, node, positions, thread);
            if (L.more_rows) subtract_from_more(updates[u], source.height);
        }
        if (L.more_rows && node.slices() > 1)
            for (int c = 0, second = node.slice_begin(1); c < node.width; ++c)
                L.more(node)(1, c) = sum_of(&L.of(node)(second, c), height - second);
    }

    // Returns false if it was told to stop.
    bool update_from_top(Slice slice, int thread) {
        const Supernode& node = layout.nodes[slice.node];
        const int *positions = locate(slice, thread), *own = layout.rows_of(node);
        const Slice* end = layout.updates.data() + layout.update_starts[slice.node + 1];
        const Slice* update = std::partition_point(layout.updates.data() + layout.update_starts[slice.node], end,
                                                   [&](Slice each) { return !layout.nodes[each.node].top; });
        for (; update < end; ++update) {
            const Supernode& source = layout.nodes[update->node];
            const int *rows = layout.rows_of(source), *past = rows + source.height;
            const int* first = slice.begin ? std::lower_bound(rows, past, own[slice.begin]) : rows + update->begin;
            const int* last = slice.end < node.height ? std::lower_bound(first, past, own[slice.end]) : past;
            if (!pulse.wait(thread, [&] { return finished.lacks(update->node) == 0; }) ||
                !pulse.advance(thread, product_work(last - first, update->end - update->begin, source.width)))
                return false;
            subtract(*update, first - rows, last - rows, node, positions, thread);
            if (L.more_rows && !slice.begin) subtract_from_more(*update, last - rows);
        }
        return !slice.begin || pulse.wait(thread, [&] { return finished.lacks(slice.node) < node.slices(); });
    }

    // Subtracts from a panel the part of an update in rows `first` to `last` of its source's list.
    void subtract(Slice update, int first, int last, const Supernode& target, const int* positions, int thread) {
        const Supernode& source = layout.nodes[update.node];
        const int n = update.end - update.begin, k = source.width, *rows = layout.rows_of(source);
        const View<T> a = L.of(source), P = L.of(target);
        if (k == 1 || double(last - first) * n * k <= 256) {
            for (int j = update.begin; j < update.end; ++j)
                for (int t = 0; t < k; ++t) {
                    T* column = &P(0, rows[j] - target.begin);
                    const T factor = conjugate(a(j, t));
                    for (int i = std::max(j, first); i < last; ++i) column[positions[rows[i]]] -= times(a(i, t), factor);
                }
            return;
        }
        const int* named = rows + update.begin;  // the columns
        for (int i = first, m; i < last; i += m) {
            m = std::min(last - i, i + 32 < update.end ? 64 : tallest);  // little is formed above the diagonal
            const int width = std::min(n, i + m - update.begin);
            int targets[tallest];
            for (int r = 0; r < m; ++r) targets[r] = positions[rows[i + r]];
            const bool direct = targets[m - 1] - targets[0] == m - 1 && named[width - 1] - named[0] == width - 1;
            const View<T> C = direct ? P.from(targets[0], named[0] - target.begin)
                                     : View<T>{scratch[thread].product.at_least(m * width), m};
            L.dense.template subtract<right_adjoint>(m, width, k, a.from(i, 0), a.from(update.begin, 0), C, !direct);
            for (int j = 0; j < width && !direct; ++j) {
                T* column = &P(0, named[j] - target.begin);
#pragma GCC unroll 4
                for (int r = std::max(update.begin + j - i, 0); r < m; ++r) column[targets[r]] += C(r, j);
            }
        }
    }

    // Gives an update to a Laplacian's two further rows. The second stands for the source's from `last` on.
    void subtract_from_more(Slice update, int last) {
        const Supernode& source = layout.nodes[update.node];
        const int* rows = layout.rows_of(source);
        const View<T> a = L.of(source), more{L.more_rows, 2};
        for (int t = 0; t < source.width; ++t) {
            const T ground = more(0, source.begin + t), rest = sum_of(&a(0, t) + last, source.height - last);
            if (ground == T(0) && rest == T(0)) continue;
            for (int j = update.begin; j < update.end; ++j)
                more(0, rows[j]) -= times(ground, a(j, t)), more(1, rows[j]) -= times(rest, a(j, t));
        }
    }

    void finish(Slice slice, int thread, double* pivots) {
        const Supernode& node = layout.nodes[slice.node];
        const View<T> P = L.of(node);
        if (!pulse.advance(thread, product_work(slice.end - slice.begin, node.width, node.width))) return;
        if (slice.begin) {
            L.dense.divide(true, slice.end - slice.begin, node.width, P, P.from(slice.begin, 0));
        } else {
            if (!L.dense.factorise(slice.end, node.width, P, L.more(node))) pulse.stopped = true;
            for (int c = 0; c < node.width; ++c) pivots[node.begin + c] = std::real(P(c, c)) * std::real(P(c, c));
        }
        if (node.top) finished.add(slice.node);
    }
};

}  // namespace mub::cholesky
