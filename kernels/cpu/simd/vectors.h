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

template <class T>
constexpr bool is_float = false;
template <>
constexpr bool is_float<float> = true;

// L numbers from memory, as doubles. For floats, GCC 12 would convert in two halves, and would keep
// on the stack any wider vector that it knows to have just been stored there.
template <int L, class X>
MUB_INLINE Vector<double, L> load_doubles(const X* x) {
#ifdef __AVX512F__
    if constexpr (L == 8 && is_float<X>) {
        asm("" : "+r"(x));
        return _mm512_maskz_cvtps_pd(0xFF, _mm256_loadu_ps(x));
    }
#endif
    return __builtin_convertvector(load<Vector<X, L>>(x), Vector<double, L>);
}

// sums[c] += x[c] y[c] for c < W, in double precision.
template <int W, class X, class Y>
MUB_INLINE void add_products(double* sums, const X* x, const Y* y) {
    constexpr int L = least(W, lanes<double>);
    MUB_UNROLL for (int c = 0; c < W; c += L)
        store(sums + c, load<Vector<double, L>>(sums + c) + load_doubles<L>(x + c) * load_doubles<L>(y + c));
}

// R sums side by side, each of the terms from begin to end, in the way of shared/sums.h.
// add(first, last) adds those of one block into `sums`.
template <class V, int R, class Add>
MUB_INLINE void sum_in_blocks(V (&sums)[R], i64 begin, i64 end, const Add& add) {
    MUB_UNROLL for (int r = 0; r < R; ++r) sums[r] = V{};
    if (__builtin_expect(end - begin <= block_terms, true)) return add(begin, end);
    struct { V sums[R], excesses[R]; } total = {};
    for (; begin < end; begin += block_terms) {
        MUB_UNROLL for (int r = 0; r < R; ++r) sums[r] = V{};
        add(begin, least(begin + block_terms, end));
        asm("" : "+m"(total));  // keeps it in memory, and the registers for the block at hand
        MUB_UNROLL for (int r = 0; r < R; ++r) add_compensated<V>(total.sums[r], total.excesses[r], sums[r]);
    }
    MUB_UNROLL for (int r = 0; r < R; ++r) sums[r] = total.sums[r];
}

// W inner products of columns of T, in double precision: out[c] = what add(first, last, sums) adds
// to sums[c]. For columns of floats a plain sum is far more accurate than they are.
template <int W, class T, class Add>
MUB_INLINE void sum_doubles(double* out, i64 begin, i64 end, const Add& add) {
    constexpr int L = least(W, lanes<double>);
    Vector<double, L> sums[W / L] = {};
    const auto add_block = [&](i64 first, i64 last) MUB_LAMBDA {
        add(first, last, reinterpret_cast<double*>(sums));
    };
    if constexpr (sizeof(T) < sizeof(double)) add_block(begin, end);
    else sum_in_blocks(sums, begin, end, add_block);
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
