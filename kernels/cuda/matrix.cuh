// A stored square matrix: CSR with sorted rows and no repeats, or without `indptr` a row-major
// array. Without `data` every stored entry is 1. Entries are read in double precision.
#pragma once

#include "cuda/values.cuh"

namespace mub {

using Index = MUB_INDEX;
using Value = MUB_TYPE;
using Wide = decltype(widen(Value()));
using Single = decltype(narrow(Wide()));

struct Matrix {
    const Index *indptr, *indices;
    const Value* data;
    i64 n;

    __device__ i64 start(i64 i) const { return indptr ? indptr[i] : i * n; }
    __device__ i64 length(i64 i) const { return start(i + 1) - start(i); }
    __device__ i64 row(i64 e) const { return indptr ? row_of(indptr, n, e) : e / n; }
    __device__ i64 column(i64 e, i64 i) const { return indptr ? indices[e] : e - i * n; }
    __device__ Wide value(i64 e) const { return data ? widen(data[e]) : Wide{1}; }
    // Where entry (i, j) is stored, or -1.
    __device__ i64 place(i64 i, i64 j) const {
        return indptr ? find(indices, indptr[i], indptr[i + 1], j) : i * n + j;
    }
    __device__ Wide at(i64 i, i64 j) const {
        const i64 e = place(i, j);
        return e < 0 ? Wide{} : value(e);
    }
};

// A kernel's first four parameters, and the matrix that they describe.
#define MUB_MATRIX const Index *indptr, const Index *indices, const Value *data, i64 n
#define MUB_A const Matrix A{indptr, indices, data, n}

}  // namespace mub
