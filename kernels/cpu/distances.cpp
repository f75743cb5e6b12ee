// Squared distances between pairs of a block's rows, for `Backend.squared_distances`.
#include <algorithm>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace {

using namespace mub;

// The pairs must be rows of the block. They are often sorted by their first row, so the second is
// the one to fetch ahead.
template <class Index>
void squared_distances(In<double> block, In<Index> first, In<Index> second, Out<double> out,
                       int threads) {
    constexpr int64_t size = 1 << 13, ahead = 8, lanes = 8;
    const int64_t count = out.size(), width = block.shape(1);
    require(int64_t(first.size()) == count && int64_t(second.size()) == count, "unequal lengths");
    parallel_for((count + size - 1) / size, threads, [&](int64_t chunk, int) {
        const double* X = block.data();
        for (int64_t i = chunk * size, end = std::min(count, i + size); i < end; ++i) {
            const double* next = X + second.data()[std::min(i + ahead, end - 1)] * width;
            const double *u = X + first.data()[i] * width, *v = X + second.data()[i] * width;
            double sums[lanes] = {};
            int64_t j = 0;
            for (; j + lanes <= width; j += lanes) {
                __builtin_prefetch(next + j);
                for (int k = 0; k < lanes; ++k)
                    sums[k] += (u[j + k] - v[j + k]) * (u[j + k] - v[j + k]);
            }
            for (; j < width; ++j) sums[0] += (u[j] - v[j]) * (u[j] - v[j]);
            for (int k = 1; k < lanes; ++k) sums[0] += sums[k];
            out.data()[i] = sums[0];
        }
    });
}

template <class Index>
void bind(nb::module_& m) {
    m.def("squared_distances", squared_distances<Index>, nb::arg().noconvert(),
          nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg(),
          WithoutGil());
}

}  // namespace

MUB_BIND(m) {
    bind<int32_t>(m);
    bind<int64_t>(m);
}
