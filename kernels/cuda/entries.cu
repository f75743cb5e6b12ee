// Passes over the entries of a stored matrix; mubtrace_gpu/_backends/entries.py says what each
// is for. Those that sum along rows take a tiled launch, in which blockDim.x threads share a row.
// The others take a flat one, with a thread for each entry.
#include "cuda/matrix.cuh"

namespace mub {

// finish(i, the sum of term(i, j, e) over the entries e = (i, j) of row i).
template <class Term, class Finish>
MUB_FN void sum_rows(Matrix A, Term term, Finish finish) {
    // Threads past the last row must still reach the shuffles.
    for (i64 top = first_row() - threadIdx.y; top < A.n; top += row_stride()) {
        const i64 i = top + threadIdx.y;
        decltype(term(i, i, i)) sum = {}, excess = {};
        if (i < A.n) {
            for (i64 e = A.start(i) + threadIdx.x, end = A.start(i + 1); e < end; e += blockDim.x)
                add_compensated(sum, excess, term(i, A.column(e, i), e));
        }
        sum = sum_along_row(sum);
        if (i < A.n && threadIdx.x == 0) finish(i, sum);
    }
}

// Counts the values that are not finite, those that are not 1, and those that are 0.
extern "C" __global__ void check_values(const Value* data, i64 size, u64* totals) {
    u64 infinite = 0, others = 0, zeros = 0;
    for (i64 e = thread_number(); e < size; e += thread_total()) {
        const double re = real(widen(data[e])), im = imag(widen(data[e]));
        infinite += !(isfinite(re) && isfinite(im));
        others += re != 1 || im != 0;
        zeros += re == 0 && im == 0;
    }
    add_to_total(totals, infinite);
    add_to_total(totals + 1, others);
    add_to_total(totals + 2, zeros);
}

// Adds triplets into the entries of a pattern that has them all. `sums` starts at zero.
extern "C" __global__ void add_triplets(const Index* indptr, const Index* indices,
                                        const Index* rows, const Index* columns,
                                        const Value* values, i64 size, Value* sums) {
    for (i64 t = thread_number(); t < size; t += thread_total()) {
        const i64 i = rows[t];
        add_to(sums + find(indices, indptr[i], indptr[i + 1], columns[t]), values[t]);
    }
}

extern "C" __global__ void row_discs(MUB_MATRIX, double* centres, double* radii) {
    MUB_A;
    sum_rows(
        A, [&](i64 i, i64 j, i64 e) {
            return i == j ? Pair{real(A.value(e)), 0} : Pair{0, magnitude(A.value(e))};
        },
        [&](i64 i, Pair disc) { centres[i] = disc.re, radii[i] = disc.im; });
}

extern "C" __global__ void row_sums(MUB_MATRIX, Wide* sums) {
    MUB_A;
    sum_rows(
        A, [&](i64, i64, i64 e) { return A.value(e); }, [&](i64 i, Wide sum) { sums[i] = sum; });
}

// SAS goes to whichever of `single` and `wide` is given. The squares are those of what is stored.
extern "C" __global__ void scale_rows(MUB_MATRIX, const double* s, Single* single, Wide* wide,
                                      double* squares) {
    MUB_A;
    sum_rows(
        A, [&](i64 i, i64 j, i64 e) {
            Wide x = A.value(e) * (s[i] * s[j]);
            if (single) x = widen(single[e] = narrow(x));
            if (wide) wide[e] = x;
            return squared(x);
        },
        [&](i64 i, double sum) { squares[i] = sum; });
}

// The diagonal of A or of its square.
extern "C" __global__ void low_diagonal(MUB_MATRIX, i64 power, Wide* diagonal) {
    MUB_A;
    sum_rows(
        A, [&](i64 i, i64 j, i64 e) {
            return power == 2 ? A.value(e) * A.at(j, i) : i == j ? A.value(e) : Wide{};
        },
        [&](i64 i, Wide sum) { diagonal[i] = sum; });
}

// Entry (j, i) of the square of factor A.
MUB_FN Wide square_entry(Matrix A, double factor, i64 j, i64 i) {
    Wide sum = {};
    for (i64 e = A.start(j), end = A.start(j + 1); e < end; ++e)
        sum = sum + A.value(e) * factor * (A.at(A.column(e, j), i) * factor);
    return sum;
}

// The diagonal of the third or fourth power of factor A, which starts at zero. A thread follows
// the closed walks that begin with its entry, so no row of the square is ever stored.
extern "C" __global__ void closed_walks(MUB_MATRIX, double factor, i64 power, Wide* diagonal) {
    MUB_A;
    for (i64 e = thread_number(); e < A.start(n); e += thread_total()) {
        const i64 i = A.row(e), j = A.column(e, i);
        Wide back = {};
        if (power == 3) {
            back = square_entry(A, factor, j, i);
        } else {
            for (i64 p = A.start(j), end = A.start(j + 1); p < end; ++p)
                back = back + A.value(p) * factor * square_entry(A, factor, A.column(p, j), i);
        }
        add_to(diagonal + i, A.value(e) * factor * back);
    }
}

// With K the difference of A and its adjoint: `sums` gains the squares of SKS and of unit K.
// found[0] counts the entries that differ from their mirror, or have none. found[1] rises to the
// bits of the largest |SKS|, which are ordered as the numbers are. found[2] falls to the key of
// the first entry, above the diagonal, where |SKS| is `sought`.
extern "C" __global__ void mirror_gaps(MUB_MATRIX, const double* s, double unit, double sought,
                                       u64* found, double* sums) {
    MUB_A;
    u64 unequal = 0;
    double worst = 0, scaled_squares = 0, squares = 0;
    for (i64 e = thread_number(); e < A.start(n); e += thread_total()) {
        const i64 i = A.row(e), j = A.column(e, i), mirror = A.place(j, i);
        const double gap = magnitude(A.value(e) - (mirror < 0 ? Wide{} : conj(A.value(mirror))));
        if (mirror >= 0 && gap == 0) continue;
        const double scaled = gap * (s[i] * s[j]), times = mirror < 0 ? 2 : 1;
        ++unequal;
        worst = fmax(worst, scaled);
        scaled_squares += times * squared(scaled);
        squares += times * squared(gap * unit);
        if (scaled == sought) atomicMin(found + 2, i < j ? pair_key(i, j) : pair_key(j, i));
    }
    add_to_total(found, unequal);
    if (!unequal) return;
    atomicMax(found + 1, u64(__double_as_longlong(worst)));
    atomicAdd(sums, scaled_squares);
    atomicAdd(sums + 1, squares);
}

// One round of finding components (Shiloach and Vishkin, 1982). Each root of a tree hooks on to the
// least root that a link leads to. `parents` starts as `roots`, and `total` counts those links.
extern "C" __global__ void hook_roots(MUB_MATRIX, double weakest, const i64* roots, i64* parents,
                                      u64* total) {
    MUB_A;
    u64 links = 0;
    for (i64 e = thread_number(); e < A.start(n); e += thread_total()) {
        const i64 i = A.row(e), own = roots[i], other = roots[A.column(e, i)];
        if (other >= own || (weakest > 0 && magnitude(A.value(e)) <= weakest)) continue;
        atomicMin(parents + own, other);
        ++links;
    }
    add_to_total(total, links);
}

}  // namespace mub
