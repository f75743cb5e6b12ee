// The first product of a real CSR matrix with up to 32 columns of signs, straight from their seeds.
//
// The probes stay packed, one word a row, so an entry gathers 4 bytes where a block would give it
// 128 or 256. Adding a value or its negative is exactly what a product with the block would do.

// Vector r of a row of 32 columns: value, or -value where the column's bit of `signs` is set.
template <class T>
MUB_INLINE Vector<T> with_signs(T value, u32 signs, int r) {
    using Bits = Vector<u32>;  // a double's halves are chosen alike, as SSE2 compares no wider
    const Vector<T> plus = value - Vector<T>{};
    Bits bit = {};
    MUB_UNROLL for (int l = 0; l < lanes<u32>; ++l) bit[l] = 1u << (r * lanes<T> + l * 4 / sizeof(T));
#ifdef __AVX512F__
    const __m512i kept(reinterpret_cast<__m512i>(plus)), flip(reinterpret_cast<__m512i>(-Vector<T>{}));
    return Vector<T>(_mm512_mask_xor_epi32(kept, _mm512_test_epi32_mask(__m512i(bit), _mm512_set1_epi32(signs)), kept, flip));
#else
    return Vector<T>((bit & signs) == 0 ? Bits(plus) : Bits(-plus));
#endif
}

// With Y, its first `columns` columns become AX. Without, sums[c] = x'Ax.
template <class T, class I>
void multiply_words(Pattern<I> A, const T* data, const u32* words, T* Y, i64 stride, int columns,
                    double* sums, i64 begin, i64 end) {
    constexpr int L = lanes<T>, R = 32 / L;
    for (i64 i = begin; i < end; ++i) {
        Vector<T> row[R];
        sum_in_blocks(row, A.indptr[i], A.indptr[i + 1], [&](i64 p, i64 stop) MUB_LAMBDA {
            for (; p < stop; ++p) {
                prefetch<4>(words + A.ahead(p + 32));
                const T value = data ? data[p] : 1;
                const u32 signs = words[A.indices[p]];
                MUB_UNROLL for (int r = 0; r < R; ++r) row[r] += with_signs(value, signs, r);
            }
        });
        T x[32], spare[32], *y = Y && columns == 32 ? Y + i * stride : spare;
        MUB_UNROLL for (int r = 0; r < R; ++r) store(y + r * L, row[r]);
        if (!Y) {
            MUB_UNROLL for (int r = 0; r < R; ++r) store(x + r * L, with_signs(T(1), words[i], r));
            add_products<32>(sums, x, y);
        } else if (y == spare) {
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
