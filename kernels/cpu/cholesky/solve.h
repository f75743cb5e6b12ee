// Solves with a supernodal factor, for a row-major block of columns.
//
// Each thread takes a group of columns through both substitutions. It keeps their adjoint V, so
// that a row of the block is a contiguous column of V, and computes V inv(L)' inv(L).
#pragma once

#include <utility>

#include "cpu/cholesky/layout.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

constexpr int most_columns = 32, pairs_in_group = 16;  // in a group

// One supernode's step of a substitution. V has k rows. `Count` is int, or a constant that lets the
// compiler unroll the loops over them.
template <bool forward, class T, class Count>
void substitute(Panels<T> L, const Supernode& node, Count k, View<T> V, Workspace<T>& scratch) {
    const int width = node.width, below = node.height - width, *rows = L.layout.rows_of(node);
    const View<T> own = V.from(0, node.begin), P = L.of(node);
    if (width <= 4) {  // a product would not repay the gathering of its rows
        for (int step = 0; step < width; ++step) {
            const int j = forward ? step : width - 1 - step;
            const double reciprocal = 1 / std::real(P(j, j));
            T x[most_columns];
            for (int c = 0; c < k; ++c) x[c] = forward ? own(c, j) * reciprocal : own(c, j);
            for (int i = node.height - 1; i > j; --i) {
                T* other = V.data + int64_t(rows[i]) * k;
                const T factor = P(i, j);
                for (int c = 0; c < k; ++c)
                    if (forward) other[c] -= times(x[c], conjugate(factor));
                    else x[c] -= times(other[c], factor);
            }
            for (int c = 0; c < k; ++c) own(c, j) = forward ? x[c] : x[c] * reciprocal;
        }
        return;
    }
    const View<T> gathered{scratch.at_least(int64_t(k) * below), k};
    if (forward) {
        L.dense.divide(true, k, width, P, own);
        L.dense.template subtract<right_adjoint>(k, below, width, own, P.from(width, 0), gathered, true);
        for (int i = 0; i < below; ++i)
            for (int c = 0; c < k; ++c) V(c, rows[width + i]) += gathered(c, i);
    } else {
        for (int i = 0; i < below; ++i)
            for (int c = 0; c < k; ++c) gathered(c, i) = V(c, rows[width + i]);
        L.dense.template subtract<plain>(k, width, below, gathered, P.from(width, 0), own);
        L.dense.divide(false, k, width, P, own);
    }
}

// Solves for k columns, whose rows are `stride` apart in X and in Y. With `shared`, this is the
// only group, and the other threads help with the subtrees of the back substitution.
template <class T, class Count>
void solve_group(Panels<T> L, const T* X, T* Y, int64_t stride, Count k, Workspace<T>& room, bool shared,
                 Pulse& pulse, int caller) {
    const Layout& layout = L.layout;
    const View<T> V{room.at_least(int64_t(layout.n) * k), k};
    for (int j = 0; j < layout.n; ++j)
        for (int c = 0; c < k; ++c) V(c, j) = conjugate(X[layout.order[j] * stride + c]);
    Workspace<T> scratch;
    for (const Supernode& node : layout.nodes) {
        if (!pulse.advance(caller, product_work(node.height, node.width, k))) return;
        substitute<true>(L, node, k, V, scratch);
    }
    const auto back = [&](int J, Workspace<T>& scratch, int thread) {
        const Supernode& node = layout.nodes[J];
        if (!pulse.advance(thread, product_work(node.height, node.width, k))) return;
        substitute<false>(L, node, k, V, scratch);
        for (int j = node.begin; j < node.begin + node.width; ++j)
            for (int c = 0; c < k; ++c) Y[layout.order[j] * stride + c] = conjugate(V(c, j));
    };
    for (auto slice = layout.top.rbegin(); slice != layout.top.rend(); ++slice)
        if (!slice->begin) back(slice->node, scratch, caller);
    const auto forest = [&](int64_t f, int thread) {
        Workspace<T> scratch;
        for (int J = layout.forests[f].second - 1; J >= layout.forests[f].first; --J) back(J, scratch, thread);
    };
    if (shared) return pulse.in_parallel(layout.forests.size(), forest);
    for (size_t f = 0; f < layout.forests.size(); ++f) forest(f, caller);
}

// Y = inv(A) X, where both have this many columns.
template <class T>
void solve(Panels<T> L, const T* X, T* Y, int64_t columns) {
    const int group = columns <= 8 ? 8 : columns <= most_columns ? int(columns + 15) / 16 * 8 : most_columns;
    std::vector<Workspace<T>> rooms(L.threads);
    Pulse pulse(L.threads);
    pulse.in_parallel((columns + group - 1) / group, [&](int64_t chunk, int thread) {
        const auto run = [&](auto k) {
            solve_group(L, X + chunk * group, Y + chunk * group, columns, k, rooms[thread], columns <= group, pulse, thread);
        };
        // Every factor solves for two columns, to measure its rounding.
        const int k = int(std::min<int64_t>(group, columns - chunk * group));
        if (k == 1) run(std::integral_constant<int, 1>());
        else if (k == 2) run(std::integral_constant<int, 2>());
        else run(k);
    });
}

// For each pair of rows u and v, with y = inv(L) (e_u - e_v), writes the sum of y_j^2, which is their
// resistance, and that of |y_j| L_jj, which bounds its rounding. Only the supernodes above u and v
// in the elimination tree take part, so pairs that are near in the order go into one group.
inline void substitute_pairs(Panels<double> L, int64_t pairs, const int* u, const int* v, double* squares,
                             double* sizes) {
    constexpr std::integral_constant<int, pairs_in_group> k;
    const Layout& layout = L.layout;
    struct alignas(64) Own {
        Workspace<double> room, scratch;  // `room` and `reached` are left zero by each group
        Workspace<bool> reached;
        std::vector<int> path;
    };
    std::vector<std::pair<int, int64_t>> sorted(pairs);
    for (int64_t e = 0; e < pairs; ++e) {
        require(0 <= std::min(u[e], v[e]) && std::max(u[e], v[e]) < layout.n, "a pair names a row that the matrix lacks");
        sorted[e] = {std::min(layout.place[u[e]], layout.place[v[e]]), e};
    }
    std::sort(sorted.begin(), sorted.end());
    std::vector<Own> owns(L.threads);
    Pulse pulse(L.threads);
    pulse.in_parallel((pairs + k - 1) / k, [&](int64_t group, int thread) {
        Own& own = owns[thread];
        const View<double> V{own.room.at_least(int64_t(layout.n) * k), k};
        bool* reached = own.reached.at_least(layout.count());
        const auto* members = &sorted[group * k];
        const int count = int(std::min<int64_t>(k, pairs - group * k));
        own.path.clear();
        for (int c = 0; c < count; ++c)
            for (const auto& [row, sign] : {std::pair(u[members[c].second], 1), {v[members[c].second], -1}}) {
                V(c, layout.place[row]) += sign;
                for (int J = layout.owner[layout.place[row]]; J >= 0 && !reached[J]; J = layout.nodes[J].parent)
                    reached[J] = true, own.path.push_back(J);
            }
        std::sort(own.path.begin(), own.path.end());
        double square[k] = {}, size[k] = {};
        for (const int J : own.path) {
            const Supernode& node = layout.nodes[J];
            if (!pulse.advance(thread, product_work(node.height, node.width, k))) return;
            substitute<true>(L, node, k, V, own.scratch);
            for (int j = 0; j < node.width; ++j)
                for (int c = 0; c < k; ++c) {
                    const double y = std::exchange(V(c, node.begin + j), 0);
                    square[c] += y * y, size[c] += std::abs(y) * L.of(node)(j, j);
                }
            reached[J] = false;
        }
        for (int c = 0; c < count; ++c) squares[members[c].second] = square[c], sizes[members[c].second] = size[c];
    });
}

}  // namespace mub::cholesky
