// Two columns of integers from a text table, in threads. A row has plain digits in both.
#include <numeric>

#include "cpu/text.h"

namespace {

using namespace mub;

// Up to eight digits at once, with no branch on how many there are.
uint64_t read_leading_digits(Cursor& cursor) {
    if (__BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || cursor.end - cursor.at < 8) return 0;
    constexpr uint64_t each = 0x0101010101010101;
    uint64_t word;
    std::memcpy(&word, cursor.at, 8);
    word ^= each * '0';
    // A byte above 9 sets its top bit. Its carry can only spoil the bytes after it.
    const uint64_t others = (word | (word + each * 0x76)) & each * 0x80;
    const int digits = others ? __builtin_ctzll(others) / 8 : 8;
    if (digits == 0) return 0;
    cursor.at += digits;
    word <<= 64 - 8 * digits;
    word = (word * 10 + (word >> 8)) & 0x00ff00ff00ff00ff;
    word = (word * 100 + (word >> 16)) & 0x0000ffff0000ffff;
    return (word * 10000 + (word >> 32)) & 0xffffffff;
}

// A signed number is stored in two's complement.
bool read_number(Cursor& cursor, uint64_t& number, bool may_be_padded, bool is_signed) {
    const bool negative = is_signed && cursor.peek() == '-';
    const uint8_t* first = cursor.at += negative;
    uint64_t value = read_leading_digits(cursor);
    for (unsigned digit; (digit = cursor.peek() - unsigned('0')) < 10; ++cursor.at)
        value = 10 * value + digit;
    number = negative ? -value : value;
    const auto digits = cursor.at - first;
    if (cursor.separator != ' ') cursor.skip_blanks();
    if (digits == 0 || (!may_be_padded && digits + negative > 1 && *first == '0')) return false;
    if (is_signed) return digits < 20 && value < (uint64_t(1) << 63) + negative;
    return digits < 20 || (digits == 20 && std::memcmp(first, "18446744073709551615", 20) <= 0);
}

// Fills `offsets` with the running count of lines that are not empty.
void count_lines(In<uint8_t> text, In<int64_t> bounds, Out<int64_t> offsets, int threads) {
    check_cuts(bounds, text.size());
    require(offsets.size() == bounds.size() && threads > 0, "bad offsets or thread count");
    const uint8_t* bytes = text.data();
    int64_t* counts = offsets.data();
    counts[0] = 0;
    parallel_for(bounds.size() - 1, threads, [&](int64_t chunk, int) {
        const int64_t begin = bounds.data()[chunk], end = bounds.data()[chunk + 1];
        int64_t lines = begin < end && !ends_line(bytes[begin]);
        // A one-byte counter over short blocks lets the compiler use full vectors.
        for (int64_t block = begin + 1; block < end; block += 240) {
            uint8_t starts = 0;
            for (int64_t i = block, stop = std::min(end, block + 240); i < stop; ++i)
                starts += int(ends_line(bytes[i - 1])) & !ends_line(bytes[i]);
            lines += starts;
        }
        counts[chunk + 1] = lines;
    });
    std::partial_sum(counts, counts + offsets.size(), counts);
}

// Unless `may_be_padded`, a number with a leading zero fails the call.
int64_t parse_pairs(In<uint8_t> text, In<int64_t> bounds, In<int64_t> offsets, uint8_t separator,
                    int source, int target, bool may_be_padded, bool is_signed,
                    Out<uint64_t> pairs, int threads) {
    require(source >= 0 && target >= 0 && source != target, "bad columns");
    const auto read_row = [=](Cursor& cursor, uint64_t* pair) {
        for (int column = 0, last = std::max(source, target);; ++column) {
            if (column == source || column == target) {
                if (!read_number(cursor, pair[column == target], may_be_padded, is_signed))
                    return false;
            } else {
                while (!cursor.on_cell_end()) ++cursor.at;
            }
            if (!cursor.on_separator()) return column == last && ends_line(cursor.peek());
            if (column == last) return true;
            ++cursor.at;
            cursor.skip_blanks();
        }
    };
    return parse_rows(text, bounds, offsets, separator, 2, pairs, threads, read_row);
}

}  // namespace

MUB_BIND(m) {
    m.def("count_lines", count_lines, WithoutGil());
    m.def("parse_pairs", parse_pairs, WithoutGil());
}
