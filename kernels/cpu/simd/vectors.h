// Vectors of the level's width, from the GCC and Clang vector extensions.

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif

#define MUB_INLINE inline __attribute__((always_inline))
#define MUB_LAMBDA __attribute__((always_inline))
#define MUB_UNROLL _Pragma("GCC unroll 32")

template <class T>
constexpr T least(T a, T b) { return a < b ? a : b; }
template <class T>
constexpr T most(T a, T b) { return a < b ? b : a; }

template <class T>
constexpr int lanes = vector_bytes / sizeof(T);

template <class T, int L>
struct VectorOf {
    typedef T type __attribute__((vector_size(L * sizeof(T))));
};
template <class T, int L = lanes<T>>
using Vector = typename VectorOf<T, L>::type;

template <class V>
MUB_INLINE V load(const void* from) {
    V v;
    __builtin_memcpy(&v, from, sizeof v);
    return v;
}

template <class V>
MUB_INLINE void store(void* to, V v) { __builtin_memcpy(to, &v, sizeof v); }

// A store to an aligned address that goes past the caches, where there is such an instruction.
template <class V>
MUB_INLINE void store_uncached(void* to, V v) {
#ifdef __AVX512F__
    if constexpr (sizeof v == 64) return _mm512_stream_si512(static_cast<__m512i*>(to), __m512i(v));
#endif
#ifdef __AVX2__
    if constexpr (sizeof v == 32) return _mm256_stream_si256(static_cast<__m256i*>(to), __m256i(v));
#endif
    store(to, v);
}

// Other threads see uncached stores only after this.
MUB_INLINE void finish_uncached() {
#ifdef __AVX2__
    _mm_sfence();
#endif
}

template <int bytes>
MUB_INLINE void prefetch(const void* from) {
    MUB_UNROLL for (int line = 0; line < bytes; line += 64)
        __builtin_prefetch(static_cast<const char*>(from) + line, 0, 3);
}

// sums[c] += x[c] y[c] for c < W, in double precision.
template <int W, class X, class Y>
MUB_INLINE void add_products(double* sums, const X* x, const Y* y) {
    constexpr int L = least(W, lanes<double>);
    using D = Vector<double, L>;
    MUB_UNROLL for (int c = 0; c < W; c += L)
        store(sums + c, load<D>(sums + c) + __builtin_convertvector(load<Vector<X, L>>(x + c), D) *
                                                __builtin_convertvector(load<Vector<Y, L>>(y + c), D));
}

// Out of line, so that only the sums of the block at hand take registers.
template <class V, int R>
struct Totals {
    V block[R], sums[R], excesses[R];
    __attribute__((noinline)) void add_block(bool first) {
        for (int r = 0; r < R; ++r) {
            if (first) sums[r] = excesses[r] = V{};
            add_compensated<V>(sums[r], excesses[r], block[r]);
        }
    }
};

// R sums side by side, each of the terms from begin to end, in the way of shared/sums.h.
// add(first, last) adds those of one block into `sums`.
template <class V, int R, class Add>
MUB_INLINE void sum_in_blocks(V (&sums)[R], i64 begin, i64 end, const Add& add) {
    Totals<V, R> totals;
    for (i64 first = begin;; first += block_terms) {
        MUB_UNROLL for (int r = 0; r < R; ++r) sums[r] = V{};
        add(first, least(first + block_terms, end));
        if (__builtin_expect(end - begin <= block_terms, true)) return;
        MUB_UNROLL for (int r = 0; r < R; ++r) totals.block[r] = sums[r];
        totals.add_block(first == begin);
        if (first + block_terms >= end) break;
    }
    MUB_UNROLL for (int r = 0; r < R; ++r) sums[r] = totals.sums[r];
}

// The same for W sums of doubles: out[c] = what add(first, last, its own sums) adds to sums[c].
template <int W, class Add>
MUB_INLINE void sum_doubles(double* out, i64 begin, i64 end, const Add& add) {
    constexpr int L = least(W, lanes<double>);
    Vector<double, L> sums[W / L];
    sum_in_blocks(sums, begin, end, [&](i64 first, i64 last) MUB_LAMBDA {
        add(first, last, reinterpret_cast<double*>(sums));
    });
    __builtin_memcpy(out, sums, sizeof sums);
}

template <int W>
struct Width {
    static constexpr int value = W;
};

// Cover the columns with panels whose width is a power of two known at compile time:
// body(Width<W>, first column).
template <int W = 32, class Body>
MUB_INLINE void for_panels(i64 columns, const Body& body, i64 first = 0) {
    for (; first + W <= columns; first += W) body(Width<W>{}, first);
    if constexpr (W > 1) for_panels<W / 2>(columns, body, first);
}

// body(T{}), with T the block's scalar.
template <class Body>
MUB_INLINE auto with_scalar(Block block, const Body& body) {
    return block.single ? body(float{}) : body(double{});
}
