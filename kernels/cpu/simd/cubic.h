// y'By with y = Ax, for pattern matrices A and B and up to 32 columns x of signs, in integers.
//
// The probes stay packed, one word a row, and a row of y is 32 int16: one cache line. So the first
// product gathers 4 bytes an entry and the second 64, where float64 would gather 256 twice.
//
// Bounds. Rows are summed in segments of at most 32767 entries: counts fit int16, and sums of int16
// fit int32. Only a longer row can take y out of int16; that is checked, and reported as failure.
// The final sums are doubles, exact below 2^53.

constexpr i64 segment = 32767;

// y[c] = the sum of column c's signs over at most `segment` entries.
template <class I>
MUB_INLINE void sum_signs(Pattern<I> A, const u32* words, i64 p, i64 stop, short* y) {
    constexpr int L = lanes<short>;
    Vector<short> negative[32 / L] = {};
    const short entries = stop - p;
#ifdef __AVX512F__
    for (__m512i one = _mm512_set1_epi16(1); p < stop; ++p)
        negative[0] = Vector<short>(_mm512_mask_add_epi16(
            __m512i(negative[0]), words[A.indices[p]], __m512i(negative[0]), one));
#else
    Vector<short> bit[32 / L] = {};
    MUB_UNROLL for (int c = 0; c < 32; ++c) bit[c / L][c % L] = short(1 << c % 16);
    for (; p < stop; ++p) {
        const u32 signs = words[A.indices[p]];
        MUB_UNROLL for (int r = 0; r < 32 / L; ++r)
            negative[r] -= (bit[r] & short(signs >> r * L / 16 * 16)) == bit[r];
    }
#endif
    MUB_UNROLL for (int r = 0; r < 32 / L; ++r) store(y + r * L, entries - negative[r] - negative[r]);
}

template <class I>
bool multiply_signs(Pattern<I> A, const u32* words, int columns, short* Y, i64 begin, i64 end) {
    for (i64 i = begin; i < end; ++i) {
        const i64 first = A.indptr[i], stop = A.indptr[i + 1];
        short* y = Y + 32 * i;
        if (stop - first <= segment) {
            sum_signs(A, words, first, stop, y);
            continue;
        }
        i64 total[32] = {};
        for (i64 p = first; p < stop; p += segment) {
            sum_signs(A, words, p, least(p + segment, stop), y);
            for (int c = 0; c < 32; ++c) total[c] += y[c];
        }
        for (int c = 0; c < 32; ++c)
            if ((y[c] = short(total[c])) != total[c] && c < columns) return false;
    }
    return true;
}

// Widening by shifts leaves the even columns apart from the odd: sums[c % 2][c / 2] is column c's.
template <class I>
void narrow_forms(Pattern<I> B, const short* Y, double* sums, i64 begin, i64 end) {
    constexpr int L = lanes<int>, R = 16 / L;
    const auto add_row = [Y](Vector<int>(&to)[2][R], i64 row) {
        MUB_UNROLL for (int r = 0; r < R; ++r) {
            const auto pairs = load<Vector<int>>(Y + 32 * row + 2 * L * r);
            to[0][r] += Vector<int>(Vector<u32>(pairs) << 16) >> 16;
            to[1][r] += pairs >> 16;
        }
    };
    double halves[32] = {};
    for (i64 i = begin; i < end; ++i) {
        for (i64 p = B.indptr[i], stop = B.indptr[i + 1]; p < stop;) {
            Vector<int> y[2][R] = {}, z[2][R] = {};
            for (const i64 pause = least(p + segment, stop); p < pause; ++p) {
                prefetch<64>(Y + 32 * B.ahead(p + 32));
                add_row(z, B.indices[p]);
            }
            add_row(y, i);
            add_products<32>(halves, reinterpret_cast<int*>(y), reinterpret_cast<int*>(z));
        }
    }
    for (int c = 0; c < 32; ++c) sums[c] = halves[c % 2 * 16 + c / 2];
}

// scratch: 64 bytes a row, then a word a row for a whole number of runs. sums: 32 doubles.
bool cubic_forms(Csr first, Csr second, Batch batch, int columns, void* scratch, double* sums,
                 int threads) {
    short* Y = static_cast<short*>(scratch);
    u32* words = reinterpret_cast<u32*>(Y + 32 * first.n);
    fill_words(batch, 0, columns, first.n, words, threads);
    return with_pattern(first, [&](auto A) {
        if (count_chunks(EntryChunks{A, 1 << 17}, threads, [&](i64 begin, i64 end, int) {
                return !multiply_signs(A, words, columns, Y, begin, end);
            }))
            return false;
        const decltype(A) B(second);
        sum_chunks(EntryChunks{B, 1 << 16}, 32, sums, threads,
                   [&](i64 begin, i64 end, double* part) { narrow_forms(B, Y, part, begin, end); });
        return true;
    });
}
