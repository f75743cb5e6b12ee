// A factorised sparse approximate inverse G of a positive definite A, with a thread for each row.
//
// Row i of `chosen` has room for width + 1 columns. It lists lengths[i] of them in falling order,
// from i itself. The choices are those of the CPU backends, so that all build the same G.
#include "cuda/matrix.cuh"

namespace mub {

// Chooses the `width` earlier columns of a dense row with the largest |a_ij| s_j; on a tie, the nearer.
extern "C" __global__ void strongest_earlier(MUB_MATRIX, const double* s, i64 width, i64* chosen,
                                             i64* lengths) {
    MUB_A;
    for (i64 i = thread_number(); i < n; i += thread_total()) {
        const auto size = [&](i64 j) { return magnitude(A.at(i, j)) * s[j]; };
        i64* row = chosen + i * (width + 1);
        const i64 length = lengths[i] = (i < width ? i : width) + 1;
        for (i64 t = 0; t < length; ++t) row[t] = i - t;
        for (i64 j = i - length; j >= 0; --j) {
            i64 weakest = 1;
            double lowest = size(row[1]);
            for (i64 t = 2; t < length; ++t)
                if (size(row[t]) <= lowest) lowest = size(row[weakest = t]);
            while (j >= 0 && size(j) <= lowest) --j;
            if (j < 0) break;
            for (i64 t = weakest; t < width; ++t) row[t] = row[t + 1];
            row[width] = j;
        }
    }
}

// No walk starts or goes on from a hub, so no thread's work depends on a hub's degree. A row of up
// to 80 entries is no hub at the default width, and in a dense block of that size the busiest thread
// of nearest_earlier makes 67,000 loads on the emulated device.
MUB_FN bool is_hub(Matrix A, i64 i, i64 width) { return A.length(i) > 2 * width; }

// Visits the ends of all walks of up to `steps` <= 3 entries from row i, which is no hub. It is read
// from its end: the nearest columns then come first, and each later one is turned away by one
// comparison.
//
// A second step is skipped if it ends where a first one does, or one from the row before. That loses
// no end, and in a dense block of 80 rows saves 99% of the loads.
template <class Visit>
MUB_FN void walk(Matrix A, i64 i, i64 steps, i64 width, Visit visit) {
    const auto onward = [&](i64 j, i64 taken) {
        return taken < steps && !is_hub(A, j, width) ? A.start(j + 1) : 0;
    };
    i64 before = i;
    for (i64 e = A.start(i + 1) - 1, first = A.start(i); e >= first; --e) {
        const i64 j = A.indices[e], p_end = onward(j, 1);
        visit(j);
        for (i64 p = A.start(j); p < p_end; ++p) {
            const i64 k = A.indices[p];
            if (A.place(i, k) >= 0 || A.place(before, k) >= 0) continue;
            visit(k);
            for (i64 q = A.start(k), q_end = onward(k, 2); q < q_end; ++q) visit(A.indices[q]);
        }
        if (p_end) before = j;
    }
}

// Counts the rows that such walks reach from every stride-th row. A hub counts as its walks of two
// steps, up to `hub_reach`. `seen` has a row of bits for each of those rows, and starts at zero.
extern "C" __global__ void count_nearby(MUB_MATRIX, i64 steps, i64 width, i64 hub_reach, i64 stride,
                                        u32* seen, u64* total) {
    MUB_A;
    u64 count = 0;
    for (i64 t = thread_number(); t * stride < n; t += thread_total()) {
        if (is_hub(A, t * stride, width)) {
            i64 walks = 0;
            for (i64 e = indptr[t * stride]; e < indptr[t * stride + 1] && walks < hub_reach; ++e)
                walks += is_hub(A, indices[e], width) ? 1 : A.length(indices[e]);
            count += least(walks, hub_reach);
            continue;
        }
        u32* own = seen + t * ((n + 31) / 32);
        walk(A, t * stride, steps, width, [&](i64 j) {
            count += ~own[j / 32] >> j % 32 & 1;
            own[j / 32] |= 1u << j % 32;
        });
    }
    add_to_total(total, count);
}

// Among the rows of a sparse matrix that such walks reach, this chooses those nearest before the
// diagonal. A hub chooses among its own entries.
extern "C" __global__ void nearest_earlier(MUB_MATRIX, i64 steps, i64 width, i64* chosen,
                                           i64* lengths) {
    MUB_A;
    for (i64 i = thread_number(); i < n; i += thread_total()) {
        i64 *row = chosen + i * (width + 1), length = 0;
        const auto offer = [&](i64 j) {
            i64 t = length;
            while (j <= i && t > 0 && row[t - 1] < j) --t;
            if (j > i || t > width || (t > 0 && row[t - 1] == j)) return;
            length += length <= width;
            for (i64 u = length - 1; u > t; --u) row[u] = row[u - 1];
            row[t] = j;
        };
        if (is_hub(A, i, width)) {
            const i64 first = indptr[i], end = lower_bound(indices, first, indptr[i + 1], i + 1);
            for (i64 e = end - 1; e >= first && length <= width; --e) offer(indices[e]);
        } else {
            walk(A, i, steps, width, offer);
        }
        lengths[i] = length;
    }
}

// A row's pattern J is sorted and ends on the diagonal. With L the Cholesky factor of A[J, J], the
// row of G is the last row of L's inverse; it is NaN if there is no such L. The first `threads`
// threads work, and their triangles L are interleaved in `scratch`.
extern "C" __global__ void inverse_rows(MUB_MATRIX, const i64* starts, const i64* columns,
                                        i64 threads, Wide* scratch, Wide* values) {
    MUB_A;
    if (thread_number() >= threads) return;
    const auto L = [&](i64 a, i64 b) -> Wide& {
        return scratch[(a * (a + 1) / 2 + b) * threads + thread_number()];
    };
    for (i64 i = thread_number(); i < n; i += threads) {
        const i64 *J = columns + starts[i], k = starts[i + 1] - starts[i];
        for (i64 a = 0; a < k; ++a) {
            for (i64 b = 0; b <= a; ++b) {
                Wide rest = A.at(J[a], J[b]);
                for (i64 c = 0; c < b; ++c) rest = rest - L(a, c) * conj(L(b, c));
                // The diagonal holds reciprocals.
                L(a, b) = b < a ? rest * real(L(b, b)) : Wide{1 / sqrt(real(rest))};
            }
        }
        Wide* g = values + starts[i];
        for (i64 a = k - 1; a >= 0; --a) {
            Wide rest = {a == k - 1 ? 1.0 : 0.0};
            for (i64 b = a + 1; b < k; ++b) rest = rest - g[b] * L(b, a);
            g[a] = rest * real(L(a, a));
        }
    }
}

}  // namespace mub
