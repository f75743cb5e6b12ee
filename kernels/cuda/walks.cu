// The diagonal of the third or fourth power of a sparse matrix, as sums over closed walks, so that
// no row of the square is ever stored.
//
// The walks of two steps, or of three, are numbered in the order of their entries. A table of them
// gives the number of the first walk that begins with each entry. Threads take equal ranges of those
// numbers, whatever the degrees on the way, and look up the step that closes each walk.
#include "cuda/matrix.cuh"
#include "cuda/row_sums.cuh"

namespace mub {

// counts[e] is how many walks begin with entry e: of two steps, or given their table, of three.
extern "C" __global__ void count_walks(MUB_MATRIX, const i64* two_steps, i64* counts) {
    for (i64 e = thread_number(); e < indptr[n]; e += thread_total()) {
        const i64 begin = indptr[indices[e]], end = indptr[indices[e] + 1];
        counts[e] = two_steps ? two_steps[end] - two_steps[begin] : end - begin;
    }
}

// A sum over the walks from `first` to `last` of a table, which all start in row i of factor A.
// rest(j, from, to) is the sum over that range of the walks that are one step shorter and start in
// row j, counted from the first of those.
template <class Rest>
MUB_FN Wide sum_walks(Matrix A, double factor, const i64* table, i64 i, i64 first, i64 last,
                      Rest rest) {
    Wide sum = {}, excess = {};
    for (i64 e = A.indptr[i], row_end = A.indptr[i + 1], begin = table[e]; first < last; ++e) {
        i64 end = table[e + 1];
        if (end <= first) {  // leaps to the first entry, or over those that lead nowhere
            e = row_among(table, e + 1, row_end, first);
            begin = table[e], end = table[e + 1];
        }
        const Wide back = rest(A.indices[e], first - begin, least(end, last) - begin);
        add_compensated(sum, excess, A.value(e) * factor * back);
        first = begin = end;
    }
    return sum;
}

// The diagonal of the third power of factor A, or given `three_steps` of the fourth, by blocks of
// each row's walks.
extern "C" __global__ void closed_walks(MUB_MATRIX, const i64* blocks, i64 m, const i64* rows,
                                        const i64* two_steps, const i64* three_steps, double factor,
                                        Wide* diagonal) {
    MUB_A;
    const auto share = [&](i64 i, i64 begin, i64 end) {
        const auto one_more = [&](i64 j, i64 from, i64 to) {
            Wide sum = {};
            for (i64 start = indptr[j], e = start + from; e < start + to; ++e)
                sum = sum + A.value(e) * factor * (A.at(indices[e], i) * factor);
            return sum;
        };
        const auto two_more = [&](i64 j, i64 from, i64 to) {
            const i64 start = two_steps[indptr[j]];
            return sum_walks(A, factor, two_steps, j, start + from, start + to, one_more);
        };
        const i64 each = (end - begin + blockDim.x - 1) / blockDim.x;
        const i64 first = begin + each * threadIdx.x, last = least(first + each, end);
        return three_steps ? sum_walks(A, factor, three_steps, i, first, last, two_more)
                           : sum_walks(A, factor, two_steps, i, first, last, one_more);
    };
    sum_blocks(rows, n, blocks, m, share, [&](i64 b, Wide sum) { diagonal[b] = sum; });
}

}  // namespace mub
