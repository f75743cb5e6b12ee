// Y = A X for a square array in C order and a block of few columns.
//
// BLAS first repacks A, which takes longer than so thin a product. Here A is read once, where it
// lies: R rows of the output stay in registers while a stretch of X stays in cache. Each entry of Y
// is summed in one order, whatever the threads.

template <int W, int R, class T>
MUB_INLINE void add_stretch(const T* A, i64 n, i64 length, const T* x, T* y, i64 k) {
    constexpr int L = least(W, lanes<T>), parts = W / L;
    using Part = Vector<T, L>;
    Part sums[R * parts];
    sum_in_blocks(sums, 0, length, [&](i64 j, i64 stop) MUB_LAMBDA {
        for (; j < stop; ++j)
            MUB_UNROLL for (int r = 0; r < R; ++r)
                MUB_UNROLL for (int c = 0; c < parts; ++c)
                    sums[r * parts + c] += A[r * n + j] * load<Part>(x + j * k + c * L);
    });
    MUB_UNROLL for (int r = 0; r < R; ++r)
        MUB_UNROLL for (int c = 0; c < parts; ++c)
            store(y + r * k + c * L, load<Part>(y + r * k + c * L) + sums[r * parts + c]);
}

void thin_product(Block A, Block X, Block Y, int threads) {
    constexpr int R = 6;
    constexpr i64 rows = 8 * R, stretch = 2048;
    with_scalar(X, [&](auto zero) {
        using T = decltype(zero);
        const T *a = static_cast<const T*>(A.data), *x = static_cast<const T*>(X.data);
        T* y = static_cast<T*>(Y.data);
        const i64 n = X.rows, k = X.columns;
        parallel_for((n + rows - 1) / rows, threads, [=](i64 chunk, int) {
            const i64 begin = chunk * rows, end = least(begin + rows, n);
            __builtin_memset(y + begin * k, 0, (end - begin) * k * sizeof(T));
            for (i64 j = 0; j < n; j += stretch)
                for (i64 i = begin; i < end; i += end - i >= R ? R : 1)
                    for_panels<2 * lanes<T>>(k, [&](auto width, i64 c) {
                        const auto add = end - i >= R ? add_stretch<width.value, R, T> : add_stretch<width.value, 1, T>;
                        add(a + i * n + j, n, least(stretch, n - j), x + j * k + c, y + i * k + c, k);
                    });
        });
    });
}
