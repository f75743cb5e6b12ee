// A sparse triangular solve on a row-major block, whose rows stay in their own numbering:
// y[rows[i]] = factors[i] (x[rows[i]] + the sum of values[p] y[indices[p]]), for i = 0, 1, ...
// As in product.h, a panel of the row stays in registers and later rows are prefetched.
//
// The rows of a level need only earlier levels. A large level is cut into chunks, and a run of small
// ones is one chunk. Chunks are taken in order, each when all before its level have ended.
// Every row is summed by one thread in one order, so the threads change nothing.

template <int W, class T>
void substitute_rows(Triangle L, const T* X, T* Y, i64 stride, i64 begin, i64 end) {
    constexpr int N = least(W, lanes<T>), R = W / N, entries_ahead = 32, rows_ahead = 8;
    using V = Vector<T, N>;
    const T *values = static_cast<const T*>(L.values), *factors = static_cast<const T*>(L.factors);
    const i64 last_entry = L.indptr[L.n] - 1;
    for (i64 i = begin; i < end; ++i) {
        const i64 row = L.rows[i] * stride, later = L.rows[least(i + rows_ahead, end - 1)] * stride;
        prefetch<W * sizeof(T)>(X + later), prefetch<W * sizeof(T)>(Y + later);
        V s[R];
        sum_in_blocks(s, L.indptr[i], L.indptr[i + 1], [&](i64 p, i64 stop) MUB_LAMBDA {
            for (; p < stop; ++p) {
                prefetch<W * sizeof(T)>(Y + L.indices[least(p + entries_ahead, last_entry)] * stride);
                const T* y = Y + L.indices[p] * stride;
                MUB_UNROLL for (int r = 0; r < R; ++r) s[r] += values[p] * load<V>(y + r * N);
            }
        });
        MUB_UNROLL for (int r = 0; r < R; ++r) store(Y + row + r * N, factors[i] * (load<V>(X + row + r * N) + s[r]));
    }
}

void substitute(Triangle L, Block X, Block Y, int threads) {
    // Work is counted in entries, and a row counts as four.
    const auto work_before = [&](i64 i) { return L.indptr[i] + 4 * i; };
    const i64 line = most<i64>(X.columns * (X.single ? 4 : 8) / 64, 1);
    const i64 smallest = most<i64>(1024 / line, 1), largest = 32 * smallest;
    struct Chunk {
        i64 end, needs;
    };
    const Scratch<Chunk> chunks(L.level_count + work_before(L.n) / smallest + 2);
    i64 count = 0, shared = 0;
    bool in_run = false;
    for (i64 level = 0; level < L.level_count; ++level) {
        const i64 begin = L.levels[level], end = L.levels[level + 1], before = work_before(begin);
        const i64 work = work_before(end) - before, needs = count;
        const i64 parts = least(least(work / smallest, end - begin), most<i64>(2 * threads, work / largest));
        if (parts < 2) {
            if (!in_run) chunks[++count].needs = needs;
            chunks[count].end = end;
            in_run = work_before(end) - work_before(chunks[count - 1].end) < 64 * largest;
            continue;
        }
        for (i64 part = 1, low = begin; part <= parts; ++part) {
            for (i64 high = end; low < high;) {
                const i64 middle = (low + high) / 2;
                if (work_before(middle) - before < work * part / parts) low = middle + 1;
                else high = middle;
            }
            chunks[++count] = {low, needs};
        }
        in_run = false, shared += work;
    }

    // A thread takes a chunk only once that can start. So one that has lost its core while waiting
    // holds up no other.
    i64 taken = 0, ended = 0;
    const auto take_chunk = [&] {
        for (i64 tries = 0;; ++tries) {
            i64 next = __atomic_load_n(&taken, __ATOMIC_RELAXED);
            if (__atomic_load_n(&ended, __ATOMIC_ACQUIRE) >= chunks[next + 1].needs &&
                __atomic_compare_exchange_n(&taken, &next, next + 1, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED))
                return next;
            if (tries > 1 << 12) yield_thread();
        }
    };
    parallel_for(count, int(least<i64>(threads, 1 + shared / largest)), [&](i64, int) {
        const i64 chunk = take_chunk();
        with_scalar(X, [&](auto zero) {
            using T = decltype(zero);
            for_panels(X.columns, [&](auto width, i64 j) {
                substitute_rows<width.value>(L, static_cast<const T*>(X.data) + j, static_cast<T*>(Y.data) + j,
                                             X.columns, chunks[chunk].end, chunks[chunk + 1].end);
            });
        });
        __atomic_fetch_add(&ended, 1, __ATOMIC_RELEASE);
    });
}
