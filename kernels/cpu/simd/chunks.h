// Splitting work into chunks. A split never depends on the number of threads, and the chunks' sums
// are added in order, so results do not depend on it either. A sparse matrix is split by its entries
// and not by its rows, so that chunks with hubs take no longer than the others.

template <class T>
struct Scratch {
    T* const data;
    explicit Scratch(i64 size) : data(static_cast<T*>(allocate(size * sizeof(T)))) {}
    Scratch(const Scratch&) = delete;
    ~Scratch() { release(data); }
    T& operator[](i64 i) const { return data[i]; }
};

template <class I>
struct Pattern {
    i64 n, nnz;
    const I *indptr, *indices;
    Pattern(Csr A)
        : n(A.n), nnz(A.nnz), indptr(static_cast<const I*>(A.indptr)),
          indices(static_cast<const I*>(A.indices)) {}
    // The column of entry p, for a prefetch that may run past the end.
    i64 ahead(i64 p) const { return indices[least(p, nnz - 1)]; }
};

// body(Pattern<I>), with I the matrix's index type.
template <class Body>
MUB_INLINE auto with_pattern(Csr A, const Body& body) {
    return A.wide ? body(Pattern<i64>(A)) : body(Pattern<int>(A));
}

// Runs of `size` rows.
struct EvenChunks {
    i64 rows, size;
    i64 count() const { return (rows + size - 1) / size; }
    i64 begin(i64 chunk) const { return least(chunk * size, rows); }
};

inline EvenChunks chunks_of(Block block) {
    return {block.rows, most<i64>((1 << 16) / most<i64>(block.columns, 1), 1)};
}

// Runs of rows with about `size` entries, a row counting as four.
template <class I>
struct EntryChunks {
    Pattern<I> A;
    i64 size;
    i64 count() const { return (A.nnz + 4 * A.n + size - 1) / size; }
    i64 begin(i64 chunk) const {
        i64 low = 0, high = A.n;
        while (low < high) {
            const i64 middle = (low + high) / 2;
            if (A.indptr[middle] + 4 * middle < chunk * size) low = middle + 1;
            else high = middle;
        }
        return low;
    }
};
template <class I>
EntryChunks(Pattern<I>, i64) -> EntryChunks<I>;

// The entries of some rows in flat runs, so that loops over them vectorise and short rows cost no
// mispredicted branches: body(first entry, entries, rows), where rows[t] is entry first + t's row.
constexpr int run_entries = 1024;

template <class I, class Body>
MUB_INLINE void for_entries(Pattern<I> A, i64 begin, i64 end, const Body& body) {
    constexpr int L = 64 / sizeof(I);
    I rows[run_entries + L];
    i64 i = begin;
    for (i64 first = A.indptr[begin], stop = A.indptr[end]; first < stop; first += run_entries) {
        const i64 entries = least<i64>(stop - first, run_entries);
        for (i64 t = 0;; ++i) {
            const i64 row_end = least<i64>(A.indptr[i + 1] - first, entries);
            do {
                MUB_UNROLL for (int l = 0; l < L; l += lanes<I>) store(rows + t + l, Vector<I>{} + I(i));
            } while ((t += L) < row_end);
            if ((t = row_end) == entries) break;
        }
        body(first, int(entries), rows);
    }
}

// body(first row, end row, thread).
template <class Chunks, class Body>
void for_chunks(Chunks chunks, int threads, const Body& body) {
    parallel_for(chunks.count(), threads, [&](i64 chunk, int thread) {
        body(chunks.begin(chunk), chunks.begin(chunk + 1), thread);
    });
}

// sums[c] = the total of what each body(first row, end row, its own zeroed sums) leaves.
template <class T, class Chunks, class Body>
void sum_chunks(Chunks chunks, i64 columns, T* sums, int threads, const Body& body) {
    const Scratch<T> parts(chunks.count() * columns);
    parallel_for(chunks.count(), threads, [&](i64 chunk, int) {
        body(chunks.begin(chunk), chunks.begin(chunk + 1), &parts[chunk * columns]);
    });
    const Scratch<T> excesses(columns);
    for (i64 c = 0; c < columns; ++c) sums[c] = 0;
    for (i64 chunk = 0; chunk < chunks.count(); ++chunk)
        for (i64 c = 0; c < columns; ++c) add_compensated<T>(sums[c], excesses[c], parts[chunk * columns + c]);
}

// The total of body(first row, end row, thread).
template <class Chunks, class Body>
u64 count_chunks(Chunks chunks, int threads, const Body& body) {
    u64 total = 0;
    for_chunks(chunks, threads, [&](i64 begin, i64 end, int thread) {
        __atomic_fetch_add(&total, u64(body(begin, end, thread)), __ATOMIC_RELAXED);
    });
    return total;
}
