// The kernels that are compiled once for each instruction set, from kernels/cpu/simd.
// They trust their arguments: dispatch.cpp checks shapes and types, and scan_structure the indices.
#pragma once

#include <cstddef>

#include "shared/portable.h"

namespace mub {

enum class Scalar { none, float32, float64, complex64, complex128 };

struct Csr {
    i64 n, nnz;
    const void *indptr, *indices;
    bool wide;  // 64-bit indptr and indices
    const void* data;
    Scalar scalar;  // none: every entry is 1
};

// Row-major. A complex block is given as its real view, with twice the columns.
struct Block {
    void* data;
    i64 rows, columns;
    bool single;
};

// With a diagonal, a pattern A stands for C - SAS: see mubtrace_gpu/_backends/laplacians.py.
struct Laplacian {
    const void *diagonal, *factors;  // of C and S, in the block's type; without factors S is I
    const void* numbers;             // each node's row, if some are isolated; that needs `spread`
    Block spread;                    // if given, scratch for SX with a row for each node
};

// A triangular matrix whose rows are listed by levels: see simd/substitution.h.
struct Triangle {
    i64 n, level_count;
    const i64 *levels, *indptr;
    const int *rows, *indices;
    const void *factors, *values;  // in the block's type
};

struct Field {
    u32 p;
    int m;
    const u32* traces;
    u64 order;
};

// Probes start, start + 1, ... of a stream. Those of a binary one have m > 0.
struct Batch {
    u64 key, start;
    Field field;
};

// What becomes of each row z of A X. With y the same row of the block Y:
enum class Finish {
    store,  // y = z, plus c times the row of `added` if there is such a block
    form,   // sums += y z
    half,   // the same for Y = X and a real symmetric A, which need only its lower triangle
    step,   // y = a z + c y, then sums += x y
};

// select_entries renames node i to rank[i], or without ranks to i - shift, and then keeps the
// entries (u, v) with 0 <= v < u < rows.
struct Selection {
    const void* rank;
    i64 shift, rows;
    i64 room;  // for the kept entries; if more are counted, the output is not valid
};

struct Structure {
    bool in_range, canonical;
};
struct Values {
    bool finite, all_ones, any_zero;
};
struct Symmetry {
    bool hermitian, has_diagonal;
};

struct Kernels {
    const char* level;
    void (*sign_probes)(Batch, Block out, int threads);
    void (*gaussian_probes)(Batch, Block out, int threads);
    void (*basis_vectors)(Field, const u64* bases, const u64* indices, double norm, Block out,
                          int threads);
    void (*product)(Csr, Laplacian, Block X, Block Y, const void* added, Finish, const double* a,
                    const double* c, double* sums, int threads);
    void (*column_dots)(Block X, Block Y, double* sums, double* crossed, int threads);
    void (*update)(Block V, Block P, const double* b, double* sums, int threads);
    bool (*cubic_forms)(Csr A, Csr second, Batch, int columns, void* scratch, double* sums,
                        int threads);
    Structure (*scan_structure)(Csr, int threads);
    Values (*scan_values)(Block, int threads);
    Symmetry (*scan_symmetry)(Csr, u64 salt, int threads);
    i64 (*rank_by_degree)(Csr, void* rank);
    i64 (*select_entries)(Csr, Selection, void* indptr, void* indices, int threads);
    u64 (*hub_triangles)(Csr, i64 hubs, int threads);
    u64 (*count_paths)(Csr, int threads);
    u64 (*count_triangles)(Csr, int threads);
    void (*thin_product)(Block A, Block X, Block Y, int threads);
    void (*seeded_product)(Csr, Batch, Block Y, double* sums, int threads);
    void (*credit_triangles)(Csr, u64* counts, int threads);
    void (*credit_hub_triangles)(Csr, i64 hubs, u64* counts, int threads);
    void (*descend)(Block V, Block D, Block X, const double* factors, double* sums, int threads);
    void (*recur)(Block V, Block Y, Block P, const double* factors, double* sums, int threads);
    void (*substitute)(Triangle, Block X, Block Y, int threads);
    void (*continued_fractions)(Block alpha, Block beta, const double* x, i64 points, double y, double* out,
                                int threads);
    void (*chebyshev)(Csr, Block V, Block P, double a, double b, const i64* tasks, const i64* starts, i64 jobs,
                      i64 rows, double* sums, int threads);
};

namespace baseline { extern const Kernels kernels; }
namespace avx2 { extern const Kernels kernels; }
namespace avx512 { extern const Kernels kernels; }

// Zeroed and 64-byte aligned; throws std::bad_alloc.
void* allocate(size_t bytes);
void release(void* memory);

}  // namespace mub
