// A CSR matrix times a row-major block. A panel of up to 32 real columns of one output row stays in
// registers while that row's entries stream by, and the rows of X that later entries name are
// prefetched. The finished row is stored, or consumed on the spot: see Finish. That fuses the dots
// and the Lanczos step into the product. A matrix of ones has no values to read.
//
// A complex matrix works on the real view of its block: with s = sum of Re(a) x and
// t = sum of Im(a) x, the row is s + i t.
//
// A Laplacian C - SAS sums the rows of X or of a copy of SX as ones do, or else each row of X times
// its node's factor in S.

enum class Entries { ones, real, complex, factors };

template <class T>
struct ProductPanel {
    const T *data, *X;
    T* Y;
    i64 stride;
    Finish finish;
    const double *a, *c;
    double* sums;
    const T *diagonal, *factors;  // of a Laplacian
    const T* gathered;            // the block whose rows are summed: X, or a Laplacian's copy of SX
    const T* added;               // a block that is added to a stored product, or null
};

// GCC keeps a vector of one lane in memory, which makes a single column 3 times slower.
template <class T, int L>
struct Accumulator : VectorOf<T, L> {};
template <class T>
struct Accumulator<T, 1> {
    using type = T;
};

// i times the complex numbers whose parts are in a vector of L lanes.
template <int L, class V>
MUB_INLINE V times_i(V t) {
    V turned;
    MUB_UNROLL for (int j = 0; j < L; ++j) turned[j] = j & 1 ? t[j ^ 1] : -t[j ^ 1];
    return turned;
}

template <int W, Entries entries, class T, class I>
void multiply_rows(Pattern<I> A, ProductPanel<T> panel, i64 begin, i64 end) {
    constexpr int L = least(W, lanes<T>), R = W / L, distance = 24;
    using V = typename Accumulator<T, L>::type;
    const i64 stride = panel.stride;
    // A large output would only push X out of the cache.
    const bool uncached = panel.finish == Finish::store && A.n * stride * sizeof(T) >= 1 << 22 &&
                          (size_t(panel.Y) | stride * sizeof(T) | W * sizeof(T)) % 64 == 0;
    T a[W] = {}, c[W] = {};
    if (panel.finish == Finish::step || panel.added)
        for (int j = 0; j < W; ++j) a[j] = panel.a[j], c[j] = panel.c[j];

    const auto finish_row = [&](i64 i, double* sums) MUB_LAMBDA {
        V s[entries == Entries::complex ? 2 * R : R];  // and then t
        sum_in_blocks(s, A.indptr[i], A.indptr[i + 1], [&](i64 p, i64 stop) MUB_LAMBDA {
            for (; p < stop; ++p) {
                prefetch<W * sizeof(T)>(panel.gathered + A.ahead(p + distance) * stride);
                if constexpr (entries == Entries::factors) prefetch<1>(panel.factors + A.ahead(p + distance));
                const T* x = panel.gathered + A.indices[p] * stride;
                MUB_UNROLL for (int r = 0; r < R; ++r) {
                    const V v = load<V>(x + r * L);
                    if constexpr (entries == Entries::ones) s[r] += v;
                    else if constexpr (entries == Entries::real) s[r] += panel.data[p] * v;
                    else if constexpr (entries == Entries::factors) s[r] += panel.factors[A.indices[p]] * v;
                    else s[r] += panel.data[2 * p] * v, s[R + r] += panel.data[2 * p + 1] * v;
                }
            }
        });
        if constexpr (entries == Entries::complex && L > 1)
            MUB_UNROLL for (int r = 0; r < R; ++r) s[r] += times_i<L>(s[R + r]);
        if (entries == Entries::factors || (entries == Entries::ones && panel.diagonal)) {
            const T own = panel.factors ? panel.factors[i] : 1;
            MUB_UNROLL for (int r = 0; r < R; ++r)
                s[r] = panel.diagonal[i] * load<V>(panel.X + i * stride + r * L) - own * s[r];
        }

        if (panel.added)
            MUB_UNROLL for (int r = 0; r < R; ++r) s[r] += load<V>(c + r * L) * load<V>(panel.added + i * stride + r * L);

        T *y = panel.Y + i * stride, z[W];
        if (uncached) {
            MUB_UNROLL for (int r = 0; r < R; ++r) store_uncached(y + r * L, s[r]);
        } else if (panel.finish == Finish::store) {
            MUB_UNROLL for (int r = 0; r < R; ++r) store(y + r * L, s[r]);
        } else if (panel.finish == Finish::form) {
            MUB_UNROLL for (int r = 0; r < R; ++r) store(z + r * L, s[r]);
            add_products<W>(sums, y, z);
        } else {
            MUB_UNROLL for (int r = 0; r < R; ++r)
                store(y + r * L, load<V>(a + r * L) * s[r] + load<V>(c + r * L) * load<V>(y + r * L));
            add_products<W>(sums, panel.X + i * stride, y);
        }
    };
    sum_doubles<W, T>(panel.sums, begin, end, [&](i64 first, i64 last, double* sums) MUB_LAMBDA {
        for (i64 i = first; i < last; ++i) finish_row(i, sums);
    });
    if (uncached) finish_uncached();
}

// Rows begin to end of A's lower triangle, with half its diagonal, packed so that prefetching works.
template <class T, class I>
struct LowerRows {
    const Scratch<I> indptr, indices;
    const Scratch<T> data;
    Pattern<I> pattern;

    LowerRows(Pattern<I> A, const T* values, i64 begin, i64 end)
        : indptr(end - begin + 1), indices(A.indptr[end] - A.indptr[begin] + 1),
          data(A.indptr[end] - A.indptr[begin] + 1), pattern(A) {
        i64 m = 0;
        for (i64 i = begin; i < end; indptr[++i - begin] = m) {
            i64 p = A.indptr[i];
            const i64 stop = A.indptr[i + 1];
            for (; p < stop && A.indices[p] < i; ++p, ++m) indices[m] = A.indices[p], data[m] = values ? values[p] : 1;
            if (p < stop && A.indices[p] == i) indices[m] = i, data[m++] = (values ? values[p] : 1) / 2;
        }
        pattern.nnz = m + 1, pattern.indptr = indptr.data - begin, pattern.indices = indices.data;
    }
};

// Fills the Laplacian's copy of SX. A node has a row of X if its number is above the last node's.
template <class T, class I>
void spread_rows(Laplacian L, const I* numbers, const T* X, int threads) {
    const i64 k = L.spread.columns;
    for_chunks(chunks_of(L.spread), threads, [&](i64 begin, i64 end, int) {
        for (i64 u = begin; u < end; ++u) {
            const i64 i = numbers ? numbers[u] : u;
            if (numbers && i == (u ? numbers[u - 1] : -1)) continue;
            const T factor = L.factors ? static_cast<const T*>(L.factors)[i] : 1, *__restrict x = X + i * k;
            T* __restrict copy = static_cast<T*>(L.spread.data) + u * k;
            for (i64 j = 0; j < k; ++j) copy[j] = factor * x[j];
        }
    });
}

void product(Csr matrix, Laplacian laplacian, Block X, Block Y, const void* added, Finish finish, const double* a,
             const double* c, double* sums, int threads) {
    const i64 k = X.columns, size = most<i64>((1 << 19) / most<i64>(k, 8), 1 << 10);
    const bool complex = matrix.scalar == Scalar::complex64 || matrix.scalar == Scalar::complex128;
    const void* gathered = laplacian.spread.data ? laplacian.spread.data : X.data;
    with_pattern(matrix, [&](auto whole) {
        if (laplacian.spread.data)
            with_scalar(X, [&](auto zero) {
                spread_rows(laplacian, static_cast<decltype(whole.indices)>(laplacian.numbers),
                            static_cast<const decltype(zero)*>(X.data), threads);
            });
        sum_chunks(EntryChunks{whole, size}, k, sums, threads, [&](i64 begin, i64 end, double* part) {
            with_scalar(X, [&](auto zero) {
                using T = decltype(zero);
                const auto multiply = [&](decltype(whole) A, const T* data, Finish how) __attribute__((noinline)) {
                    for_panels(k, [&](auto width, i64 j) {
                        constexpr int W = width.value;
                        const ProductPanel<T> panel{data, static_cast<const T*>(X.data) + j,
                                                    static_cast<T*>(Y.data) + j, k, how, a + j, c + j, part + j,
                                                    static_cast<const T*>(laplacian.diagonal),
                                                    static_cast<const T*>(laplacian.factors),
                                                    static_cast<const T*>(gathered) + j,
                                                    added ? static_cast<const T*>(added) + j : nullptr};
                        if (panel.factors && gathered == X.data) multiply_rows<W, Entries::factors>(A, panel, begin, end);
                        else if (!data) multiply_rows<W, Entries::ones>(A, panel, begin, end);
                        else if (complex) multiply_rows<W, Entries::complex>(A, panel, begin, end);
                        else multiply_rows<W, Entries::real>(A, panel, begin, end);
                    });
                };
                const T* values = static_cast<const T*>(matrix.data);
                if (finish != Finish::half) return multiply(whole, values, finish);
                const LowerRows lower(whole, values, begin, end);
                multiply(lower.pattern, lower.data.data, Finish::form);
                for (i64 j = 0; j < k; ++j) part[j] *= 2;
            });
        });
    });
}
