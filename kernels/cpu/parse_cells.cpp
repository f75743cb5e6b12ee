// Columns of names from a text table, in threads.
//
// A cell is first a span, offset << 20 | length, of its text without blanks around it but with its
// quotes. Spans are hashed, and parse_ids.cpp numbers the hashes. Each cell is then compared with
// the first that has its number, so two names with one hash are never merged.
#include <string>

#include "cpu/text.h"

namespace {

using namespace mub;

constexpr int length_bits = 20;
constexpr int64_t lookahead = 16;

struct Span {
    const uint8_t* first;
    size_t length;

    Span(const In<uint8_t>& text, uint64_t packed) : length(packed % (1 << length_bits)) {
        require((packed >> length_bits) + length <= text.size(), "a cell is beyond the text");
        first = text.data() + (packed >> length_bits);
    }
};

// Passes over a quoted cell. Between double quotes, a doubled one stands for itself.
bool skip_quoted(Cursor& cursor) {
    const uint8_t quote = *cursor.at++;
    for (;; ++cursor.at) {
        if (ends_line(cursor.peek())) return false;
        if (*cursor.at != quote) continue;
        ++cursor.at;
        if (quote != '"' || cursor.peek() != quote) break;
    }
    if (cursor.separator != ' ') cursor.skip_blanks();
    return cursor.on_cell_end();
}

// Leaves the cursor at the cell's end, or fails if a double quote is left open.
bool skip_cell(Cursor& cursor) {
    const uint8_t *first = cursor.at, opening = cursor.peek();
    if (opening == '"') return skip_quoted(cursor);
    if (opening == '\'' && skip_quoted(cursor)) return true;
    const uint8_t mark = cursor.separator, other = mark == ' ' ? '\t' : mark;
    while (first < cursor.end && !ends_line(*first) && *first != mark && *first != other) ++first;
    cursor.at = first;
    return true;
}

// `spans` gets the cells in `columns`; those that a row lacks are empty. A row may have more than
// `width` filled cells only if the one in column `after` is a number or opens NetworkX's attributes.
int64_t parse_cells(In<uint8_t> text, In<int64_t> bounds, In<int64_t> offsets, uint8_t separator,
                    In<int64_t> columns, int64_t width, int64_t after, Out<uint64_t> spans,
                    int threads) {
    require(text.size() >> (64 - length_bits) == 0, "the text is too long");
    const int64_t count = columns.size(), *wanted = columns.data();
    const uint8_t* base = text.data();
    const auto read_row = [=](Cursor& cursor, uint64_t* row) {
        std::fill(row, row + count, uint64_t(cursor.at - base) << length_bits);
        bool may_be_long = false;
        for (int64_t column = 0;; ++column) {
            const uint8_t* first = cursor.at;
            if (!skip_cell(cursor)) return false;
            const uint8_t* last = cursor.at;
            while (last > first && (last[-1] == ' ' || last[-1] == '\t')) --last;
            if (column == after && first < last)
                may_be_long = *first == '{' || std::all_of(first, last, [](uint8_t c) {
                                  return unsigned(c - '0') < 10;
                              });
            if (column >= width && first < last && !may_be_long) return false;
            if ((last - first) >> length_bits) return false;
            for (int64_t i = 0; i < count; ++i)
                if (wanted[i] == column)
                    row[i] = uint64_t(first - base) << length_bits | (last - first);
            if (ends_line(cursor.peek())) return true;
            ++cursor.at;
            cursor.skip_blanks();
        }
    };
    return parse_rows(text, bounds, offsets, separator, count, spans, threads, read_row);
}

uint64_t mix(uint64_t state, uint64_t word) {
    const __uint128_t product = __uint128_t(state ^ word) * 0x9e3779b97f4a7c15;
    return uint64_t(product) ^ uint64_t(product >> 64);
}

void hash_cells(In<uint8_t> text, In<uint64_t> spans, Out<uint64_t> hashes, int threads) {
    require(hashes.size() == spans.size(), "array sizes do not match");
    for_ranges(spans.size(), threads, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) {
            auto [at, left] = Span(text, spans.data()[i]);
            uint64_t state = mix(0x243f6a8885a308d3, left), word;
            for (; left >= 8; left -= 8, at += 8) {
                std::memcpy(&word, at, 8);
                state = mix(state, word);
            }
            for (word = 0; left > 0;) word = word << 8 | at[--left];
            hashes.data()[i] = mix(state, word);
        }
    });
}

// `numbers` count up in order of first appearance. Returns the text of each, followed by a line
// feed, or nothing if two cells with one number differ.
nb::bytes spell_cells(In<uint8_t> text, In<uint64_t> spans, In<uint64_t> numbers, int threads) {
    require(numbers.size() == spans.size(), "array sizes do not match");
    const int64_t size = spans.size();
    const uint64_t* number = numbers.data();
    std::string names;
    std::atomic<bool> clash{false};
    {
        nb::gil_scoped_release released;
        std::vector<size_t> starts{0};
        for (int64_t i = 0; i < size; ++i) {
            require(number[i] < starts.size(), "the numbers do not count up");
            if (number[i] + 1 < starts.size()) continue;
            const Span cell(text, spans.data()[i]);
            names.append(reinterpret_cast<const char*>(cell.first), cell.length).push_back('\n');
            starts.push_back(names.size());
        }
        for_ranges(size, threads, [&](int64_t begin, int64_t end) {
            for (int64_t i = begin; i < end; ++i) {
                if (i + 2 * lookahead < size) {
                    __builtin_prefetch(&starts[number[i + 2 * lookahead]]);
                    __builtin_prefetch(&names[starts[number[i + lookahead]]]);
                }
                const Span cell(text, spans.data()[i]);
                const size_t start = starts[number[i]], length = starts[number[i] + 1] - start - 1;
                if (length != cell.length || std::memcmp(&names[start], cell.first, length))
                    clash = true;
            }
        });
    }
    return nb::bytes(names.data(), clash ? 0 : names.size());
}

}  // namespace

MUB_BIND(m) {
    m.def("parse_cells", parse_cells, WithoutGil());
    m.def("hash_cells", hash_cells, WithoutGil());
    m.def("spell_cells", spell_cells);
}
