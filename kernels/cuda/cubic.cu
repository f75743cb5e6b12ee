// y'Ay with y = Ax, for a matrix of ones and columns x of signs, without reading a value or storing
// Ay. The signs are one packed word a row, and y is a (groups, n, 32) array of integers.
//
// Bounds, for n < 2^31. |y| is at most the longest row, so y has 8 bits while that is below 2^7, 16
// while below 2^15, and else 32. The kernels read that length on the device, so the host need not
// wait for it; the buffer has room for 32 bits. A piece of a row has at most 2^8 entries, so its sum
// of y stays below 2^39. Products with those sums are added in double precision, in a fixed order:
// exactly, while the total of their sizes is below 2^53.
//
// With t bytes for each y, a group of 32 columns moves z(2i + 32 + 32t) + 96nt bytes. For a graph of
// mean degree 14 and t = 2, that is 0.28 of what two products and their dots move in double precision.
#include "cuda/pieces.cuh"

namespace mub {

using Index = MUB_TYPE;

// body(a zero of the type that y has).
template <class Body>
MUB_FN void with_narrow_type(const Index* longest, Body body) {
    if (*longest < 1 << 7) return body((signed char)0);
    if (*longest < 1 << 15) return body(short(0));
    body(0);
}

// Where this thread's column has row u in y.
MUB_FN i64 slot_of(i64 u, i64 n) { return (blockIdx.y * n + u) * 32 + threadIdx.x; }

MUB_FN void add_at(int* y, i64 slot, int term) { atomicAdd(y + slot, term); }

// There is no atomic addition of narrower integers, so the word that holds one is swapped.
template <class Narrow>
MUB_FN void add_at(Narrow* y, i64 slot, int term) {
    constexpr i64 bits = 8 * sizeof(Narrow);
    u32* word = reinterpret_cast<u32*>(y) + slot * bits / 32;
    const u32 shift = u32(slot * bits % 32), mask = ((1u << bits) - 1) << shift;
    for (u32 guess = 0, seen;; guess = seen) {
        const u32 sum = (guess & ~mask) | ((guess + (u32(term) << shift)) & mask);
        if ((seen = atomicCAS(word, guess, sum)) == guess) return;
    }
}

// Clears as much of the buffer as `size` entries of y take.
extern "C" __global__ void clear_sums(const Index* longest, i64 size, int* y) {
    with_narrow_type(longest, [&](auto zero) {
        const i64 words = size * sizeof(zero) / sizeof(int);
        for (i64 i = thread_number(); i < words; i += thread_total()) y[i] = 0;
    });
}

// y = Ax.
extern "C" __global__ void sign_product(const Index* indptr, const Index* indices, i64 n,
                                        const Index* longest, const u32* words, int* buffer) {
    words += blockIdx.y * n;
    with_narrow_type(longest, [&](auto zero) {
        auto* y = reinterpret_cast<decltype(zero)*>(buffer);
        sum_pieces(
            indptr, n, [&](i64 e) { return words[indices[e]]; },
            [](i64, u32 signs) { return is_negative(signs) ? -1 : 1; },
            [&](i64 u, int sum, bool whole) {
                if (whole) {
                    y[slot_of(u, n)] = decltype(zero)(sum);
                } else {
                    add_at(y, slot_of(u, n), sum);
                }
            });
    });
}

// Partial sums of y'Ay.
extern "C" __global__ void narrow_forms(const Index* indptr, const Index* indices, i64 n,
                                        const Index* longest, const int* buffer, double* partial) {
    double form = 0;
    with_narrow_type(longest, [&](auto zero) {
        const auto* y = reinterpret_cast<const decltype(zero)*>(buffer);
        sum_pieces(
            indptr, n, [&](i64 e) { return indices[e]; },
            [&](i64, Index v) { return i64(y[slot_of(v, n)]); },
            [&](i64 u, i64 sum, bool) { form += double(y[slot_of(u, n)]) * double(sum); });
    });
    store_group_partial(form, partial);
}

}  // namespace mub
