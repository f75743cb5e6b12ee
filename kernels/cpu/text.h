// What the parsers of text tables share.
//
// Python cuts the text into chunks at line ends. Chunk c is text[bounds[c]:bounds[c + 1]], and owns
// rows offsets[c] to offsets[c + 1] of the output. A parser's grammar is narrow on purpose: any
// line outside it fails the whole call, and Python's slower reader then says what it is.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstring>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace mub {

inline bool ends_line(uint8_t c) { return (c == '\n') | (c == '\r'); }

inline uint64_t mix(uint64_t state, uint64_t word) {
    const __uint128_t product = __uint128_t(state ^ word) * 0x9e3779b97f4a7c15;
    return uint64_t(product) ^ uint64_t(product >> 64);
}

// A piece of a text, packed as offset << length_bits | length.
struct Span {
    static constexpr int length_bits = 20;
    const uint8_t* first;
    size_t length;

    Span(const uint8_t* text, size_t size, uint64_t packed) : length(packed % (1 << length_bits)) {
        require((packed >> length_bits) + length <= size, "a span is beyond the text");
        first = text + (packed >> length_bits);
    }

    bool operator==(const Span& other) const {
        return length == other.length && (!length || !std::memcmp(first, other.first, length));
    }

    // The last word overlaps the one before it, which spares a loop over its bytes.
    uint64_t hash() const {
        uint64_t state = mix(0x243f6a8885a308d3, length), word = 0;
        for (size_t at = 0; at + 8 < length; at += 8) {
            std::memcpy(&word, first + at, 8);
            state = mix(state, word);
        }
        if (length >= 8) std::memcpy(&word, first + length - 8, 8);
        else for (size_t at = 0; at < length; ++at) word = word << 8 | first[at];
        return mix(state, word);
    }
};

struct Cursor {
    const uint8_t *at, *end;
    uint8_t separator;  // a space stands for any run of spaces and tabs

    uint8_t peek() const { return at < end ? *at : '\n'; }
    bool on_blank() const { return peek() == ' ' || (peek() == '\t' && separator != '\t'); }
    bool on_separator() const { return separator == ' ' ? on_blank() : peek() == separator; }
    bool on_cell_end() const { return ends_line(peek()) || on_separator(); }

    void skip_blanks() {
        while (on_blank()) ++at;
    }

    void skip_line() {
        while (!ends_line(peek())) ++at;
        while (at < end && ends_line(*at)) ++at;
    }
};

inline void check_cuts(In<int64_t> cuts, size_t limit) {
    const int64_t *first = cuts.data(), *last = first + cuts.size();
    require(first < last && *first >= 0 && std::is_sorted(first, last) && size_t(last[-1]) <= limit,
            "chunk bounds are out of order or out of range");
}

// Calls read_row(cursor, row) on each line that is not blank or a comment, with room for `width`
// numbers. Returns the number of rows, now at the front of `table`, or -1 if a call returned false.
template <class ReadRow>
int64_t parse_rows(In<uint8_t> text, In<int64_t> bounds, In<int64_t> offsets, uint8_t separator,
                   int64_t width, Out<uint64_t> table, int threads, const ReadRow& read_row) {
    require(width > 0 && !ends_line(separator) && threads > 0, "bad layout or thread count");
    require(offsets.size() == bounds.size(), "each chunk needs an offset");
    check_cuts(bounds, text.size());
    check_cuts(offsets, table.size() / width);
    const int64_t chunks = bounds.size() - 1;
    const auto first_row = [&](int64_t chunk) {
        return table.data() + width * offsets.data()[chunk];
    };

    std::vector<int64_t> rows(chunks);
    std::atomic<bool> failed{false};
    parallel_for(chunks, threads, [&](int64_t chunk, int) {
        if (failed) return;
        Cursor cursor{text.data() + bounds.data()[chunk], text.data() + bounds.data()[chunk + 1],
                      separator};
        uint64_t *row = first_row(chunk), *const full = first_row(chunk + 1);
        for (; cursor.at < cursor.end; cursor.skip_line()) {
            cursor.skip_blanks();
            const uint8_t first = cursor.peek();
            if (ends_line(first) || first == '#' || first == '%') continue;
            if (row == full || !read_row(cursor, row)) {
                failed = true;
                return;
            }
            row += width;
        }
        rows[chunk] = (row - first_row(chunk)) / width;
    });
    if (failed) return -1;

    int64_t total = 0;
    for (int64_t chunk = 0; chunk < chunks; total += rows[chunk++])
        if (rows[chunk] > 0 && total != offsets.data()[chunk])
            std::memmove(table.data() + width * total, first_row(chunk),
                         rows[chunk] * width * sizeof(uint64_t));
    return total;
}

// body(begin, end) over ranges that cover [0, size).
template <class Body>
void for_ranges(int64_t size, int threads, const Body& body) {
    constexpr int64_t length = 1 << 16;
    require(threads > 0, "bad thread count");
    parallel_for((size + length - 1) / length, threads, [&](int64_t chunk, int) {
        body(chunk * length, std::min(size, (chunk + 1) * length));
    });
}

}  // namespace mub
