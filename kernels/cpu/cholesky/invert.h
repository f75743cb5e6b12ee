// Selected inversion: Z = inv(A) on the pattern of a supernodal factor, which is only read.
//
// For a supernode with columns J and rows S below them, ZL = inv(L)' gives Takahashi's equations:
//
//     Z_SJ = -Z_SS L_SJ inv(L_JJ)        Z_JJ = (inv(L_JJ)' - Z_SJ' L_SJ) inv(L_JJ)
//
// Z_SS lies in the panels of J's ancestors, so parents go before children. The panels of Z have the
// shapes of L's, with both triangles of Z_JJ. Those of the top are kept, and are made by slices,
// of which the first comes last and adds Z_JJ. In a subtree only the path from its root is needed,
// which each thread keeps as a stack.
//
// For a grounded Laplacian it gives the resistances R_ij = Z_ii + Z_jj - 2 Z_ij instead, without Z,
// in which those of strong edges are lost. Let column j of L be sqrt(d) (1, -p), with the ground as
// one more row, so that p sums to 1. Then for each later row i,
//
//     R_ij = (Rp)_i + c_j,    where c_j = 1/d - p'Rp / 2.
//
// Without c that is the equation of Z_SJ. So the slices are made as before, and the first then
// finds c and R_JJ column by column, and adds to each column of R_SJ the constant that it lacks.
#pragma once

#include "cpu/cholesky/layout.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

template <class T>
class Inverter {
  public:
    // `top` is room for the panels of Z in the top. It need not be cleared, which could take seconds.
    Inverter(Panels<T> L, T* top, nb::handle report)
        : L(L), layout(L.layout), offsets(layout.count()), finished(layout), top(top),
          to_ground(L.more_rows ? layout.n : 0), scratch(L.threads), pulse(L.threads, report, layout.work) {}

    // Writes the diagonal by the rows of A, and the entries in these rows and columns of it.
    void run(double* diagonal, int64_t wanted, const int* rows, const int* columns, T* entries) {
        std::vector<int64_t> heads(wanted ? layout.count() : 0, -1), next(wanted);  // each supernode's entries
        for (int64_t e = 0; e < wanted; ++e) {
            require(0 <= std::min(rows[e], columns[e]) && std::max(rows[e], columns[e]) < layout.n, outside);
            int64_t& head = heads[layout.owner[std::min(layout.place[rows[e]], layout.place[columns[e]])]];
            next[e] = head, head = e;
        }
        const auto visit = [&](Slice slice, int thread) {
            if (!invert(slice, thread) || slice.begin) return;
            const int J = slice.node;
            const Supernode& node = layout.nodes[J];
            const View<T> Z = panel(J, thread);
            const int *listed = layout.rows_of(node), *end = listed + node.height;
            for (int c = 0; c < node.width; ++c) diagonal[layout.order[node.begin + c]] = std::real(Z(c, c));
            for (int64_t e = wanted ? heads[J] : -1; e >= 0; e = next[e]) {
                const int i = layout.place[rows[e]], j = layout.place[columns[e]];
                const int* found = std::lower_bound(listed, end, std::max(i, j));
                require(found != end && *found == std::max(i, j), outside);
                const T value = Z(int(found - listed), std::min(i, j) - node.begin);
                entries[e] = i < j ? conjugate(value) : value;
            }
        };
        place_panels();
        pulse.in_parallel(layout.tasks.size(), [&](int64_t task, int thread) {
            const auto [begin, end] = layout.tasks.rbegin()[task];
            for (int s = end - 1; s >= begin && !pulse.stopped; --s) visit(layout.top[s], thread);
        });
        pulse.in_parallel(layout.forests.size(), [&](int64_t forest, int thread) {
            const auto [begin, end] = layout.forests[forest];
            int64_t deepest = 0;
            for (int J = begin; J < end; ++J) deepest = std::max(deepest, offsets[J] + layout.nodes[J].size());
            scratch[thread].stack.at_least(deepest);
            for (int J = end - 1; J >= begin && !pulse.stopped; --J) visit({J, 0, layout.nodes[J].height}, thread);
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
    std::vector<int64_t> offsets;  // of each panel of Z, in `top` or in its thread's stack
    Finished finished;
    T* top;
    std::vector<T> to_ground;  // the ground's row of R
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

    // Finds where rows `begin` to `end` of a list are in supernode K's, which has them all.
    void locate(int K, const int* rows, int begin, int end, int* positions) const {
        const Supernode& node = layout.nodes[K];
        const int* listed = layout.rows_of(node);
        for (int i = begin, before = -1, row = node.begin - 1; i < end; row = rows[i], before = positions[i++]) {
            // A row is no further on in the list than in number, and just as far if the list is full.
            const int most = before + std::min(rows[i] - row, node.height - 1 - before);
            positions[i] = listed[most] == rows[i]         ? most
                           : listed[before + 1] == rows[i] ? before + 1
                               : int(std::lower_bound(listed + before + 1, listed + most, rows[i]) - listed);
        }
    }

    // Returns these m rows and n columns of a panel.
    View<T> gather(View<T> Z, const int* rows, int m, const int* columns, int n, int thread) {
        if (rows[m - 1] - rows[0] == m - 1 && columns[n - 1] - columns[0] == n - 1) return Z.from(rows[0], columns[0]);
        const View<T> G{scratch[thread].gathered.at_least(int64_t(m) * n), m};
        for (int j = 0; j < n; ++j)
#pragma GCC unroll 4
            for (int i = 0; i < m; ++i) G(i, j) = Z(rows[i], columns[j]);
        return G;
    }

    // Subtracts from rows `first` to `last` of Z_SJ what supernode K's panel gives to Z_SS L_SJ. The
    // panel has the block's columns of Z_SS from the block down, and by symmetry the block's rows.
    void subtract(Slice block, int K, int first, int last, int thread) {
        const Supernode& node = layout.nodes[block.node];
        const int width = node.width, height = node.height, *rows = layout.rows_of(node);
        const View<T> Z = panel(block.node, thread), P = L.of(node), known = panel(K, thread);
        const int begin = block.begin, end = block.end;
        first = std::max(first, begin);
        const int own = std::min(end, last) - first;  // the block's rows among those that are wanted
        int* at = scratch[thread].positions.at_least(height);
        for (int i = begin; i < end; ++i) at[i] = rows[i] - layout.nodes[K].begin;
        locate(K, rows, std::max(first, end), own > 0 ? height : last, at);
        if (width <= 2 && first == begin && last == height) {  // products would not repay a gather
            for (int c = 0; c < width; ++c)
                for (int j = begin; j < end; ++j) {
                    const T *column = &known(0, at[j]), factor = P(j, c);
                    T sum = times(column[at[j]], factor);
                    for (int i = j + 1; i < height; ++i) {
                        const T entry = column[at[i]];
                        sum += times(conjugate(entry), P(i, c)), Z(i, c) -= times(entry, factor);
                    }
                    Z(j, c) -= sum;
                }
            return;
        }
        View<T> G = gather(known, at + first, last - first, at + begin, end - begin, thread);
        L.dense.template subtract<plain>(last - first, width, end - begin, G, P.from(begin, 0), Z.from(first, 0));
        if (own <= 0) return;
        if (end < last)
            L.dense.template subtract<left_adjoint>(own, width, last - end, G.from(own, first - begin), P.from(end, 0),
                                                    Z.from(first, 0));
        if (const int rest = std::max(end, last); rest < height) {
            G = gather(known, at + rest, height - rest, at + first, own, thread);
            L.dense.template subtract<left_adjoint>(own, width, height - rest, G, P.from(rest, 0), Z.from(first, 0));
        }
    }

    // Returns false if it was told to stop.
    bool invert(Slice slice, int thread) {
        const int J = slice.node;
        const Supernode& node = layout.nodes[J];
        const int width = node.width, first = std::max(slice.begin, width), last = slice.end;
        const View<T> Z = panel(J, thread), P = L.of(node);
        for (int c = 0; c < width; ++c) std::fill(&Z(slice.begin, c), &Z(last, c), T(0));
        layout.each_update(J, [&](Slice block, int K) {
            if (block.begin < last && pulse.advance(thread, layout.work_of(block) * (last - first) / node.height) &&
                (!node.top || pulse.wait(thread, [&] { return finished.lacks(K) == 0; })))
                subtract(block, K, first, last, thread);
        });
        for (int c = 0; c < width && L.more_rows && !pulse.stopped; ++c)
            if (const T ground = L.more(node)(0, c); ground != T(0))
                for (int i = first; i < last; ++i) Z(i, c) -= to_ground[layout.rows_of(node)[i]] * ground;
        L.dense.divide(false, last - first, width, P, Z.from(first, 0));
        if (!slice.begin && pulse.wait(thread, [&] { return finished.lacks(J) == 1; }) &&
            pulse.advance(thread, node.work()))
            L.more_rows ? finish_resistances(node, P, Z) : invert_triangle(width, node.height - width, P, Z);
        if (pulse.stopped) return false;
        if (node.top) finished.add(J);
        return true;
    }

    void invert_triangle(int width, int below, View<T> P, View<T> Z) const {
        for (int c = 0; c < width; ++c) Z(c, c) = 1;
        L.dense.divide(true, width, width, P, Z);
        L.dense.template subtract<left_adjoint>(width, width, below, Z.from(width, 0), P.from(width, 0), Z);
        L.dense.divide(false, width, width, P, Z);
        // Rounding leaves a part that is not Hermitian, which the descendants would magnify.
        for (int j = 0; j < width; ++j)
            for (int i = j; i < width; ++i) {
                const T mean = Z(i, j) / 2.0 + conjugate(Z(j, i)) / 2.0;
                Z(i, j) = mean, Z(j, i) = conjugate(mean);
            }
    }

    void finish_resistances(const Supernode& node, View<T> P, View<T> R) {
        if constexpr (Dense<T>::real) {
            const int width = node.width, height = node.height, *rows = layout.rows_of(node);
            double *grounded = &to_ground[node.begin], lacking[256];
            for (int i = width; i < height; ++i)
                for (int c = 0; c < width; ++c) grounded[c] -= to_ground[rows[i]] * P(i, c);
            L.dense.divide(false, 1, width, P, {grounded, 1});
            L.dense.template subtract<left_adjoint>(width, width, height - width, R.from(width, 0), P.from(width, 0), R);
            for (int j = width - 1; j >= 0; --j) {
                const int next = j + 1;
                const double scale = 1 / P(j, j), ground = L.more(node)(0, j);
                const double outside = -scale * (sum_of(&P(0, j) + width, height - width) + ground);  // p's share in S
                if (next < width)
                    L.dense.template subtract<plain>(width - next, 1, width - next, R.from(next, next), P.from(next, j),
                                                     R.from(next, j));
                double form = scale * (R(j, j) - grounded[j] * ground), inherited = 0;
                for (int i = next; i < width; ++i) {
                    const double p = -scale * P(i, j);
                    R(i, j) = scale * (R(i, j) - grounded[i] * ground) + lacking[i] * outside;  // (Rp)_i
                    form += p * R(i, j), inherited += p * lacking[i];
                }
                const double c = scale * scale - (form + inherited * outside) / 2;
                for (int i = next; i < width; ++i) R(j, i) = R(i, j) += c;
                R(j, j) = 0, lacking[j] = c + inherited;
            }
            for (int c = 0; c < width; ++c) {
                grounded[c] += lacking[c];
                for (int i = width; i < height; ++i) R(i, c) += lacking[c];
            }
        }
    }
};

}  // namespace mub::cholesky
