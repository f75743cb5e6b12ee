// Single rows of the powers of a real symmetric CSR matrix, for their diagonals. Each kernel has a
// twin in mubtrace_gpu/_backends/row_powers.py, which says what it computes.
//
// A row is a list of its non-zeros. Its product with the matrix is gathered in a dense vector, of
// which only the places that were touched are read and cleared (Gustavson, 1978), so no row's work
// depends on n. Rows that are near in the graph read the same entries, and are taken in turn.
#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>
#include <vector>

#include "cpu/binding.h"
#include "cpu/kernels.h"
#include "cpu/pulse.h"

namespace {

using namespace mub;

constexpr int64_t cluster_rows = 1024;
constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr int most_threads = 8;  // each holds n doubles

template <class I>
struct Matrix {
    int64_t n;
    const I *starts, *columns;
    const double* values;  // null if all are 1

    Matrix(In<I> indptr, In<I> indices, In<double> data)
        : n(indptr.size() - 1), starts(indptr.data()), columns(indices.data()),
          values(data.size() ? data.data() : nullptr) {
        require(!values || data.size() == indices.size(), "data and indices differ in size");
    }
};

// A new row's inner products with the last one and with itself, and the sum of its entries.
struct Sums {
    double cross = 0, squares = 0, total = 0;
};

template <class I>
class alignas(64) Row {
  public:
    int64_t reads = 0;  // the stored entries that the next product will read

    // Comes before these rows are started. Their cache misses then overlap.
    void prefetch(Matrix<I> A, const I* rows, int64_t count) {
        if (!dense) dense.reset(static_cast<double*>(allocate(A.n * sizeof(double)))), places.resize(1), values.resize(1);
        for (int64_t q = 0; q < count; ++q) {
            __builtin_prefetch(&dense[rows[q]]), __builtin_prefetch(A.columns + A.starts[rows[q]]);
            if (A.values) __builtin_prefetch(A.values + A.starts[rows[q]]);
        }
    }

    void start(Matrix<I> A, int64_t i) {
        places[0] = I(i), values[0] = 1, size = 1, reads = A.starts[i + 1] - A.starts[i];
    }

    // Multiplies the row by factor (A - centre I).
    Sums multiply(Matrix<I> A, double centre, double factor) {
        if (const size_t room = reads + size; touched.size() < room) touched.resize(room);
        double* sum = dense.get();
        I* end = touched.data();
        // A place whose sum is back at zero is listed again, and then read as zero.
        const auto add = [&](I k, double term) { *end = k, end += sum[k] == 0, sum[k] += term; };
        for (int64_t q = 0; q < size; ++q) {
            const I j = places[q];
            const double left = factor * values[q];
            if (centre != 0) add(j, -centre * left);
            for (int64_t p = A.starts[j], stop = A.starts[j + 1]; p < stop; ++p)
                add(A.columns[p], A.values ? left * A.values[p] : left);
        }
        Sums sums;
        for (int64_t q = 0; q < size; ++q) sums.cross += values[q] * sum[places[q]];
        if (const size_t room = end - touched.data(); places.size() < room) places.resize(room), values.resize(room);
        int64_t kept = 0, ahead = 0;
        for (const I* k = touched.data(); k < end; ++k) {
            const double value = sum[*k];
            if (value == 0) continue;
            sum[*k] = 0, places[kept] = *k, values[kept++] = value;
            sums.squares += value * value, sums.total += value;
            ahead += A.starts[*k + 1] - A.starts[*k];
        }
        size = kept, reads = ahead;
        return sums;
    }

  private:
    std::unique_ptr<double[], void (*)(void*)> dense{nullptr, release};
    std::vector<double> values;
    std::vector<I> places, touched;
    int64_t size = 0;
};

// Returns the wanted rows in clusters, each of which is grown breadth first.
template <class I>
std::vector<I> in_clusters(Matrix<I> A, std::vector<bool> wanted, Pulse& pulse) {
    std::vector<I> order;
    for (int64_t seed = 0; seed < A.n; ++seed) {
        if (!wanted[seed]) continue;
        const size_t full = order.size() + cluster_rows;
        wanted[seed] = false, order.push_back(I(seed));
        for (size_t next = order.size() - 1; next < order.size() && order.size() < full; ++next) {
            if (next + 4 < order.size()) __builtin_prefetch(A.columns + A.starts[order[next + 4]]);
            const int64_t begin = A.starts[order[next]], end = A.starts[order[next] + 1];
            for (int64_t p = begin; p < end; ++p)
                if (const I k = A.columns[p]; wanted[k]) wanted[k] = false, order.push_back(k), __builtin_prefetch(A.starts + k);
            pulse.advance(0, 10.0 * (end - begin));
        }
    }
    return order;
}

// Calls body(i, row, go_on) for each wanted row, with `row` set to that of the identity. go_on()
// counts the next product's work, and returns false after Ctrl-C.
template <class I, class Body>
void for_rows(Matrix<I> A, std::vector<bool> wanted, int threads, const Body& body) {
    threads = std::min(threads, most_threads);
    Pulse pulse(threads);
    const std::vector<I> order = in_clusters(A, std::move(wanted), pulse);
    const int64_t count = order.size(), size = std::clamp(count / (8 * threads), int64_t(1), cluster_rows);
    std::vector<Row<I>> rows(threads);
    pulse.in_parallel((count + size - 1) / size, [&](int64_t chunk, int thread) {
        Row<I>& row = rows[thread];
        const int64_t first = chunk * size, last = std::min(count, first + size);
        row.prefetch(A, &order[first], last - first);
        for (int64_t q = first; q < last; ++q) {
            row.start(A, order[q]);
            body(order[q], row, [&] { return pulse.advance(thread, 2.0 * row.reads); });
        }
    });
}

template <class I>
void centred_diagonals(In<I> indptr, In<I> indices, In<double> data, double centre, double factor,
                       Out<double> diagonals, int threads) {
    const Matrix<I> A(indptr, indices, data);
    require(diagonals.ndim() == 2 && diagonals.shape(0) % 2 == 0 && int64_t(diagonals.shape(1)) == A.n,
            "the arrays' sizes do not fit together");
    for_rows(A, std::vector<bool>(A.n, true), threads, [&](int64_t i, Row<I>& row, const auto& go_on) {
        for (int64_t j = 0; j < int64_t(diagonals.shape(0)) && go_on(); j += 2) {
            const Sums sums = row.multiply(A, centre, factor);
            diagonals.data()[j * A.n + i] = sums.cross, diagonals.data()[(j + 1) * A.n + i] = sums.squares;
        }
    });
}

// `found` has a value, an error and the work for each of the n rows, and only `rows` are written.
template <class I>
void closed_walk_sums(In<I> indptr, In<I> indices, In<double> data, In<int64_t> rows, In<double> row_sums,
                      double norm, double rtol, double atol, double limit, Out<double> found, int threads) {
    const Matrix<I> A(indptr, indices, data);
    require(int64_t(row_sums.size()) == A.n && int64_t(found.size()) == 3 * A.n,
            "the arrays' sizes do not fit together");
    std::vector<bool> wanted(A.n);
    for (size_t q = 0; q < rows.size(); ++q) wanted.at(rows.data()[q]) = true;
    for_rows(A, std::move(wanted), threads, [&](int64_t i, Row<I>& row, const auto& go_on) {
        const double row_sum = row_sums.data()[i];
        double sum = 1, even = 1, rest = row_sum - 1, ratio = 1, value = 1, error = 0, work = 0;
        for (double degree = 2; row.reads; degree += 2) {
            if (work + row.reads > limit || !go_on()) {
                error = infinity;
                break;
            }
            work += row.reads;
            const double growth = std::sqrt(degree / (degree - 1));
            const Sums sums = row.multiply(A, 0, growth / degree);
            const double terms = growth * sums.cross + sums.squares, decay = even ? sums.squares / even : 0;
            sum += terms, even = sums.squares, ratio *= growth, rest -= sums.total / ratio;
            const double rounding = 2 * (work + 4 * degree) * std::numeric_limits<double>::epsilon();
            const double t = ratio * (rest + rounding * row_sum);
            const double geometric = degree + 1 > norm ? even * norm / (degree + 1 - norm) : infinity;
            const double tail = row.reads ? std::min(t * (2 * std::sqrt(even) + t), geometric) : 0;
            const double guess = std::min(terms * decay, tail / 2);
            value = sum + guess, error = tail - guess + rounding * value;
            if (error <= std::max(atol + rtol * sum, 2 * rounding * value)) break;
        }
        double* out = found.data() + 3 * i;
        out[0] = value, out[1] = error, out[2] = work;
    });
}

template <class I>
void bind_index(nb::module_& m) {
    const auto a = nb::arg().noconvert();
    m.def("centred_diagonals", centred_diagonals<I>, a, a, a, a, a, a, a, WithoutGil());
    m.def("closed_walk_sums", closed_walk_sums<I>, a, a, a, a, a, a, a, a, a, a, a, WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    bind_index<int32_t>(m);
    bind_index<int64_t>(m);
}
