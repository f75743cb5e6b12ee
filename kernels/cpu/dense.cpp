// Passes over a square array in C order. Each has a NumPy twin in
// mubtrace_gpu/_backends/reference/dense_entries.py, and entries.py above it says what it computes.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <utility>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"
#include "shared/sums.h"

namespace {

using namespace mub;

constexpr int64_t band = 64;  // rows in a chunk

template <class T, class Body>
void for_bands(const In<T>& array, size_t n, int threads, const Body& body) {
    require(array.size() == n * n, "the arrays' sizes do not fit together");
    // A thread is worth starting for a few million entries.
    parallel_for((n + band - 1) / band, n < 2048 ? 1 : threads, [&](int64_t chunk, int) {
        body(chunk * band, std::min<int64_t>(n, (chunk + 1) * band));
    });
}

// As accurate_sum, in eight lanes, which the compiler keeps in vectors. No term is negative.
template <class Term>
double sum_of(int64_t begin, int64_t end, const Term& term) {
    double sums[8] = {}, excesses[8] = {};
    for (; begin + 128 <= end; begin += 128) {
        double block[8] = {};
        for (int64_t j = begin; j < begin + 128; j += 8)
            for (int k = 0; k < 8; ++k) block[k] += term(j + k);
        for (int k = 0; k < 8; ++k) add_compensated<double>(sums[k], excesses[k], block[k]);
    }
    double sum = accurate_sum(begin, end, term);
    for (const double lane : sums) sum += lane;
    return std::isnan(sum) ? INFINITY : sum;  // compensation makes NaN of an overflow
}

template <class T>
void dense_radii(In<T> array, Out<double> radii, int threads) {
    const int64_t n = radii.size();
    for_bands(array, n, threads, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) {
            const auto size = [row = array.data() + i * n](int64_t j) { return std::abs(double(row[j])); };
            radii.data()[i] = sum_of(0, i, size) + sum_of(i + 1, n, size);
        }
    });
}

template <class T>
void dense_squares(In<T> array, In<double> factors, Out<double> squares, int threads) {
    const int64_t n = squares.size();
    require(int64_t(factors.size()) == n, "there must be a factor for each row");
    for_bands(array, n, threads, [&, s = factors.data()](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i)
            squares.data()[i] = sum_of(0, n, [s, own = s[i], row = array.data() + i * n](int64_t j) {
                const double value = row[j] * (own * s[j]);
                return value * value;
            });
    });
}

// For each row, over the entries left of the diagonal, with g = |a_ij - a_ji|: the largest
// g s_i s_j, the sum of those squared, and the sum of (g unit)^2.
template <class T>
void dense_gaps(In<T> array, In<double> factors, double unit, Out<double> sums, int threads) {
    const int64_t n = factors.size();
    require(int64_t(sums.size()) == 3 * n, "there must be three sums for each row");
    const T* A = array.data();
    for_bands(array, n, threads, [&, s = factors.data()](int64_t begin, int64_t end) {
        std::fill(sums.data() + 3 * begin, sums.data() + 3 * end, 0.0);
        T mirror[band][band + 8];  // padded, so that a column is not all in one cache set
        for (int64_t first = 0; first < end; first += band) {
            for (int64_t j = first; j < std::min(first + band, end); ++j)
                for (int64_t i = begin; i < end; ++i) mirror[i - begin][j - first] = A[j * n + i];
            for (int64_t i = begin; i < end; ++i) {
                double* own = sums.data() + 3 * i;
                const int64_t last = std::min(first + band, i);
                if (!std::memcmp(A + i * n + first, mirror[i - begin], (last - first) * sizeof(T))) continue;
                for (int64_t j = first; j < last; ++j) {
                    const T entry = A[i * n + j], other = mirror[i - begin][j - first];
                    if (entry == other) continue;
                    const double gap = std::abs(double(entry) - other), scaled = gap * (s[i] * s[j]);
                    own[0] = std::max(own[0], scaled);
                    own[1] += scaled * scaled, own[2] += (gap * unit) * (gap * unit);
                }
            }
        }
    });
}

// Row i of `chosen` starts with the min(i, width) columns j < i of largest |a_ij| s_j, in order.
// Of equal entries, those nearer the diagonal win.
template <class T>
void strongest_earlier(In<T> array, In<double> factors, Out<int64_t> chosen, int threads) {
    const int64_t n = factors.size(), width = chosen.size() / n;
    require(width > 0, "there must be a place in each row");
    for_bands(array, n, threads, [&, s = factors.data()](int64_t begin, int64_t end) {
        std::vector<std::pair<double, int64_t>> heap;
        const std::greater<> weakest_on_top;
        for (int64_t i = begin; i < end; ++i) {
            const T* row = array.data() + i * n;
            heap.clear();
            double bar = -1;
            for (int64_t j = i - 1; j >= 0; --j) {
                const double size = std::abs(double(row[j])) * s[j];
                if (size <= bar) continue;
                if (bar >= 0) std::pop_heap(heap.begin(), heap.end(), weakest_on_top), heap.pop_back();
                heap.push_back({size, j});
                std::push_heap(heap.begin(), heap.end(), weakest_on_top);
                if (int64_t(heap.size()) == width) bar = heap.front().first;
            }
            int64_t* out = chosen.data() + i * width;
            for (size_t k = 0; k < heap.size(); ++k) out[k] = heap[k].second;
            std::sort(out, out + heap.size());
        }
    });
}

template <class T>
void bind_scalar(nb::module_& m) {
    const auto a = nb::arg().noconvert();
    m.def("dense_radii", dense_radii<T>, a, a, a, WithoutGil());
    m.def("dense_squares", dense_squares<T>, a, a, a, a, WithoutGil());
    m.def("dense_gaps", dense_gaps<T>, a, a, a, a, a, WithoutGil());
    m.def("strongest_earlier", strongest_earlier<T>, a, a, a, a, WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    bind_scalar<float>(m);
    bind_scalar<double>(m);
}
