// Triangles with a hub, in an oriented graph whose hubs are its first nodes.
//
// The lowest node of such a triangle is a hub, and the other two are an edge u -> v. So with a mask
// of the hubs that each node points to, the count is the sum over edges of popcount(mask u & mask v).
//
// Hubs are taken a panel at a time. Masks are stored only for the nodes of highest degree, which
// nearly all edges point to, so they take at most about 2 bytes an edge. Any other v has a short
// row, whose entries are looked up in u's mask.

using Words = Vector<u64>;

MUB_INLINE Words popcounts(Words v) {
#if defined(__AVX512F__)
    const __m512i table = _mm512_set4_epi32(0x04030302, 0x03020201, 0x03020201, 0x02010100);
    const u64 low = 0x0F0F0F0F0F0F0F0Full;
    const __m512i bytes = _mm512_add_epi8(_mm512_shuffle_epi8(table, __m512i(v & low)),
                                          _mm512_shuffle_epi8(table, __m512i(v >> 4 & low)));
    return Words(_mm512_sad_epu8(bytes, __m512i{}));
#elif defined(__AVX2__)
    const u64 half = 0x0302020102010100ull, other = 0x0403030203020201ull, low = 0x0F0F0F0F0F0F0F0Full;
    const __m256i table = __m256i(Words{half, other, half, other});
    const __m256i bytes = _mm256_add_epi8(_mm256_shuffle_epi8(table, __m256i(v & low)),
                                          _mm256_shuffle_epi8(table, __m256i(v >> 4 & low)));
    return Words(_mm256_sad_epu8(bytes, __m256i{}));
#else
    return Words{u64(popcount(v[0])), u64(popcount(v[1]))};
#endif
}

// Counts bits with a carry-save adder, so that two vectors cost one real popcount.
struct BitCounter {
    Words ones = {}, twos = {};

    MUB_INLINE void add(Words a, Words b) {
        twos += popcounts((ones & a) | (ones & b) | (a & b));
        ones ^= a ^ b;
    }
    u64 total() const {
        const Words all = 2 * twos + popcounts(ones);
        u64 sum = 0;
        for (int lane = 0; lane < lanes<u64>; ++lane) sum += all[lane];
        return sum;
    }
};

// W is the words in a mask.
template <int W, class I>
struct HubPanel {
    Pattern<I> U;
    i64 first;   // the panel's first hub
    u64 hubs;    // how many it has
    i64 stored;  // masks[v - first] is v's, for first <= v < first + stored
    u64* masks;

    // The W words after the mask absorb the entries that are no hubs of this panel. One word would
    // do, but each write to it would wait for the last.
    MUB_INLINE void make_mask(i64 u, u64 (&mask)[2 * W]) const {
        MUB_UNROLL for (int w = 0; w < W; w += lanes<u64>) store(mask + w, Words{});
        for (i64 p = U.indptr[u], stop = U.indptr[u + 1]; p < stop; ++p) {
            const u64 hub = U.indices[p] - first;
            mask[hub / 64 % W + W * (hub >= hubs)] |= 1ull << hub % 64;
        }
    }

    void store_masks(i64 begin, i64 end) const {
        u64 mask[2 * W] = {};
        for (i64 v = begin; v < end; ++v) {
            make_mask(first + v, mask);
            __builtin_memcpy(masks + v * W, mask, 8 * W);
        }
    }

    // Fetches what the entries some way after p will read: a mask, or else a row.
    MUB_INLINE void prefetch_after(i64 p) const {
        const u64 next = U.ahead(p + 16) - first;
        prefetch<8 * W>(masks + W * (next < u64(stored) ? next : 0));
        if (first + stored == U.n) return;
        prefetch<1>(U.indptr + U.ahead(p + 24));
        if (const i64 v = U.ahead(p + 8); v >= first + stored) prefetch<128>(U.indices + U.indptr[v]);
    }

    u64 count(i64 begin, i64 end) const {
        constexpr int L = lanes<u64>;
        BitCounter common;
        u64 found = 0;
        alignas(64) u64 made[2 * W] = {};
        for (i64 u = most(begin, first); u < end; ++u) {
            if (U.indptr[u + 1] - U.indptr[u] < 2) continue;
            const u64* own = u < first + stored ? masks + W * (u - first) : (make_mask(u, made), made);
            Words mine[W / L];
            MUB_UNROLL for (int r = 0; r < W / L; ++r) mine[r] = load<Words>(own + r * L);
            for (i64 p = U.indptr[u], stop = U.indptr[u + 1]; p < stop; ++p) {
                prefetch_after(p);
                const i64 v = U.indices[p];
                if (v < first + stored) {
                    // The panel's first hub has an empty mask, as do all nodes before it.
                    const u64* other = masks + W * most<i64>(v - first, 0);
                    MUB_UNROLL for (int r = 0; r < W / L; r += 2)
                        common.add(mine[r] & load<Words>(other + r * L),
                                   mine[r + 1] & load<Words>(other + (r + 1) * L));
                    continue;
                }
                for (i64 q = U.indptr[v]; q < U.indptr[v + 1]; ++q) {
                    const u64 hub = U.indices[q] - first;
                    found += own[hub / 64 % W] >> hub % 64 & (hub < hubs);
                }
            }
        }
        return found + common.total();
    }
};

// How many masks are stored. Four times as many save a tenth of a pass over 10 million edges with a
// power law of exponent 2.5, and nothing on R-MAT.
inline i64 mask_room(Csr oriented) { return least(oriented.n, oriented.nnz / 128 + 1); }

template <int W, class I>
HubPanel<W, I> filled_panel(Pattern<I> U, i64 first, u64 hubs, i64 room, u64* masks, int threads) {
    const HubPanel<W, I> panel{U, first, hubs, least(room, U.n - first), masks};
    for_chunks(EvenChunks{panel.stored, 1 << 10}, threads,
               [&](i64 begin, i64 end, int) { panel.store_masks(begin, end); });
    return panel;
}

template <int W, class I>
u64 count_panel(Pattern<I> U, i64 first, u64 hubs, i64 room, u64* masks, int threads) {
    const auto panel = filled_panel<W>(U, first, hubs, room, masks, threads);
    return count_chunks(EntryChunks{U, 1 << 14}, threads,
                        [&](i64 begin, i64 end, int) { return panel.count(begin, end); });
}

u64 hub_triangles(Csr oriented, i64 hubs, int threads) {
    const i64 room = mask_room(oriented);
    const Scratch<u64> masks(room * (hubs > 1024 ? 32 : 16));
    u64 total = 0;
    with_pattern(oriented, [&](auto U) {
        for (i64 first = 0; first < hubs; first += 2048) {
            const u64 size = least<i64>(hubs - first, 2048);
            total += size > 1024 ? count_panel<32>(U, first, size, room, masks.data, threads)
                                 : count_panel<16>(U, first, size, room, masks.data, threads);
        }
    });
    return total;
}
