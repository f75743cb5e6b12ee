// The triangles of each node, in an oriented graph: the counts of hubs.h and triangles.h, with each
// triangle credited to its three nodes. Credits are integers, so their order does not matter.

// Adds to the nodes' counts. All threads keep meeting the first nodes, so each has its own counts
// for those, in 2 bytes an edge between them. The others are added atomically.
struct Ledger {
    u64* counts;
    i64 busy;
    int threads;
    Scratch<u64> own;

    Ledger(Csr U, u64* counts, int threads)
        : counts(counts), busy(least(U.n, U.nnz / (4 * threads))), threads(threads), own(busy * threads) {}
    ~Ledger() {
        for (int thread = 0; thread < threads; ++thread)
            for (i64 v = 0; v < busy; ++v) counts[v] += own[thread * busy + v];
    }

    struct Account {
        u64 *own, *counts;
        i64 busy;

        MUB_INLINE void add(i64 v, u64 credit) const {
            if (v < busy) own[v] += credit;
            else if (credit) __atomic_fetch_add(counts + v, credit, __ATOMIC_RELAXED);
        }
    };
    Account of(int thread) const { return {&own[thread * busy], counts, busy}; }
};

// The lower half of a node's slot is 1 while u points to that node. The upper half counts the paths
// that reach it, which are triangles since it was marked, and before that overflow to no harm. A
// row has at most sqrt(2E) entries, so half the bits of an index hold both sums.
template <class Slot, class I>
__attribute__((noinline)) void credit_rows(Pattern<I> U, Slot* slots, i64 begin, i64 end, Ledger::Account account) {
    constexpr int half = 4 * sizeof(Slot);
    constexpr Slot one = Slot(1) << half;
    for (i64 u = begin; u < end; ++u) {
        const i64 first = U.indptr[u], stop = U.indptr[u + 1];
        if (stop - first < 2) continue;
        u64 all = 0;
        for (i64 p = first; p < stop; ++p) slots[U.indices[p]] = 1;
        const i64 ahead = stop + 12 <= U.nnz ? 4 : 0;
        for (const I *p = U.indices + first, *row_end = U.indices + stop; p < row_end; ++p) {
            prefetch<1>(U.indptr + p[3 * ahead]);
            prefetch<128>(U.indices + U.indptr[p[ahead]]);
            const I v = *p, *w = U.indices + U.indptr[v], *last = U.indices + U.indptr[v + 1];
            Slot found = 0;
            for (; w < last; ++w) found += slots[*w] += one;
            slots[v] += found << half, all += found % one;
        }
        for (i64 p = first; p < stop; ++p) {
            const I v = U.indices[p];
            if (all) account.add(v, slots[v] >> half);
            slots[v] = 0;
        }
        account.add(u, all);
    }
}

template <class Slot, class I>
void credit_graph(Pattern<I> U, const Ledger& ledger) {
    const i64 stride = U.n / 16 * 16 + 32;
    const Scratch<Slot> slots(stride * ledger.threads);
    for_chunks(EntryChunks{U, 1 << 13}, ledger.threads, [&](i64 begin, i64 end, int thread) {
        credit_rows(U, &slots[stride * thread], begin, end, ledger.of(thread));
    });
}

void credit_triangles(Csr oriented, u64* counts, int threads) {
    const Ledger ledger(oriented, counts, oriented.nnz < 1 << 14 ? 1 : threads);
    if (oriented.wide) credit_graph<u64>(Pattern<i64>(oriented), ledger);
    else credit_graph<u32>(Pattern<int>(oriented), ledger);
}

constexpr int credit_words = 32, credit_hubs = 64 * credit_words;

// How many of up to 2^32 masks have each bit set. Plane k holds bit k of every count. Sixteen masks
// at a time go through a tree of carry-save adders, which costs each about one addition.
struct MaskCounter {
    alignas(64) u64 waiting[16][credit_words], planes[32][credit_words] = {};
    int filled = 0;
    u64 folds = 0;

    void fold() {
        ++folds, filled = 0;
        for (int w = 0; w < credit_words; w += lanes<u64>) {
            Words carries[16];
            MUB_UNROLL for (int i = 0; i < 16; ++i) carries[i] = load<Words>(waiting[i] + w);
            MUB_UNROLL for (int k = 0; k < 4; ++k) {
                Words plane = load<Words>(planes[k] + w);
                MUB_UNROLL for (int i = 0; i < 8 >> k; ++i) {
                    const Words a = carries[2 * i], b = carries[2 * i + 1];
                    carries[i] = (plane & a) | (plane & b) | (a & b), plane ^= a ^ b;
                }
                store(planes[k] + w, plane);
            }
            for (int k = 4; folds >> (k - 4); ++k) {
                const Words plane = load<Words>(planes[k] + w);
                store(planes[k] + w, plane ^ carries[0]);
                carries[0] &= plane;
            }
        }
    }

    // Counts a & b, and returns how many bits that has.
    MUB_INLINE u64 add(const u64* a, const u64* b) {
        Words bits = {};
        MUB_UNROLL for (int w = 0; w < credit_words; w += lanes<u64>) {
            const Words both = load<Words>(a + w) & load<Words>(b + w);
            store(waiting[filled] + w, both);
            bits += popcounts(both);
        }
        u64 sum = 0;
        for (int lane = 0; lane < lanes<u64>; ++lane) sum += bits[lane];
        if ((filled += sum != 0) == 16) fold();
        return sum;
    }

    void add_counts_to(u64* counts) {
        __builtin_memset(waiting[filled], 0, (16 - filled) * sizeof waiting[0]);
        fold();
        for (int k = 0; k < 32; ++k)
            for (int w = 0; w < credit_words; ++w)
                for (u64 bits = planes[k][w]; bits; bits &= bits - 1) counts[64 * w + lowest_bit(bits)] += 1ull << k;
    }
};

template <class I>
void credit_panel(const HubPanel<credit_words, I> panel, i64 begin, i64 end, Ledger::Account account) {
    constexpr int W = credit_words;
    const auto [U, first, hubs, stored, masks] = panel;
    MaskCounter shared;
    u64 of_hubs[credit_hubs] = {};
    alignas(64) u64 made[2 * W] = {};
    for (i64 u = most(begin, first); u < end; ++u) {
        if (U.indptr[u + 1] - U.indptr[u] < 2) continue;
        const u64* own = u < first + stored ? masks + W * (u - first) : (panel.make_mask(u, made), made);
        u64 all = 0;
        for (i64 p = U.indptr[u], stop = U.indptr[u + 1]; p < stop; ++p) {
            panel.prefetch_after(p);
            const i64 v = U.indices[p];
            if (v <= first) continue;
            u64 found = v < first + stored ? shared.add(own, masks + W * (v - first)) : 0;
            if (v >= first + stored)
                for (i64 q = U.indptr[v]; q < U.indptr[v + 1]; ++q) {
                    const u64 hub = U.indices[q] - first, closes = own[hub / 64 % W] >> hub % 64 & (hub < hubs);
                    of_hubs[hub % credit_hubs] += closes, found += closes;
                }
            account.add(v, found);
            all += found;
        }
        account.add(u, all);
    }
    shared.add_counts_to(of_hubs);
    for (u64 hub = 0; hub < hubs; ++hub) account.add(first + hub, of_hubs[hub]);
}

void credit_hub_triangles(Csr oriented, i64 hubs, u64* counts, int threads) {
    const i64 room = mask_room(oriented);
    const Scratch<u64> masks(room * credit_words);
    const Ledger ledger(oriented, counts, threads);
    with_pattern(oriented, [&](auto U) {
        for (i64 first = 0; first < hubs; first += credit_hubs) {
            const auto panel = filled_panel<credit_words>(U, first, least<i64>(hubs - first, credit_hubs), room, masks.data, threads);
            for_chunks(EntryChunks{U, 1 << 16}, threads,
                       [&](i64 begin, i64 end, int thread) { credit_panel(panel, begin, end, ledger.of(thread)); });
        }
    });
}
