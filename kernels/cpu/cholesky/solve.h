// Solves with a supernodal factor, for a row-major block of columns.
//
// Each thread takes a group of columns through both substitutions. It keeps their adjoint V, so
// that a row of the block is a contiguous column of V, and computes V inv(L)' inv(L).
#pragma once

#include "cpu/cholesky/layout.h"
#include "cpu/parallel.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

// V has k rows. `Count` is int, or a constant that lets the compiler unroll the loops over them.
template <class T, class Count>
void substitute(Panels<T> L, Count k, View<T> V, View<T> gathered, Pulse& pulse, int thread) {
    const Layout& layout = L.layout;
    const Dense<T> dense{L.blas, false};
    for (const bool forward : {true, false})
        for (int step = 0; step < layout.count(); ++step) {
            const Supernode& node = layout.nodes[forward ? step : layout.count() - 1 - step];
            if (!pulse.advance(thread, product_work(node.height, node.width, k))) return;
            const int width = node.width, below = node.height - width, *rows = layout.rows_of(node) + width;
            const View<T> own = V.from(0, node.begin), lower = L.of(node).from(width, 0);
            if (forward) dense.divide(true, k, width, L.of(node), own);
            if (width <= 4) {  // a product would not repay the gathering of its rows
                for (int j = 0; j < width; ++j)
                    for (int i = 0; i < below; ++i) {
                        T* __restrict to = forward ? &V(0, rows[i]) : &own(0, j);
                        const T* __restrict from = forward ? &own(0, j) : &V(0, rows[i]);
                        const T factor = forward ? conjugate(lower(i, j)) : lower(i, j);
                        for (int c = 0; c < k; ++c) to[c] -= times(from[c], factor);
                    }
            } else if (forward) {
                std::fill_n(gathered.data, int64_t(k) * below, T(0));
                dense.template subtract<right_adjoint>(k, below, width, own, lower, gathered);
                for (int i = 0; i < below; ++i)
                    for (int c = 0; c < k; ++c) V(c, rows[i]) += gathered(c, i);
            } else {
                for (int i = 0; i < below; ++i)
                    for (int c = 0; c < k; ++c) gathered(c, i) = V(c, rows[i]);
                dense.template subtract<plain>(k, width, below, gathered, lower, own);
            }
            if (!forward) dense.divide(false, k, width, L.of(node), own);
        }
}

// Y = inv(A) X, where both have this many columns.
template <class T>
void solve(Panels<T> L, const T* X, T* Y, int64_t columns, int threads) {
    const Layout& layout = L.layout;
    const int group = columns <= 8 ? 8 : columns <= 32 ? int(columns + 15) / 16 * 8 : 32;
    int tallest = 0;
    for (const Supernode& node : layout.nodes) tallest = std::max(tallest, node.height);
    std::vector<Workspace<T>> scratch(threads);
    Pulse pulse(threads);
    parallel_for((columns + group - 1) / group, layout.useful(threads), [&](int64_t chunk, int thread) {
        const int k = int(std::min<int64_t>(group, columns - chunk * group));
        const View<T> V{scratch[thread].at_least((int64_t(layout.n) + tallest) * k), k};
        const auto offset = [&](int j) { return layout.order[j] * columns + chunk * group; };
        for (int j = 0; j < layout.n; ++j)
            for (int c = 0; c < k; ++c) V(c, j) = conjugate(X[offset(j) + c]);
        // Every factor solves for two columns, to measure its rounding.
        if (k == 2) substitute(L, std::integral_constant<int, 2>(), V, V.from(0, layout.n), pulse, thread);
        else substitute(L, k, V, V.from(0, layout.n), pulse, thread);
        for (int j = 0; j < layout.n; ++j)
            for (int c = 0; c < k; ++c) Y[offset(j) + c] = conjugate(V(c, j));
    });
}

}  // namespace mub::cholesky
