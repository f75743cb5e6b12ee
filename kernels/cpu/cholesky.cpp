// The sparse Cholesky factor of cholesky/, for Python. The caller owns the panels, as one array.
#include <nanobind/stl/complex.h>
#include <sys/mman.h>

#include "cpu/cholesky/factorise.h"
#include "cpu/cholesky/invert.h"
#include "cpu/cholesky/solve.h"

namespace {

using namespace mub;
using namespace mub::cholesky;

struct Blas {
    Gemm gemm;
};

// OpenBLAS maps up to 128 MiB for each thread that calls it, and hangs or exits if that is refused,
// as under `ulimit -v`. The rest is for the thread's stack and heap.
bool has_address_space(int threads) {
    const size_t bytes = (size_t(threads) * 200 - 64) << 20;
    void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return memory != MAP_FAILED && munmap(memory, bytes) == 0;
}

template <class T, class Array>
Panels<T> panels(const Layout& layout, const Blas& blas, const Array& values, int threads) {
    require(int64_t(values.size()) == layout.stored, "the panels do not fit the layout");
    if (layout.work < 1e6) threads = 1;  // starting another takes about as long as 0.1 ms of work
    while (threads && !has_address_space(threads)) threads /= 2;
    return {layout, {threads ? blas.gemm : nullptr}, const_cast<T*>(values.data()), std::max(threads, 1)};
}

// `more` is empty, unless the matrix is a grounded Laplacian: see Panels.
template <class T, class Array>
Panels<T> panels(const Layout& layout, const Blas& blas, const Array& values, const Array& more, int threads) {
    require(!more.size() || (Dense<T>::real && more.size() == 2 * size_t(layout.n)), "the ground's row does not fit");
    Panels<T> L = panels<T>(layout, blas, values, threads);
    if (more.size()) L.more_rows = const_cast<T*>(more.data());
    return L;
}

template <class T>
bool factorise(const Layout& layout, const Blas& blas, Out<T> values, Out<T> more, In<int> indptr, In<int> indices,
               In<T> data, Out<double> pivots, int threads, nb::handle report) {
    require(int64_t(pivots.size()) == layout.n && indptr.size() == pivots.size() + 1 && data.size() == indices.size(),
            "the arrays' sizes do not fit together");
    const Panels<T> L = panels<T>(layout, blas, values, more, threads);
    return Factoriser<T>(L, indptr.data(), indices.data(), data.data(), report).run(pivots.data());
}

template <class T>
void solve_block(const Layout& layout, const Blas& blas, In<T> values, In<T> X, Out<T> Y, int threads) {
    require(X.ndim() == 2 && int64_t(X.shape(0)) == layout.n && Y.size() == X.size(), "the block does not fit");
    solve(panels<T>(layout, blas, values, threads), X.data(), Y.data(), X.shape(1));
}

template <class T>
void invert(const Layout& layout, const Blas& blas, In<T> values, In<T> more, Out<T> top, Out<double> diagonal,
            In<int> rows, In<int> columns, Out<T> entries, int threads, nb::handle report) {
    require(int64_t(diagonal.size()) == layout.n && int64_t(top.size()) == layout.in_top &&
                rows.size() == entries.size() && columns.size() == entries.size(),
            "the arrays' sizes do not fit together");
    Inverter<T>(panels<T>(layout, blas, values, more, threads), top.data(), report)
        .run(diagonal.data(), entries.size(), rows.data(), columns.data(), entries.data());
}

void pair_forms(const Layout& layout, const Blas& blas, In<double> values, In<int> u, In<int> v, Out<double> squares,
                Out<double> sizes, int threads) {
    require(v.size() == u.size() && squares.size() == u.size() && sizes.size() == u.size(),
            "the arrays' sizes do not fit together");
    substitute_pairs(panels<double>(layout, blas, values, threads), u.size(), u.data(), v.data(), squares.data(),
                     sizes.data());
}

template <class T>
void bind(nb::class_<Layout>& layout) {
    const auto a = nb::arg().noconvert();
    layout.def("factorise", factorise<T>, a, a, a, a, a, a, a, a, nb::arg().none(), WithoutGil());
    layout.def("solve", solve_block<T>, a, a, a, a, a, WithoutGil());
    layout.def("invert", invert<T>, a, a, a, a, a, a, a, a, a, nb::arg().none(), WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    const auto a = nb::arg().noconvert();
    nb::class_<Blas>(m, "Blas").def("__init__", [](Blas* self, nb::capsule gemm) {
        new (self) Blas{reinterpret_cast<Gemm>(gemm.data())};
    });
    nb::class_<Layout> layout(m, "SupernodalLayout");
    layout.def(nb::init<In<int>, In<int>, In<int>, In<int>, In<int>>(), a, a, a, a, a, WithoutGil());
    layout.def_ro("stored", &Layout::stored).def_ro("in_top", &Layout::in_top);
    layout.def("substitute_pairs", pair_forms, a, a, a, a, a, a, a, WithoutGil());
    bind<double>(layout);
    bind<Complex>(layout);
}
