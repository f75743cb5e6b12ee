// The first product of a real CSR matrix with probes of signs, which are never stored as a block.
// They are one packed word a row for each group of 32 columns, so an entry gathers 4 bytes where
// a block would give it 128 or 256. Without `data` every entry is 1.
//
// A group moves z(i + s + 32) bytes, and storing the product 2nks more.
#include "cuda/pieces.cuh"

namespace mub {

using Index = MUB_INDEX;
using Real = MUB_TYPE;

struct alignas(2 * sizeof(Real)) Entry {
    Real value;
    u32 signs;
};

template <class Finish>
MUB_FN void multiply(const Index* indptr, const Index* indices, const Real* data, i64 n,
                     const u32* words, Finish finish) {
    sum_pieces(
        indptr, n, [&](i64 e) { return Entry{data ? data[e] : 1, words[indices[e]]}; },
        [](i64, Entry entry) { return is_negative(entry.signs) ? -entry.value : entry.value; },
        finish);
}

// Y = AX for an A of shape (m, n), into a row-major (m, k) block of zeros. The parts of a shared
// row meet in any order.
extern "C" __global__ void sign_images(const Index* indptr, const Index* indices, const Real* data,
                                       i64 m, i64 n, const u32* words, i64 k, Real* Y) {
    const i64 j = first_column();
    multiply(indptr, indices, data, m, words + blockIdx.y * n, [&](i64 u, Real sum, bool whole) {
        if (j >= k) return;
        if (whole) {
            Y[u * k + j] = sum;
        } else {
            atomicAdd(Y + u * k + j, sum);
        }
    });
}

// x'Ax for each column, without any block.
extern "C" __global__ void sign_forms(const Index* indptr, const Index* indices, const Real* data,
                                      i64 n, const u32* words, double* partial) {
    words += blockIdx.y * n;
    double form = 0;
    multiply(indptr, indices, data, n, words,
             [&](i64 u, Real sum, bool) { form += is_negative(words[u]) ? -sum : sum; });
    store_group_partial(form, partial);
}

}  // namespace mub
