// The first product of a real CSR matrix with up to 32 columns of signs, straight from their seeds.
//
// The probes stay packed, one word a row, so an entry gathers 4 bytes where a block would give it
// 128 or 256. Adding a value or its negative is exactly what a product with the block would do.

// sums[c] += value, or -value where bit c of `signs` is set.
template <class T>
MUB_INLINE void add_signed(Vector<T> (&sums)[32 / lanes<T>], T value, u32 signs) {
    using Bits = Vector<u32>;  // a double's halves are chosen alike, as SSE2 compares no wider
    const Vector<T> plus = value - Vector<T>{}, minus = -plus;
    MUB_UNROLL for (int r = 0; r < 32 / lanes<T>; ++r) {
        Bits bit = {};
        MUB_UNROLL for (int l = 0; l < lanes<u32>; ++l) bit[l] = 1u << (r * lanes<T> + l * 4 / sizeof(T));
        sums[r] += Vector<T>((bit & signs) == 0 ? Bits(plus) : Bits(minus));
    }
}

// With Y, its first `columns` columns become AX. Without, sums[c] = x'Ax.
template <class T, class I>
void multiply_words(Pattern<I> A, const T* data, const u32* words, T* Y, i64 stride, int columns,
                    double* sums, i64 begin, i64 end) {
    for (i64 i = begin; i < end; ++i) {
        Vector<T> row[32 / lanes<T>] = {}, own[32 / lanes<T>] = {};
        for (i64 p = A.indptr[i], stop = A.indptr[i + 1]; p < stop; ++p) {
            prefetch<4>(words + A.ahead(p + 32));
            add_signed<T>(row, data ? data[p] : 1, words[A.indices[p]]);
        }
        T y[32], x[32];
        MUB_UNROLL for (int r = 0; r < 32 / lanes<T>; ++r) store(y + r * lanes<T>, row[r]);
        if (!Y) {
            add_signed<T>(own, 1, words[i]);
            MUB_UNROLL for (int r = 0; r < 32 / lanes<T>; ++r) store(x + r * lanes<T>, own[r]);
            add_products<32>(sums, x, y);
        } else if (columns == 32) {
            __builtin_memcpy(Y + i * stride, y, sizeof y);
        } else {
            __builtin_memcpy(Y + i * stride, y, columns * sizeof(T));
        }
    }
}

// A block Y without data asks for the forms. sums: 32 doubles for each group of 32 columns.
void seeded_product(Csr matrix, Batch batch, Block Y, double* sums, int threads) {
    const Scratch<u32> words(matrix.n + run_rows);
    for (i64 first = 0; first < Y.columns; first += 32) {
        const int columns = least<i64>(Y.columns - first, 32);
        fill_words(batch, first, columns, matrix.n, words.data, threads);
        with_pattern(matrix, [&](auto A) {
            sum_chunks(EntryChunks{A, 1 << 16}, 32, sums + first, threads, [&](i64 begin, i64 end, double* part) {
                with_scalar(Y, [&](auto zero) {
                    using T = decltype(zero);
                    multiply_words(A, static_cast<const T*>(matrix.data), words.data,
                                   Y.data ? static_cast<T*>(Y.data) + first : nullptr, Y.columns,
                                   columns, part, begin, end);
                });
            });
        });
    }
}
