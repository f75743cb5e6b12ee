// Exposes the kernels of the best instruction set that this processor has, after checking that the
// arrays are what the kernels assume.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <optional>
#include <tuple>
#include <vector>

#include "cpu/binding.h"
#include "cpu/kernels.h"

namespace mub {
namespace {

using Any = nb::ndarray<nb::ro, nb::device::cpu>;
using Optional = std::optional<Any>;
using CsrArrays = std::tuple<Any, Any, Optional>;
using LaplacianArrays = std::tuple<Any, Optional, Optional, Optional>;
using FieldArrays = std::tuple<u32, int, In<uint32_t>>;

// Best first.
std::vector<const Kernels*> supported_levels() {
    std::vector<const Kernels*> levels;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2")) {
        if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl"))
            levels.push_back(&avx512::kernels);
        levels.push_back(&avx2::kernels);
    }
#endif
    levels.push_back(&baseline::kernels);
    return levels;
}

void* contiguous(const Any& array) {
    i64 stride = 1;
    for (size_t axis = array.ndim(); axis-- > 0; stride *= array.shape(axis))
        require(array.size() == 0 || array.shape(axis) == 1 || array.stride(axis) == stride,
                "an array is not C-contiguous");
    return const_cast<void*>(array.data());
}

Scalar scalar_of(const Any& array) {
    if (array.dtype() == nb::dtype<float>()) return Scalar::float32;
    if (array.dtype() == nb::dtype<double>()) return Scalar::float64;
    require(array.dtype().code == uint8_t(nb::dlpack::dtype_code::Complex), "values must be floating point");
    return array.itemsize() == 8 ? Scalar::complex64 : Scalar::complex128;
}

bool is_complex(const Any& array) { return scalar_of(array) >= Scalar::complex64; }

Block block_of(const Any& array) {
    require(array.ndim() == 2, "a block must have two dimensions");
    const int parts = is_complex(array) ? 2 : 1;
    return {contiguous(array), i64(array.shape(0)), i64(array.shape(1)) * parts, array.itemsize() == 4u * parts};
}

Block block_like(const Any& array, const Any& other) {
    const Block a = block_of(array), b = block_of(other);
    require(array.dtype() == other.dtype() && a.rows == b.rows && a.columns == b.columns,
            "two blocks differ in shape or dtype");
    return a;
}

void* indices_like(const Any& array, const Any& other, size_t size) {
    require(array.dtype() == other.dtype() && array.size() >= size, "index arrays differ in dtype or size");
    return contiguous(array);
}

Csr csr_of(const CsrArrays& arrays) {
    const auto& [indptr, indices, data] = arrays;
    const bool wide = indices.dtype() == nb::dtype<int64_t>();
    require(wide || indices.dtype() == nb::dtype<int32_t>(), "indices must be int32 or int64");
    require(!data || data->size() == indices.size(), "data and indices differ in size");
    return {i64(indptr.size()) - 1, i64(indices.size()), indices_like(indptr, indices, 1),
            contiguous(indices), wide, data ? contiguous(*data) : nullptr,
            data ? scalar_of(*data) : Scalar::none};
}

Laplacian laplacian_of(const std::optional<LaplacianArrays>& arrays, const CsrArrays& matrix, const Any& X) {
    if (!arrays) return {};
    const auto& [diagonal, factors, numbers, spread] = *arrays;
    const auto by_row = [&](const Any& vector) {
        require(vector.dtype() == X.dtype() && !is_complex(X) && vector.size() == X.shape(0) && !std::get<2>(matrix),
                "the block does not match the Laplacian");
        return contiguous(vector);
    };
    const Block copy = spread ? block_of(*spread) : Block{};
    const size_t nodes = numbers ? numbers->size() : X.shape(0);
    require(spread ? spread->dtype() == X.dtype() && spread->shape(0) == nodes && spread->shape(1) == X.shape(1) : !numbers,
            "the scratch does not match the Laplacian");
    return {by_row(diagonal), factors ? by_row(*factors) : nullptr,
            numbers ? indices_like(*numbers, std::get<1>(matrix), nodes) : nullptr, copy};
}

Field field_of(const std::optional<FieldArrays>& arrays, i64 rows) {
    if (!arrays) return {};
    const auto& [p, m, traces] = *arrays;
    u64 order = 1;
    for (int i = 0; i < m; ++i) order *= p;
    require(int(traces.size()) == 3 * m - 2 && u64(rows) <= order, "the field does not fit the block");
    return {p, m, traces.data(), order};
}

double* numbers(const Out<double>& array, i64 size) {
    require(i64(array.size()) >= size, "one number a real column is needed");
    return array.data();
}

using OptionalField = const std::optional<FieldArrays>&;
using Numbers = const Out<double>&;

void bind_probes(nb::class_<Kernels>& c) {
    c.def("sign_probes", [](const Kernels& k, u64 key, u64 start, OptionalField field, const Any& out, int threads) {
        const Block block = block_of(out);
        k.sign_probes({key, start, field_of(field, block.rows)}, block, threads);
    }, nb::arg(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), WithoutGil());
    c.def("gaussian_probes", [](const Kernels& k, u64 key, u64 start, const Any& out, int threads) {
        k.gaussian_probes({key, start, {}}, block_of(out), threads);
    }, WithoutGil());
    c.def("basis_vectors", [](const Kernels& k, const FieldArrays& field, In<uint64_t> bases,
                              In<uint64_t> indices, double norm, const Any& out, int threads) {
        const Block block = block_of(out);
        require(bases.size() == indices.size() && block.columns == 2 * i64(bases.size()),
                "one basis and one index a vector are needed");
        k.basis_vectors(field_of(field, block.rows), reinterpret_cast<const u64*>(bases.data()),
                        reinterpret_cast<const u64*>(indices.data()), norm, block, threads);
    }, WithoutGil());
}

void bind_products(nb::class_<Kernels>& c) {
    c.def("thin_product", [](const Kernels& k, const Any& array, const Any& X, const Any& Y, int threads) {
        const Block A = block_of(array), x = block_of(X);
        require(array.dtype() == X.dtype() && !is_complex(X) && A.rows == x.rows && A.columns == x.rows,
                "the block does not match the matrix");
        k.thin_product(A, x, block_like(Y, X), threads);
    }, WithoutGil());
    c.def("product", [](const Kernels& k, const CsrArrays& matrix, const std::optional<LaplacianArrays>& laplacian,
                        const Any& X, const Any& Y, const std::optional<Any>& added, Finish finish,
                        Numbers a, Numbers c, Numbers sums, int threads) {
        const Csr A = csr_of(matrix);
        const Block x = block_of(X);
        require(x.rows == A.n, "the block's rows do not match the matrix");
        require(A.scalar == Scalar::none || A.scalar == scalar_of(X), "the block's dtype does not match the matrix");
        require(!laplacian || finish != Finish::half, "a Laplacian's rows are read whole");
        k.product(A, laplacian_of(laplacian, matrix, X), x, block_like(Y, X),
                  added ? block_like(*added, X).data : nullptr, finish, numbers(a, x.columns), numbers(c, x.columns),
                  numbers(sums, x.columns), threads);
    }, nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
       nb::arg(), WithoutGil());
    c.def("seeded_product", [](const Kernels& k, const CsrArrays& matrix, u64 key, u64 start, OptionalField field,
                               const Any& Y, Numbers sums, int threads) {
        const Csr A = csr_of(matrix);
        Block y = block_of(Y);
        require(!is_complex(Y) && (A.scalar == Scalar::none || A.scalar == scalar_of(Y)) && (y.rows == A.n || !y.rows),
                "the block does not match the matrix");
        if (!y.rows) y.data = nullptr;
        k.seeded_product(A, {key, start, field_of(field, A.n)}, y, numbers(sums, y.columns + 31), threads);
    }, nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), WithoutGil());
    c.def("column_dots", [](const Kernels& k, const Any& X, const Any& Y, Numbers sums, int threads) {
        const Block x = block_of(X);
        double* out = numbers(sums, 2 * x.columns);
        k.column_dots(x, block_like(Y, X), out, is_complex(X) ? out + x.columns : nullptr, threads);
    }, WithoutGil());
    c.def("update", [](const Kernels& k, const Any& V, const Any& P, Numbers b, Numbers sums, int threads) {
        const Block v = block_of(V);
        k.update(v, block_like(P, V), numbers(b, v.columns), numbers(sums, v.columns), threads);
    }, WithoutGil());
    c.def("descend", [](const Kernels& k, const Any& V, const Any& D, const Any& X, Numbers factors, Numbers sums,
                        int threads) {
        const Block v = block_of(V);
        k.descend(v, block_like(D, V), block_like(X, V), numbers(factors, 3 * v.columns), numbers(sums, v.columns),
                  threads);
    }, WithoutGil());
    c.def("recur", [](const Kernels& k, const Any& V, const Any& Y, const Any& P, Numbers factors, Numbers sums,
                      int threads) {
        const Block v = block_of(V);
        k.recur(v, block_like(Y, V), block_like(P, V), numbers(factors, 2 * v.columns), numbers(sums, v.columns), threads);
    }, WithoutGil());
    c.def("chebyshev", [](const Kernels& k, const CsrArrays& matrix, const Any& V, const Any& P, double a, double b,
                          In<int64_t> tasks, In<int64_t> starts, i64 rows, i64 steps, Numbers sums, int threads) {
        const Csr A = csr_of(matrix);
        const Block v = block_of(V);
        require(v.rows == A.n && (A.scalar == Scalar::none || A.scalar == scalar_of(V)), "the block does not match the matrix");
        k.chebyshev(A, v, block_like(P, V), a, b, reinterpret_cast<const i64*>(tasks.data()),
                    reinterpret_cast<const i64*>(starts.data()), i64(starts.size()) - 1, rows,
                    numbers(sums, 2 * v.columns * steps * ((A.n + rows - 1) / rows)), threads);
    }, WithoutGil());
    c.def("continued_fractions", [](const Kernels& k, const Any& alpha, const Any& beta, In<double> x, double y,
                                    Numbers out, int threads) {
        require(scalar_of(alpha) == Scalar::float64, "a Jacobi matrix must be of doubles");
        const Block a = block_of(alpha);
        k.continued_fractions(a, block_like(beta, alpha), x.data(), x.size(), y, numbers(out, 6 * a.columns * x.size()),
                              threads);
    }, WithoutGil());
    c.def("substitute", [](const Kernels& k, In<int32_t> rows, In<int64_t> levels, const Any& factors, In<int64_t> indptr,
                           In<int32_t> indices, const Any& values, const Any& X, const Any& Y, int threads) {
        const size_t n = rows.size();
        const Block x = block_of(X);
        require(X.shape(0) == n && factors.size() == n && indptr.size() == n + 1 && values.size() == indices.size() &&
                    levels.size() && !is_complex(X) && factors.dtype() == X.dtype() && values.dtype() == X.dtype(),
                "the block does not match the triangle");
        const Triangle L{i64(n), i64(levels.size()) - 1, reinterpret_cast<const i64*>(levels.data()),
                         reinterpret_cast<const i64*>(indptr.data()), rows.data(), indices.data(), contiguous(factors),
                         contiguous(values)};
        k.substitute(L, x, block_like(Y, X), threads);
    }, WithoutGil());
    c.def("cubic_forms", [](const Kernels& k, const CsrArrays& first, const CsrArrays& second, u64 key, u64 start,
                            OptionalField field, int columns, Out<uint8_t> scratch, Numbers sums, int threads) {
        const Csr A = csr_of(first), B = csr_of(second);
        require(A.n == B.n && A.wide == B.wide && columns <= 32, "the two patterns differ");
        require(i64(scratch.size()) >= 68 * A.n + 8192, "the scratch is too small");
        return k.cubic_forms(A, B, {key, start, field_of(field, A.n)}, columns, scratch.data(), numbers(sums, 32), threads);
    }, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), WithoutGil());
}

void bind_scans(nb::class_<Kernels>& c) {
    c.def("scan_structure", [](const Kernels& k, const CsrArrays& matrix, int threads) {
        const Structure s = k.scan_structure(csr_of(matrix), threads);
        return std::tuple(s.in_range, s.canonical);
    }, WithoutGil());
    c.def("scan_values", [](const Kernels& k, const Any& column, int threads) {
        const Values v = k.scan_values(block_of(column), threads);
        return std::tuple(v.finite, v.all_ones, v.any_zero);
    }, WithoutGil());
    c.def("scan_symmetry", [](const Kernels& k, const CsrArrays& matrix, u64 salt, int threads) {
        const Symmetry s = k.scan_symmetry(csr_of(matrix), salt, threads);
        return std::tuple(s.hermitian, s.has_diagonal);
    }, WithoutGil());
}

void bind_graphs(nb::class_<Kernels>& c) {
    c.def("rank_by_degree", [](const Kernels& k, const CsrArrays& graph, const Any& rank) {
        const Csr A = csr_of(graph);
        return k.rank_by_degree(A, indices_like(rank, std::get<1>(graph), A.n));
    }, WithoutGil());
    c.def("select_entries", [](const Kernels& k, const CsrArrays& graph, const Optional& rank, i64 shift,
                               const Any& indptr, const Any& indices, int threads) {
        const Csr A = csr_of(graph);
        const Any& like = std::get<1>(graph);
        const Selection s{rank ? indices_like(*rank, like, A.n) : nullptr, shift, i64(indptr.size()) - 1,
                          i64(indices.size())};
        require(shift >= 0 && shift + s.rows <= A.n, "the selection has more rows than the graph");
        const i64 kept = k.select_entries(A, s, indices_like(indptr, like, 1), indices_like(indices, like, 0), threads);
        require(kept <= s.room, "only a simple undirected graph can be oriented");
        return kept;
    }, nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), WithoutGil());
    c.def("hub_triangles", [](const Kernels& k, const CsrArrays& graph, i64 hubs, int threads) {
        const Csr U = csr_of(graph);
        return k.hub_triangles(U, std::min(hubs, U.n), threads);
    }, WithoutGil());
    c.def("count_paths", [](const Kernels& k, const CsrArrays& graph, int threads) {
        return k.count_paths(csr_of(graph), threads);
    }, WithoutGil());
    c.def("count_triangles", [](const Kernels& k, const CsrArrays& graph, int threads) {
        return k.count_triangles(csr_of(graph), threads);
    }, WithoutGil());
    c.def("credit_triangles", [](const Kernels& k, const CsrArrays& graph, i64 hubs, Out<int64_t> counts, int threads) {
        const Csr U = csr_of(graph);
        require(i64(counts.size()) >= U.n, "one count a node is needed");
        u64* credits = reinterpret_cast<u64*>(counts.data());
        hubs ? k.credit_hub_triangles(U, std::min(hubs, U.n), credits, threads) : k.credit_triangles(U, credits, threads);
    }, WithoutGil());
}

}  // namespace
}  // namespace mub

MUB_BIND(m) {
    using namespace mub;
    nb::enum_<Finish>(m, "Finish").value("store", Finish::store).value("form", Finish::form)
        .value("half", Finish::half).value("step", Finish::step);
    nb::class_<Kernels> kernels(m, "Kernels");
    kernels.def_ro("level", &Kernels::level);
    bind_probes(kernels), bind_products(kernels), bind_scans(kernels), bind_graphs(kernels);
    m.def("supported_levels", supported_levels, nb::rv_policy::reference);
}
