// The diagonal of the third or fourth power of a sparse matrix, as sums over closed walks, so that
// no row of the square is ever stored.
//
// The walks of two steps, or of three, are numbered in the order of their entries. Threads take equal
// ranges of those numbers, whatever the degrees on the way, and look up the step that closes each.
#include "cuda/matrix.cuh"
#include "cuda/row_sums.cuh"

namespace mub {

constexpr i64 mark_entries = 8;

// rows[i] is the number of the first walk from row i, and marks[g] that of the first which begins
// with entry 8g or later. `shorter` is the `rows` of walks of two steps, if these have three.
struct Walks {
    const i64 *rows, *marks, *shorter;

    // How many of these walks begin with an entry in column j.
    __device__ i64 through(Matrix A, i64 j) const {
        return shorter ? shorter[j + 1] - shorter[j] : A.indptr[j + 1] - A.indptr[j];
    }
    // How many begin with the entries from `begin` to `end`.
    __device__ i64 among(Matrix A, i64 begin, i64 end) const {
        i64 count = 0;
        for (i64 e = begin; e < end; ++e) count += through(A, A.indices[e]);
        return count;
    }
};

// The running sum of `counts` gives the marks.
extern "C" __global__ void count_walks(MUB_MATRIX, const i64* shorter, i64* counts) {
    MUB_A;
    const Walks walks{nullptr, nullptr, shorter};
    for (i64 g = thread_number(), nnz = indptr[n]; g * mark_entries < nnz; g += thread_total())
        counts[g] = walks.among(A, g * mark_entries, least((g + 1) * mark_entries, nnz));
}

extern "C" __global__ void first_walks(MUB_MATRIX, const i64* shorter, const i64* marks, i64* rows) {
    MUB_A;
    const Walks walks{nullptr, marks, shorter};
    for (i64 i = thread_number(); i <= n; i += thread_total()) {
        const i64 g = indptr[i] / mark_entries;
        rows[i] = marks[g] + walks.among(A, g * mark_entries, indptr[i]);
    }
}

// A sum over the walks from row i of factor A: those from `first` to `last`, counted from the row's
// first. rest(j, first, last) is the same for the walks that are one step shorter.
template <class Rest>
MUB_FN Wide sum_walks(Matrix A, double factor, Walks walks, i64 i, i64 first, i64 last, Rest rest) {
    Wide sum = {}, excess = {};
    for (i64 e = A.indptr[i], begin = 0; first < last; ++e) {
        if (e % mark_entries == 0) {  // leaps to the last mark before the first walk
            const i64 origin = walks.rows[i], g = e / mark_entries;
            if (walks.marks[g + 1] <= origin + first) {
                const i64 end = (A.indptr[i + 1] - 1) / mark_entries + 1;
                const i64 mark = row_among(walks.marks, g + 1, end, origin + first);
                e = mark * mark_entries, begin = walks.marks[mark] - origin;
            }
        }
        const i64 j = A.indices[e], end = begin + walks.through(A, j);
        if (first < end) {
            const Wide back = rest(j, first - begin, least(end, last) - begin);
            add_compensated(sum, excess, A.value(e) * factor * back);
            first = end;
        }
        begin = end;
    }
    return sum;
}

// The diagonal of the third power of factor A, or given the walks of three steps of the fourth, by
// blocks of each row's walks.
extern "C" __global__ void closed_walks(MUB_MATRIX, const i64* blocks, i64 m, const i64* rows_2,
                                        const i64* marks_2, const i64* rows_3, const i64* marks_3,
                                        double factor, Wide* diagonal) {
    MUB_A;
    const Walks two_steps{rows_2, marks_2, nullptr}, three_steps{rows_3, marks_3, rows_2};
    const i64* rows = rows_3 ? rows_3 : rows_2;
    const auto share = [&](i64 i, i64 begin, i64 end) {
        const auto one_more = [&](i64 j, i64 first, i64 last) {
            Wide sum = {};
            for (i64 start = indptr[j], e = start + first; e < start + last; ++e)
                sum = sum + A.value(e) * factor * (A.at(indices[e], i) * factor);
            return sum;
        };
        const auto two_more = [&](i64 j, i64 first, i64 last) {
            return sum_walks(A, factor, two_steps, j, first, last, one_more);
        };
        const i64 each = (end - begin + blockDim.x - 1) / blockDim.x;
        const i64 first = begin - rows[i] + each * threadIdx.x;
        const i64 last = least(first + each, end - rows[i]);
        return rows_3 ? sum_walks(A, factor, three_steps, i, first, last, two_more)
                      : two_more(i, first, last);
    };
    sum_blocks(rows, n, blocks, m, share, [&](i64 b, Wide sum) { diagonal[b] = sum; });
}

}  // namespace mub
