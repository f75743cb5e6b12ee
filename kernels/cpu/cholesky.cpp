// The sparse Cholesky factor of cholesky/, for Python. The caller owns the panels, as one array.
#include <nanobind/stl/complex.h>

#include "cpu/cholesky/factorise.h"
#include "cpu/cholesky/invert.h"
#include "cpu/cholesky/solve.h"

namespace {

using namespace mub;
using namespace mub::cholesky;

template <class Function>
void load(Function& function, nb::capsule capsule) {
    function = reinterpret_cast<Function>(capsule.data());
}

template <class T, class Array>
Panels<T> panels(const Layout& layout, const Routines& blas, const Array& values) {
    require(int64_t(values.size()) == layout.stored, "the panels do not fit the layout");
    return {layout, blas, const_cast<T*>(values.data())};
}

template <class T>
bool factorise(const Layout& layout, const Routines& blas, Out<T> values, In<int> indptr, In<int> indices,
               In<T> data, Out<double> pivots, int threads, nb::handle report) {
    require(int64_t(pivots.size()) == layout.n && indptr.size() == pivots.size() + 1 && data.size() == indices.size(),
            "the arrays' sizes do not fit together");
    return Factoriser<T>(panels<T>(layout, blas, values), indptr.data(), indices.data(), data.data(), threads, report)
        .run(pivots.data());
}

template <class T>
void solve_block(const Layout& layout, const Routines& blas, In<T> values, In<T> X, Out<T> Y, int threads) {
    require(X.ndim() == 2 && int64_t(X.shape(0)) == layout.n && Y.size() == X.size(), "the block does not fit");
    solve(panels<T>(layout, blas, values), X.data(), Y.data(), X.shape(1), threads);
}

template <class T>
void invert(const Layout& layout, const Routines& blas, In<T> values, Out<T> top, Out<double> diagonal,
            In<int> rows, In<int> columns, Out<T> entries, int threads, nb::handle report) {
    require(int64_t(diagonal.size()) == layout.n && int64_t(top.size()) == layout.in_top &&
                rows.size() == entries.size() && columns.size() == entries.size(),
            "the arrays' sizes do not fit together");
    Inverter<T>(panels<T>(layout, blas, values), top.data(), threads, report)
        .run(diagonal.data(), entries.size(), rows.data(), columns.data(), entries.data());
}

template <class T>
void bind(nb::class_<Layout>& layout) {
    const auto a = nb::arg().noconvert();
    layout.def("factorise", factorise<T>, a, a, a, a, a, a, a, nb::arg().none(), WithoutGil());
    layout.def("solve", solve_block<T>, a, a, a, a, a, WithoutGil());
    layout.def("invert", invert<T>, a, a, a, a, a, a, a, a, nb::arg().none(), WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    const auto a = nb::arg().noconvert();
    nb::class_<Routines>(m, "Routines")
        .def("__init__", [](Routines* self, nb::capsule gemm, nb::capsule herk, nb::capsule trsm, nb::capsule potrf) {
            new (self) Routines;
            load(self->gemm, gemm), load(self->herk, herk), load(self->trsm, trsm), load(self->potrf, potrf);
        });
    nb::class_<Layout> layout(m, "SupernodalLayout");
    layout.def(nb::init<In<int>, In<int>, In<int>, In<int>, In<int>>(), a, a, a, a, a, WithoutGil());
    layout.def_ro("stored", &Layout::stored).def_ro("in_top", &Layout::in_top);
    bind<double>(layout);
    bind<Complex>(layout);
}
