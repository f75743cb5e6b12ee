// Passes over the entries of a stored matrix; mubtrace_gpu/_backends/entries.py says what each
// is for. Those that sum along rows leave a sum for each block of a row, as row_sums.cuh describes.
// The others take a flat launch, with a thread for each entry that they look at.
#include "cuda/matrix.cuh"
#include "cuda/row_sums.cuh"

namespace mub {

// finish(b, the sum of term(i, j, e) over the entries e = (i, j) of block b).
template <class Term, class Finish>
MUB_FN void sum_rows(Matrix A, const Index* blocks, i64 m, Term term, Finish finish) {
    const auto share = [&](i64 i, i64 begin, i64 end) {
        decltype(term(i, i, i)) sum = {}, excess = {};
        for (i64 e = begin + threadIdx.x; e < end; e += blockDim.x)
            add_compensated(sum, excess, term(i, A.column(e, i), e));
        return sum;
    };
    sum_blocks(A.indptr, A.n, blocks, m, share, finish);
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

extern "C" __global__ void row_discs(MUB_MATRIX, const Index* blocks, i64 m, double* centres,
                                     double* radii) {
    MUB_A;
    sum_rows(
        A, blocks, m,
        [&](i64 i, i64 j, i64 e) {
            return i == j ? Pair{real(A.value(e)), 0} : Pair{0, magnitude(A.value(e))};
        },
        [&](i64 b, Pair disc) { centres[b] = disc.re, radii[b] = disc.im; });
}

extern "C" __global__ void row_sums(MUB_MATRIX, const Index* blocks, i64 m, Wide* sums) {
    MUB_A;
    sum_rows(
        A, blocks, m, [&](i64, i64, i64 e) { return A.value(e); },
        [&](i64 b, Wide sum) { sums[b] = sum; });
}

// SAS goes to whichever of `single` and `wide` is given. The squares are those of what is stored.
extern "C" __global__ void scale_rows(MUB_MATRIX, const Index* blocks, i64 m, const double* s,
                                      Single* single, Wide* wide, double* squares) {
    MUB_A;
    sum_rows(
        A, blocks, m,
        [&](i64 i, i64 j, i64 e) {
            Wide x = A.value(e) * (s[i] * s[j]);
            if (single) x = widen(single[e] = narrow(x));
            if (wide) wide[e] = x;
            return squared(x);
        },
        [&](i64 b, double sum) { squares[b] = sum; });
}

extern "C" __global__ void main_diagonal(MUB_MATRIX, Wide* diagonal) {
    MUB_A;
    for (i64 i = thread_number(); i < n; i += thread_total()) diagonal[i] = A.at(i, i);
}

extern "C" __global__ void square_diagonal(MUB_MATRIX, const Index* blocks, i64 m, Wide* diagonal) {
    MUB_A;
    sum_rows(
        A, blocks, m, [&](i64 i, i64 j, i64 e) { return A.value(e) * A.at(j, i); },
        [&](i64 b, Wide sum) { diagonal[b] = sum; });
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
