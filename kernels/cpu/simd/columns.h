// Operations on pairs of blocks, column by column, with sums in double precision.

// sums[c] = sum of row(width, offset of the panel in a row, first column, the panel's sums).
template <class T, class Row>
void sum_rows(Block block, double* sums, int threads, const Row& row) {
    const i64 k = block.columns;
    sum_chunks(chunks_of(block), k, sums, threads, [&](i64 begin, i64 end, double* part) {
        for_panels(k, [&](auto width, i64 c) {
            sum_doubles<width.value, T>(part + c, begin, end, [&](i64 first, i64 last, double* panel) MUB_LAMBDA {
                for (i64 i = first; i < last; ++i) row(width, i * k + c, c, panel);
            });
        });
    });
}

// sums[c] = x_c . y_c. For complex blocks, crossed[c] = x_c . y_(c ^ 1) gives the imaginary part.
void column_dots(Block X, Block Y, double* sums, double* crossed, int threads) {
    with_scalar(X, [&](auto zero) {
        using T = decltype(zero);
        const T *x = static_cast<const T*>(X.data), *y = static_cast<const T*>(Y.data);
        sum_rows<T>(X, sums, threads, [=](auto width, i64 at, i64, double* panel) {
            add_products<width.value>(panel, x + at, y + at);
        });
        if (!crossed) return;
        sum_rows<T>(X, crossed, threads, [=](auto width, i64 at, i64, double* panel) {
            for (int j = 0; j < width.value; ++j) panel[j] += double(x[at + j]) * y[at + (j ^ 1)];
        });
    });
}

// p += b v, and sums = p . p.
void update(Block V, Block P, const double* b, double* sums, int threads) {
    with_scalar(V, [&](auto zero) {
        using T = decltype(zero);
        const T* v = static_cast<const T*>(V.data);
        T* p = static_cast<T*>(P.data);
        const Scratch<T> factors(V.columns);
        for (i64 c = 0; c < V.columns; ++c) factors[c] = b[c];
        sum_rows<T>(V, sums, threads, [=, f = factors.data](auto width, i64 at, i64 c, double* panel) {
            constexpr int W = width.value, L = least(W, lanes<T>);
            using Part = Vector<T, L>;
            MUB_UNROLL for (int j = 0; j < W; j += L)
                store(p + at + j, load<Part>(p + at + j) + load<Part>(f + c + j) * load<Part>(v + at + j));
            add_products<W>(panel, p + at, p + at);
        });
    });
}

// d = a v + c d, then x += b d, and sums = x . x. `factors` has a, c and b, one after another.
void descend(Block V, Block D, Block X, const double* factors, double* sums, int threads) {
    with_scalar(V, [&](auto zero) {
        using T = decltype(zero);
        const i64 k = V.columns;
        const T* v = static_cast<const T*>(V.data);
        T *d = static_cast<T*>(D.data), *x = static_cast<T*>(X.data);
        const Scratch<T> rounded(3 * k);
        for (i64 c = 0; c < 3 * k; ++c) rounded[c] = factors[c];
        sum_rows<T>(V, sums, threads, [=, f = rounded.data](auto width, i64 at, i64 c, double* panel) {
            constexpr int W = width.value, L = least(W, lanes<T>);
            using Part = Vector<T, L>;
            MUB_UNROLL for (int j = 0; j < W; j += L) {
                const Part direction = load<Part>(f + c + j) * load<Part>(v + at + j) +
                                       load<Part>(f + k + c + j) * load<Part>(d + at + j);
                store(d + at + j, direction);
                store(x + at + j, load<Part>(x + at + j) + load<Part>(f + 2 * k + c + j) * direction);
            }
            add_products<W>(panel, x + at, x + at);
        });
    });
}

// p = a y + c p, and sums = v . p. `factors` has a and then c.
void recur(Block V, Block Y, Block P, const double* factors, double* sums, int threads) {
    with_scalar(V, [&](auto zero) {
        using T = decltype(zero);
        const i64 k = V.columns;
        const T *v = static_cast<const T*>(V.data), *y = static_cast<const T*>(Y.data);
        T* p = static_cast<T*>(P.data);
        const Scratch<T> rounded(2 * k);
        for (i64 c = 0; c < 2 * k; ++c) rounded[c] = factors[c];
        sum_rows<T>(V, sums, threads, [=, f = rounded.data](auto width, i64 at, i64 c, double* panel) {
            constexpr int W = width.value, L = least(W, lanes<T>);
            using Part = Vector<T, L>;
            MUB_UNROLL for (int j = 0; j < W; j += L)
                store(p + at + j, load<Part>(f + c + j) * load<Part>(y + at + j) +
                                      load<Part>(f + k + c + j) * load<Part>(p + at + j));
            add_products<W>(panel, v + at, p + at);
        });
    });
}
