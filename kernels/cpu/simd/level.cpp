// Compiled once for each instruction set, with MUB_LEVEL naming it: the baseline, and on x86-64 also
// AVX2 and AVX-512. dispatch.cpp picks the best that the processor has. So each template instance here
// is compiled three times, and these are the longest steps of an install. A new kernel is listed
// below and in kernels.h, in the same order.
//
// Nothing here may use a template or inline function of the standard library: the linker would keep
// one copy of it for all levels, and could pick one that the processor cannot run.
#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "shared/draws.h"
#include "shared/phases.h"
#include "shared/sums.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace mub::MUB_LEVEL {
namespace {
// In the order of their dependence.
#include "vectors.h"
#include "chunks.h"
#include "signs.h"
#include "bases.h"
#include "product.h"
#include "chebyshev.h"
#include "seeded.h"
#include "thin.h"
#include "columns.h"
#include "substitution.h"
#include "cubic.h"
#include "scans.h"
#include "select.h"
#include "hubs.h"
#include "triangles.h"
#include "credits.h"
#include "fractions.h"
}  // namespace

#define MUB_QUOTE(name) #name
#define MUB_NAME(name) MUB_QUOTE(name)

const Kernels kernels = {
    MUB_NAME(MUB_LEVEL), sign_probes,    gaussian_probes, basis_vectors,
    product,             column_dots,    update,          cubic_forms,
    scan_structure,      scan_values,    scan_symmetry,   rank_by_degree,
    select_entries,      hub_triangles,  count_paths,    count_triangles,
    thin_product,        seeded_product, credit_triangles, credit_hub_triangles,
    descend,             recur,          substitute,      continued_fractions,
    chebyshev,
};

}  // namespace mub::MUB_LEVEL
