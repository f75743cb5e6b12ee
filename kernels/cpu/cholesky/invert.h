// Selected inversion: Z = inv(A) on the pattern of a supernodal factor, which is only read.
//
// For a supernode with columns J and rows S below them, ZL = inv(L)' gives Takahashi's equations:
//
//     Z_SJ = -Z_SS L_SJ inv(L_JJ)        Z_JJ = (inv(L_JJ)' - Z_SJ' L_SJ) inv(L_JJ)
//
// Z_SS lies in the panels of J's ancestors, so parents go before children. The panels of Z have the
// shapes of L's, with both triangles of Z_JJ. Those of the top are kept. In a subtree only the path
// from its root is needed, which each thread keeps as a stack.
#pragma once

#include "cpu/cholesky/layout.h"
#include "cpu/parallel.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

template <class T>
class Inverter {
  public:
    // `top` is room for the panels of Z in the top. It need not be cleared, which could take seconds.
    Inverter(Panels<T> L, T* top, int threads, nb::handle report)
        : L(L), layout(L.layout), threads(layout.useful(threads)), offsets(layout.count()), top(top),
          scratch(this->threads), pulse(this->threads, report, layout.work) {}

    // Writes the diagonal by the rows of A, and the entries in these rows and columns of it.
    void run(double* diagonal, int64_t wanted, const int* rows, const int* columns, T* entries) {
        std::vector<int64_t> heads(layout.count(), -1), next(wanted);  // each supernode's entries
        for (int64_t e = 0; e < wanted; ++e) {
            require(0 <= std::min(rows[e], columns[e]) && std::max(rows[e], columns[e]) < layout.n, outside);
            int64_t& head = heads[layout.owner[std::min(layout.place[rows[e]], layout.place[columns[e]])]];
            next[e] = head, head = e;
        }
        const auto visit = [&](int J, int thread) {
            if (!invert(J, thread)) return;
            const Supernode& node = layout.nodes[J];
            const View<T> Z = panel(J, thread);
            const int *listed = layout.rows_of(node), *end = listed + node.height;
            for (int c = 0; c < node.width; ++c) diagonal[layout.order[node.begin + c]] = std::real(Z(c, c));
            for (int64_t e = heads[J]; e >= 0; e = next[e]) {
                const int i = layout.place[rows[e]], j = layout.place[columns[e]];
                const int* found = std::lower_bound(listed, end, std::max(i, j));
                require(found != end && *found == std::max(i, j), outside);
                const T value = Z(int(found - listed), std::min(i, j) - node.begin);
                entries[e] = i < j ? conjugate(value) : value;
            }
        };
        place_panels();
        for (auto J = layout.top.rbegin(); J != layout.top.rend(); ++J) visit(*J, 0);
        parallel_for(layout.forests.size(), threads, [&](int64_t forest, int thread) {
            const auto [begin, end] = layout.forests[forest];
            int64_t deepest = 0;
            for (int J = begin; J < end; ++J) deepest = std::max(deepest, offsets[J] + layout.nodes[J].size());
            scratch[thread].stack.at_least(deepest);
            for (int J = end - 1; J >= begin && !pulse.stopped; --J) visit(J, thread);
        });
    }

  private:
    struct alignas(64) Scratch {
        Workspace<T> stack, gathered;
        Workspace<int> positions;
    };
    static constexpr const char* outside = "an entry lies outside the factor's pattern";
    Panels<T> L;
    const Layout& layout;
    int threads;
    std::vector<int64_t> offsets;  // of each panel of Z, in `top` or in its thread's stack
    T* top;
    std::vector<Scratch> scratch;
    Pulse pulse;

    void place_panels() {
        int64_t kept = 0;
        for (int J = layout.count() - 1; J >= 0; --J) {
            const Supernode& node = layout.nodes[J];
            if (node.top) offsets[J] = kept, kept += node.size();
            else if (node.parent >= 0 && !layout.nodes[node.parent].top)
                offsets[J] = offsets[node.parent] + layout.nodes[node.parent].size();
        }
    }

    View<T> panel(int J, int thread) const {
        const Supernode& node = layout.nodes[J];
        return {(node.top ? top : scratch[thread].stack.memory.get()) + offsets[J], node.height};
    }

    // Returns Z in these m rows and in the first n of them as columns, which are supernode K's.
    View<T> gather(int K, const int* rows, int m, int n, int thread) {
        const Supernode& node = layout.nodes[K];
        const int* listed = layout.rows_of(node);
        int* positions = scratch[thread].positions.at_least(layout.n);
        for (int i = 0; i < n; ++i) positions[i] = rows[i] - node.begin;
        for (int i = n; i < m; ++i) {
            // A row is no further on in the list than in number, and just as far if the list is full.
            const int before = positions[i - 1];
            const int most = before + std::min(rows[i] - rows[i - 1], node.height - 1 - before);
            positions[i] = listed[most] == rows[i]         ? most
                           : listed[before + 1] == rows[i] ? before + 1
                               : int(std::lower_bound(listed + before + 1, listed + most, rows[i]) - listed);
        }
        const View<T> Z = panel(K, thread);
        if (positions[m - 1] - positions[0] == m - 1) return Z.from(positions[0], positions[0]);
        const View<T> G{scratch[thread].gathered.at_least(layout.largest), m};
        for (int j = 0; j < n; ++j)
            for (int i = 0; i < m; ++i) G(i, j) = Z(positions[i], positions[j]);
        return G;
    }

    // Returns false if it was told to stop.
    bool invert(int J, int thread) {
        const Supernode& node = layout.nodes[J];
        const Dense<T> dense{L.blas, node.top};
        const int width = node.width, height = node.height, *rows = layout.rows_of(node);
        const View<T> Z = panel(J, thread), P = L.of(node);
        std::fill_n(Z.data, node.size(), T(0));
        for (int begin = width, end; begin < height; begin = end) {
            const int K = layout.owner[rows[begin]], past = layout.nodes[K].begin + layout.nodes[K].width;
            for (end = begin + 1; end < height && rows[end] < past;) ++end;
            const int m = height - begin, n = end - begin;
            if (!pulse.advance(thread, product_work(m, n, width))) return false;
            const View<T> G = gather(K, rows + begin, m, n, thread);
            dense.template subtract<plain>(m, width, n, G, P.from(begin, 0), Z.from(begin, 0));
            if (m > n)
                dense.template subtract<left_adjoint>(n, width, m - n, G.from(n, 0), P.from(end, 0), Z.from(begin, 0));
        }
        for (int c = 0; c < width; ++c) Z(c, c) = 1;
        dense.divide(true, width, width, P, Z);
        if (const int below = height - width) {
            dense.divide(false, below, width, P, Z.from(width, 0));
            dense.template subtract<left_adjoint>(width, width, below, Z.from(width, 0), P.from(width, 0), Z);
        }
        dense.divide(false, width, width, P, Z);
        // Rounding leaves a part that is not Hermitian, which the descendants would magnify.
        for (int j = 0; j < width; ++j)
            for (int i = j; i < width; ++i) {
                const T mean = Z(i, j) / 2.0 + conjugate(Z(j, i)) / 2.0;
                Z(i, j) = mean, Z(j, i) = conjugate(mean);
            }
        return pulse.advance(thread, node.work());
    }
};

}  // namespace mub::cholesky
