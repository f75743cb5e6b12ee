// Probes whose real columns are signs, 32 columns to a word: bit c of word x is set where column c
// has -1 in row x.
//
// Each column of a binary MUB probe is a quadratic form in the bits of x, so the word is
//     S(x) = XOR of linear[i] over the bits i of x, and of quadratic[i][j] over their pairs j < i.
// A run of rows is then filled by doubling, at two XORs a word for all 32 columns.

constexpr int run_bits = 11;
constexpr i64 run_rows = 1 << run_bits;

struct SignWords {
    int m, columns;
    u64 states[32];
    u32 linear[32], quadratic[32][32];

    // Columns first to first + count of the batch. The object starts zeroed.
    void prepare(Batch batch, i64 first, int count) {
        m = batch.field.m, columns = count;
        if (m == 0) {
            for (int c = 0; c < count; ++c) states[c] = probe_state(batch.key, batch.start + first + c);
            return;
        }
        for (int c = 0; c < count; c += 2) {
            const u64 state = probe_state(batch.key, batch.start + (first + c) / 2);
            const u64 h = binary_hankel(batch.field.traces, m, draw_basis(state, batch.field.order));
            const u64 b = draw_index(state, batch.field.order);
            const auto signs = [&](u64 x) { return sign_pair(binary_phase(h, b, x)) << c; };
            for (int i = 0; i < m; ++i) {
                linear[i] |= signs(1ull << i);
                for (int j = 0; j < i; ++j) quadratic[i][j] |= signs(1ull << i | 1ull << j);
            }
        }
        for (int i = 0; i < m; ++i)
            for (int j = 0; j < i; ++j) quadratic[i][j] ^= linear[i] ^ linear[j];
    }

    // The words of the run from row `base`, a multiple of run_rows. May write the whole run.
    void fill(i64 base, i64 rows, u32* words) const {
        if (m == 0) return fill_rademacher(base, rows, words);
        words[0] = 0;
        for (int i = run_bits; i < m; ++i) {
            if (!(base >> i & 1)) continue;
            words[0] ^= linear[i];
            for (int j = run_bits; j < i; ++j) words[0] ^= base >> j & 1 ? quadratic[i][j] : 0;
        }
        for (int i = 0; 1 << i < rows; ++i) {
            u32* upper = words + (1 << i);  // first S(x + 2^i) ^ S(x), which is affine in x
            upper[0] = linear[i];
            for (int j = run_bits; j < m; ++j) upper[0] ^= base >> j & 1 ? quadratic[j][i] : 0;
            for (int j = 0; j < i; ++j) {
                const u32 term = quadratic[i][j];
                u32* __restrict next = upper + (1 << j);
                for (int x = 0; x < 1 << j; ++x) next[x] = upper[x] ^ term;
            }
            for (int x = 0; x < 1 << i; ++x) upper[x] ^= words[x];
        }
        for (i64 x = 0; x < rows; x += 32) {
            const u32 flips = twist_word((base + x) >> 6) >> (x & 32);
            for (int r = 0; r < 32; ++r) words[x + r] ^= -(flips >> r & 1);
        }
    }

    void fill_rademacher(i64 base, i64 rows, u32* words) const {
        for (i64 x = 0; x < rows; x += 32) {
            u32 square[32] = {};
            for (int c = 0; c < columns; ++c) {
                const u32 bits = rademacher_word(states[c], (base + x) >> 6) >> (x & 32);
                for (int r = 0; r < 32; ++r) square[r] |= (bits >> r & 1) << c;
            }
            __builtin_memcpy(words + x, square, sizeof square);
        }
    }
};

// The words of all n rows, for some columns of the batch. May write up to the end of the last run.
void fill_words(Batch batch, i64 first, int columns, i64 n, u32* words, int threads) {
    SignWords signs = {};
    signs.prepare(batch, first, columns);
    for_chunks(EvenChunks{n, 64 * run_rows}, threads, [&](i64 begin, i64 end, int) {
        for (i64 x = begin; x < end; x += run_rows) signs.fill(x, least(run_rows, end - x), words + x);
    });
}

template <int W, class T>
void expand_signs(const u32* words, int shift, i64 rows, T* out, i64 stride) {
    constexpr int L = least(W, lanes<T>);
    using Mask = decltype(Vector<T, L>{} < 0);
    decltype(+Mask{}[0]) bits[W];
    for (int c = 0; c < W; ++c) bits[c] = 1u << (shift + c);
    const Vector<T, L> one = Vector<T, L>{} + 1;
    for (i64 x = 0; x < rows; ++x, out += stride)
        MUB_UNROLL for (int r = 0; r < W / L; ++r)
            store(out + r * L, (load<Mask>(bits + r * L) & int(words[x])) != 0 ? -one : one);
}

void sign_probes(Batch batch, Block out, int threads) {
    const i64 k = out.columns, groups = (k + 31) / 32;
    const Scratch<SignWords> signs(groups);
    for (i64 g = 0; g < groups; ++g) signs[g].prepare(batch, 32 * g, least<i64>(k - 32 * g, 32));
    for_chunks(EvenChunks{out.rows, run_rows}, threads, [&](i64 begin, i64 end, int) {
        u32 words[run_rows] = {};
        with_scalar(out, [&](auto zero) {
            auto* rows = static_cast<decltype(zero)*>(out.data) + begin * k;
            for_panels(k, [&](auto width, i64 c) {
                if (c % 32 == 0) signs[c / 32].fill(begin, end - begin, words);
                expand_signs<width.value>(words, c % 32, end - begin, rows + c, k);
            });
        });
    });
}

void gaussian_probes(Batch batch, Block out, int threads) {
    for_chunks(chunks_of(out), threads, [&](i64 begin, i64 end, int) {
        with_scalar(out, [&](auto zero) {
            auto* X = static_cast<decltype(zero)*>(out.data);
            for (i64 x = begin; x < end; ++x)
                for (i64 c = 0; c < out.columns; ++c)
                    X[x * out.columns + c] = gaussian_entry(probe_state(batch.key, batch.start + c), x);
        });
    });
}
