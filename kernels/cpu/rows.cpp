// Set-up for spectral sums: passes over the rows of a checked CSR matrix. Each has a NumPy twin in
// mubtrace_gpu/_backends/reference/sparse_entries.py, and entries.py above it says what it computes.
#include <algorithm>
#include <cmath>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"
#include "shared/sums.h"

namespace {

using namespace mub;

template <class Body>
void for_rows(int64_t n, int threads, const Body& body) {
    constexpr int64_t size = 4096;
    parallel_for((n + size - 1) / size, threads, [&](int64_t chunk, int thread) {
        for (int64_t i = chunk * size; i < std::min(n, (chunk + 1) * size); ++i) body(i, thread);
    });
}

template <class I, class T>
void discs(In<I> indptr, In<I> indices, In<T> data, Out<double> centres, Out<double> radii,
           int threads) {
    require(centres.size() + 1 == indptr.size() && radii.size() == centres.size() &&
                data.size() == indices.size(), "the arrays' sizes do not fit together");
    const I *starts = indptr.data(), *columns = indices.data();
    const T* values = data.data();
    for_rows(centres.size(), threads, [&](int64_t i, int) {
        double centre = 0;
        radii.data()[i] = accurate_sum(starts[i], starts[i + 1], [&](int64_t p) {
            const double value = values[p], on = columns[p] == i ? value : 0;
            centre += on;
            return std::abs(value - on);
        });
        centres.data()[i] = centre;
    });
}

// An empty `scaled` asks for the squares alone.
template <class I, class T, class U>
void scale_entries(In<I> indptr, In<I> indices, In<T> data, In<double> factors, Out<U> scaled,
                   Out<double> squares, int threads) {
    require(factors.size() + 1 == indptr.size() && squares.size() == factors.size() &&
                data.size() == indices.size() && (!scaled.size() || scaled.size() == data.size()),
            "the arrays' sizes do not fit together");
    const I *starts = indptr.data(), *columns = indices.data();
    const T* values = data.data();
    const double* s = factors.data();
    U* out = scaled.size() ? scaled.data() : nullptr;
    for_rows(factors.size(), threads, [&](int64_t i, int) {
        squares.data()[i] = accurate_sum(starts[i], starts[i + 1], [&](int64_t p) {
            const U value = U(values[p] * (s[i] * s[columns[p]]));
            if (out) out[p] = value;
            return double(value) * value;
        });
    });
}

// Row i of the square is gathered in `row`, which a second walk reads and clears.
template <class I, class T>
void power_diagonals(In<I> indptr, In<I> indices, In<T> data, double factor, Out<double> cubes,
                     Out<double> fourths, int threads) {
    require(cubes.size() + 1 == indptr.size() && fourths.size() == cubes.size() &&
                data.size() == indices.size(), "the arrays' sizes do not fit together");
    const I *starts = indptr.data(), *columns = indices.data();
    const T* values = data.data();
    const int64_t n = cubes.size();
    threads = std::min(threads, 8);  // each holds n doubles
    std::vector<std::vector<double>> rows(threads);
    for_rows(n, threads, [&](int64_t i, int thread) {
        if (rows[thread].empty()) rows[thread].resize(n);
        double *row = rows[thread].data(), cube = 0, fourth = 0;
        for (int64_t p = starts[i]; p < starts[i + 1]; ++p) {
            const double left = values[p] * factor;
            for (int64_t q = starts[columns[p]], end = starts[columns[p] + 1]; q < end; ++q)
                row[columns[q]] += left * (values[q] * factor);
        }
        for (int64_t p = starts[i]; p < starts[i + 1]; ++p) cube += values[p] * factor * row[columns[p]];
        for (int64_t p = starts[i]; p < starts[i + 1]; ++p) {
            double part = 0;
            for (int64_t q = starts[columns[p]], end = starts[columns[p] + 1]; q < end; ++q) {
                double& entry = row[columns[q]];
                part += entry * entry;
                entry = 0;
            }
            fourth += part;
        }
        cubes.data()[i] = cube, fourths.data()[i] = fourth;
    });
}

template <class I>
void colour_rows(In<I> indptr, In<I> indices, int count, Out<uint8_t> colours) {
    require(colours.size() + 1 == indptr.size() && count > 1 && count <= 32,
            "there must be a colour for each row, out of 2 to 32");
    const int64_t n = colours.size();
    const I *starts = indptr.data(), *columns = indices.data();
    const uint32_t all = ~uint32_t(0) >> (32 - count);
    std::vector<uint32_t> near(n), own(n);
    int colour = -1;
    for (int64_t i = 0; i < n; ++i) {
        uint32_t open = all & ~near[i];
        for (const bool hubs : {false, true})
            for (int64_t p = starts[i]; p < starts[i + 1]; ++p) {
                const int64_t k = columns[p];
                if ((starts[k + 1] - starts[k] >= count) == hubs && (open & ~near[k])) open &= ~near[k];
            }
        do colour = colour + 1 == count ? 0 : colour + 1;
        while (!(open >> colour & 1));
        colours.data()[i] = uint8_t(colour);
        own[i] = uint32_t(1) << colour;
        const auto mark = [&](int64_t k) {
            if ((near[k] |= own[i]) == all) near[k] = own[k];
        };
        mark(i);
        for (int64_t p = starts[i]; p < starts[i + 1]; ++p) mark(columns[p]);
    }
}

template <class I>
void bind_index(nb::module_& m) {
    const auto a = nb::arg().noconvert();
    m.def("discs", discs<I, float>, a, a, a, a, a, a, WithoutGil());
    m.def("discs", discs<I, double>, a, a, a, a, a, a, WithoutGil());
    m.def("scale_entries", scale_entries<I, float, float>, a, a, a, a, a, a, a, WithoutGil());
    m.def("scale_entries", scale_entries<I, float, double>, a, a, a, a, a, a, a, WithoutGil());
    m.def("scale_entries", scale_entries<I, double, float>, a, a, a, a, a, a, a, WithoutGil());
    m.def("scale_entries", scale_entries<I, double, double>, a, a, a, a, a, a, a, WithoutGil());
    m.def("power_diagonals", power_diagonals<I, float>, a, a, a, a, a, a, a, WithoutGil());
    m.def("power_diagonals", power_diagonals<I, double>, a, a, a, a, a, a, a, WithoutGil());
    m.def("colour_rows", colour_rows<I>, a, a, a, a, WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    bind_index<int32_t>(m);
    bind_index<int64_t>(m);
}
