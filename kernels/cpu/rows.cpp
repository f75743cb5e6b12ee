// Set-up for spectral sums: passes over the rows of a checked CSR matrix. Each has a NumPy twin in
// mubtrace_gpu/_backends/reference/sparse_entries.py, and entries.py above it says what it computes.
#include <nanobind/stl/optional.h>

#include <algorithm>
#include <cmath>
#include <optional>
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

// A matrix's values, which are all 1 if its array of them is empty.
template <class T>
struct Values {
    const T* data;

    Values(In<T> given, size_t entries) : data(given.size() ? given.data() : nullptr) {
        require(!data || given.size() == entries, "data and indices differ in size");
    }
    T operator[](int64_t p) const { return data ? data[p] : 1; }
};

template <class I, class T>
void discs(In<I> indptr, In<I> indices, In<T> data, Out<double> centres, Out<double> radii,
           int threads) {
    require(centres.size() + 1 == indptr.size() && radii.size() == centres.size(),
            "the arrays' sizes do not fit together");
    const I *starts = indptr.data(), *columns = indices.data();
    const Values<T> values(data, indices.size());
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
                (!scaled.size() || scaled.size() == indices.size()),
            "the arrays' sizes do not fit together");
    const I *starts = indptr.data(), *columns = indices.data();
    const Values<T> values(data, indices.size());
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

// Row i of the square is gathered in `row`, which a second walk reads and clears. The matrix is
// given by for_entries(i, body), which calls body(column, value) for each entry of row i.
template <class Entries>
void walk_powers(const Entries& for_entries, Out<double> cubes, Out<double> fourths, int threads) {
    const int64_t n = cubes.size();
    threads = std::min(threads, 8);  // each holds n doubles
    std::vector<std::vector<double>> rows(threads);
    for_rows(n, threads, [&](int64_t i, int thread) {
        if (rows[thread].empty()) rows[thread].resize(n);
        double *row = rows[thread].data(), cube = 0, fourth = 0;
        for_entries(i, [&](int64_t j, double left) {
            for_entries(j, [&](int64_t k, double right) { row[k] += left * right; });
        });
        for_entries(i, [&](int64_t j, double value) { cube += value * row[j]; });
        for_entries(i, [&](int64_t j, double) {
            double part = 0;
            for_entries(j, [&](int64_t k, double) { part += row[k] * row[k], row[k] = 0; });
            fourth += part;
        });
        cubes.data()[i] = cube, fourths.data()[i] = fourth;
    });
}

template <class I, class T>
void power_diagonals(In<I> indptr, In<I> indices, In<T> data, double factor, Out<double> cubes,
                     Out<double> fourths, int threads) {
    require(cubes.size() + 1 == indptr.size() && fourths.size() == cubes.size(),
            "the arrays' sizes do not fit together");
    const I *starts = indptr.data(), *columns = indices.data();
    const Values<T> values(data, indices.size());
    walk_powers([=](int64_t i, const auto& body) {
        for (int64_t p = starts[i], end = starts[i + 1]; p < end; ++p) body(columns[p], values[p] * factor);
    }, cubes, fourths, threads);
}

// The same for C - SAS, with the arrays of mubtrace_gpu/_backends/laplacians.py.
template <class I>
void laplacian_diagonals(In<I> indptr, In<I> indices, std::optional<In<I>> numbers, In<double> diagonal,
                         std::optional<In<double>> factors, double factor, Out<double> cubes,
                         Out<double> fourths, int threads) {
    const size_t n = diagonal.size();
    require(indptr.size() == n + 1 && cubes.size() == n && fourths.size() == n && (!factors || factors->size() == n),
            "the arrays' sizes do not fit together");
    const I *starts = indptr.data(), *columns = indices.data(), *row_of = numbers ? numbers->data() : nullptr;
    const double *c = diagonal.data(), *s = factors ? factors->data() : nullptr;
    walk_powers([=](int64_t i, const auto& body) {
        body(i, c[i] * factor);
        const double own = s ? -s[i] * factor : -factor;
        for (int64_t p = starts[i], end = starts[i + 1]; p < end; ++p) {
            const int64_t j = row_of ? row_of[columns[p]] : columns[p];
            body(j, s ? own * s[j] : own);
        }
    }, cubes, fourths, threads);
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
    const auto optional = nb::arg().noconvert().none();
    m.def("laplacian_diagonals", laplacian_diagonals<I>, a, a, optional, a, optional, a, a, a, a, WithoutGil());
    m.def("colour_rows", colour_rows<I>, a, a, a, a, WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    bind_index<int32_t>(m);
    bind_index<int64_t>(m);
}
