// Probes, from (key, number) alone. Blocks are row-major, and a complex entry is (re, im) side by
// side. A vector of a basis is named by bases[j] and indices[j]; `hankel_forms` expands the basis to
// row j of a table, from which each entry's phase follows by shared/phases.h.
#include "cuda/threads.cuh"
#include "shared/draws.h"
#include "shared/phases.h"

namespace mub {

using Real = MUB_TYPE;

// A row of the table: an odd basis's 2m - 1 digits, or the two halves of a binary basis's word.
constexpr int hankel_width = 2 * max_odd_degree;

MUB_FN u64 hankel_word(const u32* hankel, i64 j) {
    return u64(hankel[j * hankel_width + 1]) << 32 | hankel[j * hankel_width];
}

MUB_FN u32 binary_signs(u64 h, u64 b, u64 x, u32 twist) {
    return sign_pair(binary_phase(h, b, x) ^ twist << 1);
}

extern "C" __global__ void draw_vectors(u64 key, i64 start, i64 count, i64 basis_count, i64 order,
                                        u64* bases, u64* indices) {
    for (i64 j = thread_number(); j < count; j += thread_total()) {
        const u64 state = probe_state(key, start + j);
        bases[j] = draw_basis(state, basis_count);
        indices[j] = draw_index(state, order);
    }
}

// The field's traces arrive as three numbers of m digits base p, so that nothing is uploaded.
extern "C" __global__ void hankel_forms(i64 p, i64 m, i64 low, i64 middle, i64 high,
                                        const u64* bases, i64 count, u32* hankel) {
    __shared__ u32 traces[3 * 32];
    if (threadIdx.x < 3) {
        u32 rest = u32(threadIdx.x == 0 ? low : threadIdx.x == 1 ? middle : high);
        for (int i = 0; i < m; ++i, rest /= u32(p)) traces[threadIdx.x * m + i] = rest % u32(p);
    }
    __syncthreads();
    for (i64 j = thread_number(); j < count; j += thread_total()) {
        u32* row = hankel + j * hankel_width;
        if (p == 2) {
            const u64 h = binary_hankel(traces, int(m), bases[j]);
            row[0] = u32(h);
            row[1] = u32(h >> 32);
        } else {
            for (int k = 0; k < 2 * m - 1; ++k) row[k] = hankel_digit(traces, u32(p), bases[j], k);
        }
    }
}

extern "C" __global__ void binary_probes(const u32* hankel, const u64* indices, i64 n, i64 count,
                                         Real* block) {
    Complex<Real>* entries = reinterpret_cast<Complex<Real>*>(block);
    for (i64 j = first_column(); j < count; j += column_stride()) {
        const u64 h = hankel_word(hankel, j), b = indices[j];
        for (i64 x = first_row(); x < n; x += row_stride()) {
            const u32 signs = binary_signs(h, b, x, twist_bit(x));
            entries[x * count + j] = {Real(signs & 1 ? -1 : 1), Real(signs & 2 ? -1 : 1)};
        }
    }
}

// The first n entries of vectors of length `norm`. Basis number `order` is the standard one.
extern "C" __global__ void field_vectors(i64 p, i64 order, double norm, const u64* bases,
                                         const u32* hankel, const u64* indices, i64 n, i64 count,
                                         Real* block) {
    Complex<Real>* entries = reinterpret_cast<Complex<Real>*>(block);
    const double modulus = norm / sqrt(double(order));
    for (i64 j = first_column(); j < count; j += column_stride()) {
        const bool standard = bases[j] == u64(order);
        const u64 b = indices[j];
        for (i64 x = first_row(); x < n; x += row_stride()) {
            double re = u64(x) == b ? norm : 0, im = 0;
            if (!standard) {
                const u32 q = p == 2 ? binary_phase(hankel_word(hankel, j), b, x)
                                     : odd_phase(hankel + j * hankel_width, u32(p), u32(b), u32(x));
                root_of_unity(u32(p), q, &re, &im);
                re *= modulus;
                im *= modulus;
            }
            entries[x * count + j] = {Real(re), Real(im)};
        }
    }
}

extern "C" __global__ void rademacher_probes(u64 key, i64 start, i64 n, i64 count, Real* block) {
    for (i64 j = first_column(); j < count; j += column_stride()) {
        const u64 state = probe_state(key, start + j);
        for (i64 x = first_row(); x < n; x += row_stride())
            block[x * count + j] = Real(rademacher_bit(state, x) ? -1 : 1);
    }
}

extern "C" __global__ void gaussian_probes(u64 key, i64 start, i64 n, i64 count, Real* block) {
    for (i64 j = first_column(); j < count; j += column_stride()) {
        const u64 state = probe_state(key, start + j);
        for (i64 x = first_row(); x < n; x += row_stride())
            block[x * count + j] = Real(gaussian_entry(state, x));
    }
}

// Sets one entry in each column of a block of zeros: a drawn one, or the next in a sweep.
extern "C" __global__ void unit_probes(u64 key, i64 start, i64 drawn, i64 n, i64 count,
                                       Real* block) {
    for (i64 j = thread_number(); j < count; j += thread_total()) {
        const i64 x = drawn ? i64(draw_index(probe_state(key, start + j), n)) : start + j;
        block[x * count + j] = 1;
    }
}

// Packed signs: bit c of words[g][x] is set where real column 32 g + c is -1 in row x.

extern "C" __global__ void binary_words(const u32* hankel, const u64* indices, i64 n, i64 count,
                                        u32* words) {
    for (i64 x = thread_number(); x < n; x += thread_total()) {
        const u32 twist = twist_bit(x);
        for (i64 first = 0; first < count; first += 16) {
            u32 bits = 0;
            for (i64 j = first; j < first + 16 && j < count; ++j)
                bits |= binary_signs(hankel_word(hankel, j), indices[j], x, twist) << 2 * (j - first);
            words[first / 16 * n + x] = bits;
        }
    }
}

extern "C" __global__ void rademacher_words(u64 key, i64 start, i64 n, i64 count, u32* words) {
    for (i64 x = thread_number(); x < n; x += thread_total()) {
        for (i64 first = 0; first < count; first += 32) {
            u32 bits = 0;
            for (i64 j = first; j < first + 32 && j < count; ++j)
                bits |= rademacher_bit(probe_state(key, start + j), x) << (j - first);
            words[first / 32 * n + x] = bits;
        }
    }
}

}  // namespace mub
