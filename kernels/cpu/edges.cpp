// Edge endpoints to the CSR pattern of the simple undirected graph, with 4 more bytes an edge.
//
// An edge becomes a 64-bit key in the place of its two ends: the larger end as the row, the smaller
// as the column, and a last bit for each of its two directions. Each chunk of keys is dealt in place
// into buckets of consecutive rows. A bucket is then gathered from the chunks and radix-sorted in
// cache, which gives the lower triangle. The keys are no longer needed when that is mirrored, so
// the whole pattern can be written over them.
#include <algorithm>
#include <array>
#include <atomic>
#include <cstring>
#include <limits>
#include <numeric>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace {

using namespace mub;

constexpr int64_t keys_per_bucket = 1 << 15;
constexpr int64_t max_buckets = 1 << 12;  // more write streams than this thrash the cache
constexpr int64_t chunk_size = 1 << 19;
constexpr int digit_bits = 11;

using Keys = std::vector<uint64_t>;

// Sorts keys whose edges differ only in their low `bits` bits, and merges those of one edge.
void sort_unique(Keys& keys, int bits, Keys& spare) {
    if (keys.size() < 256) {
        std::sort(keys.begin(), keys.end());
    } else {
        spare.resize(keys.size());
        const int passes = (bits + digit_bits - 1) / digit_bits, width = (bits + passes - 1) / passes;
        const uint64_t mask = (uint64_t(1) << width) - 1;
        for (int shift = 2; shift < bits + 2; shift += width, keys.swap(spare)) {
            int64_t next[(1 << digit_bits) + 1] = {};
            for (const uint64_t key : keys) ++next[(key >> shift & mask) + 1];
            std::partial_sum(next, next + mask + 1, next);
            uint64_t* to = spare.data();
            for (const uint64_t key : keys) to[next[key >> shift & mask]++] = key;
        }
    }
    int64_t at = -1;
    uint64_t last = 0, *kept = keys.data();  // 0 is a self-loop, which does not occur
    for (const uint64_t key : keys) {
        const bool is_new = (key ^ last) > 3;
        kept[at += is_new] = last = key | (is_new ? 0 : last);
    }
    keys.resize(at + 1);
}

// A bucket's keys in one chunk, where their ends were.
struct Piece {
    const int32_t* ends;
    int64_t size;

    uint64_t operator[](int64_t i) const {
        uint64_t key;
        return std::memcpy(&key, ends + 2 * i, 8), key;
    }
};

// Returns the bounds of ranges with about `room` of a bucket's keys each. Hubs make it need several.
template <class PieceOf>
Keys cuts_of(const PieceOf& piece, int64_t chunks, int64_t size, int64_t room) {
    Keys cuts{0}, sample;
    if (const int64_t ranges = (size + room - 1) / room; ranges > 1) {
        for (int64_t chunk = 0, at = 0; chunk < chunks; at -= piece(chunk++).size)
            for (; at < piece(chunk).size; at += room / 1024) sample.push_back(piece(chunk)[at] >> 2 << 2);
        std::sort(sample.begin(), sample.end());
        for (int64_t range = 1; range < ranges; ++range)
            if (const uint64_t cut = sample[range * sample.size() / ranges]; cut > cuts.back()) cuts.push_back(cut);
    }
    cuts.push_back(~uint64_t(0));
    return cuts;
}

// Appends the keys from `least` up to but without `beyond`.
void append(Piece piece, uint64_t least, uint64_t beyond, Keys& keys) {
    size_t size = keys.size();
    keys.resize(size + piece.size);
    uint64_t* to = keys.data();
    for (int64_t i = 0; i < piece.size; ++i) {
        const uint64_t key = to[size] = piece[i];
        size += key - least < beyond - least;
    }
    keys.resize(size);
}

// `pairs` has shape (m, 2), and is overwritten. `indptr` holds n + 1 zeros, and `columns` has room
// for m. Returns the number of distinct ordered pairs that are no self-loops.
int64_t lower_triangle(Out<int32_t> pairs, Out<int64_t> indptr, Out<int32_t> columns, int threads) {
    const int64_t n = int64_t(indptr.size()) - 1, m = pairs.size() / 2;
    require(n >= 0 && n <= int64_t(1) << 31 && threads > 0, "bad node or thread count");
    require(int64_t(columns.size()) >= m, "array sizes do not match");
    int bits = 1, shift = 0;
    while (int64_t(1) << bits < n) ++bits;
    const int64_t wanted = std::clamp<int64_t>(m / keys_per_bucket, 1, max_buckets);
    while (shift < bits && (n - 1) >> shift >= wanted) ++shift;
    const int64_t buckets = (n >> shift) + 1, chunks = (m + chunk_size - 1) / chunk_size;

    // The keys of bucket b in chunk c lie from bounds[c][b] to bounds[c][b + 1] within the chunk.
    std::vector<std::vector<int32_t>> bounds(chunks);
    std::vector<Keys> own(threads), spare(threads);
    parallel_for(chunks, threads, [&](int64_t chunk, int thread) {
        int32_t* ends = pairs.data() + 2 * chunk * chunk_size;
        const int64_t size = std::min(chunk_size, m - chunk * chunk_size);
        std::vector<int32_t> next(buckets + 2);
        for (int64_t e = 0; e < size; ++e) {
            const uint32_t u = ends[2 * e], v = ends[2 * e + 1], row = std::max(u, v);
            require(row < n, "an edge's endpoint is not in [0, n)");
            next[(row >> shift) + 2] += u != v;
        }
        std::partial_sum(next.begin(), next.end(), next.begin());
        own[thread].resize(size);
        uint64_t* keys = own[thread].data();
        for (int64_t e = 0; e < size; ++e) {
            const uint64_t u = ends[2 * e], v = ends[2 * e + 1], row = std::max(u, v);
            if (u == v) continue;
            keys[next[(row >> shift) + 1]++] = (row << bits | (u + v - row)) << 2 | (1 + (u > v));
        }
        std::memcpy(ends, keys, 8 * size_t(next[buckets]));
        bounds[chunk] = std::move(next);
    });

    std::vector<int64_t> starts(buckets + 1), kept(buckets);
    for (const auto& within : bounds)
        for (int64_t bucket = 0; bucket <= buckets; ++bucket) starts[bucket] += within[bucket];
    // No thread sorts many more keys at once, so that all their scratch is about 2 bytes a row.
    const int64_t room = std::max(2 * chunk_size, m / (16 * threads));
    std::atomic<int64_t> arcs{0};
    parallel_for(buckets, threads, [&](int64_t bucket, int thread) {
        const auto piece = [&](int64_t chunk) {
            const int32_t *first = &bounds[chunk][bucket], *ends = pairs.data() + 2 * chunk * chunk_size;
            return Piece{ends + 2 * first[0], first[1] - first[0]};
        };
        const Keys cuts = cuts_of(piece, chunks, starts[bucket + 1] - starts[bucket], room);
        Keys& keys = own[thread];
        int32_t* column = columns.data() + starts[bucket];
        int64_t *row_ends = indptr.data() + 1, count = 0, both_ways = 0;
        const int row_shift = bits + 2;
        const uint64_t mask = (uint64_t(1) << bits) - 1;
        for (size_t range = 0; range + 1 < cuts.size(); ++range) {
            keys.clear();
            // Repeats are dropped on the way, as no cut divides those of one edge.
            for (int64_t chunk = 0, limit = room + room / 4; chunk < chunks; ++chunk) {
                append(piece(chunk), cuts[range], cuts[range + 1], keys);
                if (int64_t(keys.size()) < limit && chunk + 1 < chunks) continue;
                sort_unique(keys, shift + bits, spare[thread]);
                limit = std::max<int64_t>(limit, 2 * keys.size());
            }
            for (const uint64_t key : keys) {
                column[count++] = int32_t(key >> 2 & mask);
                row_ends[key >> row_shift] = count;
                both_ways += (key & 3) == 3;
            }
        }
        kept[bucket] = count, arcs += count + both_ways;
    });
    int64_t* row_starts = indptr.data();
    for (int64_t bucket = 0, total = 0; bucket < buckets; total += kept[bucket++]) {
        std::memmove(columns.data() + total, columns.data() + starts[bucket], 4 * kept[bucket]);
        for (int64_t row = bucket << shift; row < std::min(n, (bucket + 1) << shift); ++row)
            row_starts[row + 1] = std::max(row_starts[row], total + row_starts[row + 1]);
    }
    return arcs;
}

struct Entry {
    int32_t row, column;
};

// Calls visit(entries, count) on all entries of a lower triangle. Each column belongs to one
// thread, which meets its entries in the order of their rows.
template <class Visit>
void by_columns(const int64_t* indptr, const int32_t* columns, int64_t n, int threads,
                const Visit& visit) {
    // Each thread searches each row, so there are no more threads than a row has entries.
    const int64_t size = indptr[n], ranges = std::clamp<int64_t>(size / std::max(n, chunk_size), 1, threads);
    std::vector<int32_t> sample;
    for (int64_t at = 0; at < size; at += size / 1024 + 1) sample.push_back(columns[at]);
    std::sort(sample.begin(), sample.end());
    const auto first_column = [&](int64_t range) { return sample[range * sample.size() / ranges]; };

    for (int64_t begin = 0, end; begin < n; begin = end) {  // in stretches, to answer Ctrl-C
        end = std::lower_bound(indptr + begin + 1, indptr + n, indptr[begin] + 64 * chunk_size) - indptr;
        parallel_for(ranges, threads, [&](int64_t range, int) {
            std::array<Entry, 1024> entries;
            size_t count = 0;
            for (int64_t row = begin; row < end; ++row) {
                const int32_t *at = columns + indptr[row], *stop = columns + indptr[row + 1];
                if (range > 0) at = std::lower_bound(at, stop, first_column(range));
                const int64_t beyond = range + 1 < ranges ? first_column(range + 1) : n;
                for (; at < stop && *at < beyond; ++at) {
                    entries[count++] = {int32_t(row), *at};
                    if (count == entries.size()) visit(entries.data(), count), count = 0;
                }
            }
            visit(entries.data(), count);
        });
    }
}

// Fills in the symmetric pattern, given what `lower_triangle` made. `indptr` holds n + 1 zeros.
template <class Index>
void mirror(In<int64_t> lower_indptr, In<int32_t> lower_columns, Out<Index> indptr,
            Out<Index> indices, int threads) {
    const int64_t n = int64_t(indptr.size()) - 1, *starts = lower_indptr.data();
    require(lower_indptr.size() == indptr.size() && n >= 0 && threads > 0, "bad node or thread count");
    require(int64_t(lower_columns.size()) >= starts[n] && int64_t(indices.size()) == 2 * starts[n],
            "array sizes do not match");
    require(std::max(n, 2 * starts[n]) <= std::numeric_limits<Index>::max(), "index type is too narrow");
    const int32_t* columns = lower_columns.data();
    Index *next = indptr.data() + 1, *out = indices.data();
    constexpr size_t ahead = 32;

    by_columns(starts, columns, n, threads, [=](const Entry* entries, size_t count) {
        for (size_t i = 0; i < count; ++i) {
            if (i + ahead < count) __builtin_prefetch(next + entries[i + ahead].column, 1);
            ++next[entries[i].column];
        }
    });
    // next[row] is where the row goes on beyond the diagonal, and so at last where it ends.
    for (int64_t row = 0, total = 0; row < n; ++row) {
        const int64_t above = next[row];
        next[row] = Index(total + starts[row + 1]);
        total += above;
    }
    constexpr int64_t rows = 1 << 14;
    parallel_for((n + rows - 1) / rows, threads, [&](int64_t chunk, int) {
        for (int64_t row = chunk * rows; row < std::min(n, (chunk + 1) * rows); ++row)
            std::copy_backward(columns + starts[row], columns + starts[row + 1], out + next[row]);
    });
    by_columns(starts, columns, n, threads, [=](const Entry* entries, size_t count) {
        for (size_t i = 0; i < count; ++i) {
            if (i + 2 * ahead < count) __builtin_prefetch(next + entries[i + 2 * ahead].column, 1);
            if (i + ahead < count) __builtin_prefetch(out + next[entries[i + ahead].column], 1);
            out[next[entries[i].column]++] = entries[i].row;
        }
    });
}

template <class Index>
void bind_mirror(nb::module_& m) {
    m.def("mirror", mirror<Index>, nb::arg(), nb::arg(), nb::arg().noconvert(),
          nb::arg().noconvert(), nb::arg(), WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    m.def("lower_triangle", lower_triangle, nb::arg().noconvert(), nb::arg().noconvert(),
          nb::arg().noconvert(), nb::arg(), WithoutGil());
    bind_mirror<int32_t>(m);
    bind_mirror<int64_t>(m);
}
