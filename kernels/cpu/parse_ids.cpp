// Numbers the distinct values among 64-bit ids.
//
// Small ids are ranked in a bitmap, which stays in cache where a table of positions would not.
// Scattered ids go through an open-addressing table, never over half full, whose slots are
// prefetched a few ids ahead.
#include <algorithm>
#include <vector>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "cpu/text.h"

namespace {

using namespace mub;

constexpr int64_t lookahead = 32;

// Sets bit `id` for each id.
void mark_ids(In<uint64_t> ids, Out<uint64_t> bitmap, int threads) {
    for_ranges(ids.size(), threads, [&](int64_t begin, int64_t end) {
        const uint64_t *id = ids.data(), size = bitmap.size();
        uint64_t* words = bitmap.data();
        for (int64_t i = begin; i < end; ++i) {
            require(id[i] / 64 < size, "an id is beyond the bitmap");
            const uint64_t bit = uint64_t(1) << id[i] % 64;
            if (!(__atomic_load_n(words + id[i] / 64, __ATOMIC_RELAXED) & bit))
                __atomic_fetch_or(words + id[i] / 64, bit, __ATOMIC_RELAXED);
        }
    });
}

// The baseline instruction set has no population count, and the library's is a slow call.
uint64_t count_bits(uint64_t x) {
    x -= x >> 1 & 0x5555555555555555;
    x = (x & 0x3333333333333333) + (x >> 2 & 0x3333333333333333);
    return ((x + (x >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

// `pairs` is (m, 2) and `ranks` is (2, m). An id's rank is the number of bits set below its own.
void rank_ids(In<uint64_t> pairs, In<uint64_t> bitmap, Out<int32_t> ranks, int threads) {
    require(ranks.size() == pairs.size(), "array sizes do not match");
    std::vector<uint32_t> before(bitmap.size() + 1);
    for (size_t w = 0; w < bitmap.size(); ++w)
        before[w + 1] = before[w] + count_bits(bitmap.data()[w]);
    const int64_t m = pairs.size() / 2;
    for_ranges(2 * m, threads, [&](int64_t begin, int64_t end) {
        const uint64_t *id = pairs.data(), *words = bitmap.data(), size = bitmap.size();
        int32_t* rank = ranks.data();
        for (int64_t i = begin; i < end; ++i) {
            const uint64_t w = id[i] / 64, below = (uint64_t(1) << id[i] % 64) - 1;
            require(w < size, "an id is beyond the bitmap");
            rank[(i & 1) * m + (i >> 1)] = int32_t(before[w] + count_bits(words[w] & below));
        }
    });
}

class Table {
  public:
    struct Slot {
        uint64_t id = 0;
        int64_t number = -1;
    };

    explicit Table(int bits) : bits(bits) {
        slots.reserve(size_t(1) << bits);
#ifdef MADV_HUGEPAGE
        // Probes land anywhere, so with small pages each one would also miss the TLB.
        constexpr uintptr_t huge = 1 << 21;
        const auto first = (uintptr_t(slots.data()) + huge - 1) / huge * huge;
        const auto last = uintptr_t(slots.data() + slots.capacity()) / huge * huge;
        if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
        slots.resize(size_t(1) << bits);
    }

    // Two rounds of multiplication, since ids often differ in their high bits alone.
    size_t home(uint64_t id) const {
        constexpr uint64_t golden = 0x9e3779b97f4a7c15;
        id *= golden;
        return (id ^ id >> 32) * golden >> (64 - bits);
    }

    Slot& find(uint64_t id) {
        size_t at = home(id);
        while (slots[at].number >= 0 && slots[at].id != id) at = (at + 1) & (slots.size() - 1);
        return slots[at];
    }

    void grow() {
        Table larger(bits + 1);
        for (const Slot& slot : slots)
            if (slot.number >= 0) larger.find(slot.id) = slot;
        *this = std::move(larger);
    }

    int bits;
    std::vector<Slot> slots;
};

// Replaces each id by its number in order of first appearance, lists the ids in that order in
// `distinct`, and returns their count.
int64_t number_ids(Out<uint64_t> ids, Out<uint64_t> distinct) {
    require(distinct.size() >= ids.size(), "array sizes do not match");
    const int64_t size = ids.size();
    uint64_t* id = ids.data();
    Table table(10);
    int64_t count = 0;
    for_ranges(size, 1, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) {
            if (i + lookahead < size)
                __builtin_prefetch(&table.slots[table.home(id[i + lookahead])]);
            Table::Slot& slot = table.find(id[i]);
            if (slot.number < 0) {
                distinct.data()[count] = id[i];
                slot = {id[i], count++};
            }
            id[i] = slot.number;
            if (2 * size_t(count) > table.slots.size()) table.grow();
        }
    });
    return count;
}

}  // namespace

MUB_BIND(m) {
    m.def("mark_ids", mark_ids, WithoutGil());
    m.def("rank_ids", rank_ids, WithoutGil());
    m.def("number_ids", number_ids, WithoutGil());
}
