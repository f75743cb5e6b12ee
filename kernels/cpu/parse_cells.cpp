// Columns of names from a text table, in threads.
//
// A cell is the span of its text without blanks around it. It keeps its quotes for Python to undo,
// unless that would only take them off.
#include "cpu/text.h"

namespace {

using namespace mub;

constexpr int length_bits = Span::length_bits;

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

bool is_plainly_quoted(const uint8_t* first, const uint8_t* last) {
    return last - first > 2 && *first == '"' && first[1] > ' ' && last[-2] > ' ' &&
           std::none_of(first + 1, last - 1, [](uint8_t c) { return c == '"' || c == '\''; });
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
            if (is_plainly_quoted(first, last)) ++first, --last;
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

void hash_cells(In<uint8_t> text, In<uint64_t> spans, Out<uint64_t> hashes, int threads) {
    require(hashes.size() == spans.size(), "array sizes do not match");
    for_ranges(spans.size(), threads, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i)
            hashes.data()[i] = Span(text.data(), text.size(), spans.data()[i]).hash();
    });
}

}  // namespace

MUB_BIND(m) {
    m.def("parse_cells", parse_cells, WithoutGil());
    m.def("hash_cells", hash_cells, WithoutGil());
}
