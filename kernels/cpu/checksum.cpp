// The checksum of `Backend.checksum`: the sum modulo 2^64 of each word, mixed with its position.
#include <algorithm>
#include <atomic>
#include <cstring>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace {

using namespace mub;

// The bytes need not be aligned, and must be a whole number of 8-byte words.
uint64_t checksum(In<uint8_t> bytes, int threads) {
    constexpr int64_t size = 1 << 18;
    const int64_t words = bytes.size() / 8;
    std::atomic<uint64_t> total{0};
    parallel_for((words + size - 1) / size, threads, [&](int64_t chunk, int) {
        const uint8_t* data = bytes.data();
        uint64_t sum = 0;
        for (int64_t i = chunk * size, end = std::min(words, i + size); i < end; ++i) {
            uint64_t x;
            std::memcpy(&x, data + 8 * i, 8);
            x += uint64_t(i) * 0x9E3779B97F4A7C15;
            x = (x ^ x >> 32) * 0xBF58476D1CE4E5B9;
            sum += x ^ x >> 29;
        }
        total += sum;
    });
    return total;
}

}  // namespace

MUB_BIND(m) { m.def("checksum", checksum, nb::arg().noconvert(), nb::arg(), WithoutGil()); }
