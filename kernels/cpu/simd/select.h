// Graph preparation: ranking nodes, and building a pattern from some of another's entries.

// A stable counting sort by falling degree. Returns how many nodes have an edge.
template <class I>
i64 rank_nodes(Pattern<I> A, void* ranks) {
    I *rank = static_cast<I*>(ranks), longest = 0;
    for (i64 i = 0; i < A.n; ++i) longest = most<I>(longest, A.indptr[i + 1] - A.indptr[i]);
    const Scratch<I> next(i64(longest) + 1);
    for (i64 i = 0; i < A.n; ++i) ++next[A.indptr[i + 1] - A.indptr[i]];
    for (i64 degree = longest, before = 0; degree >= 0; --degree) {
        const I nodes = next[degree];
        next[degree] = before, before += nodes;
    }
    const i64 connected = next[0];
    for (i64 i = 0; i < A.n; ++i) rank[i] = next[A.indptr[i + 1] - A.indptr[i]]++;
    return connected;
}

i64 rank_by_degree(Csr matrix, void* rank) {
    return with_pattern(matrix, [&](auto A) { return rank_nodes(A, rank); });
}

// Copies to `to` the new names v of the columns from `from` to `stop` that have 0 <= v < u, and
// returns how many. Writes no further than it would if it kept them all.
template <class I>
MUB_INLINE I keep_lower(const I* from, const I* stop, const I* rank, I shift, I u, I* to) {
    I kept = 0;
#ifdef __AVX512F__
    if constexpr (sizeof(I) == 4) {
        for (; stop - from > 4; from += 16) {  // a gather takes as long for few lanes as for all
            const __mmask16 inside = _bzhi_u32(0xFFFF, least<i64>(stop - from, 16));
            const __m512i old = _mm512_maskz_loadu_epi32(inside, from);
            const __m512i v = rank ? _mm512_mask_i32gather_epi32(old, inside, old, rank, 4)
                                   : _mm512_sub_epi32(old, _mm512_set1_epi32(shift));
            const __mmask16 keep = _mm512_mask_cmplt_epu32_mask(inside, v, _mm512_set1_epi32(u));
            _mm512_mask_storeu_epi32(to + kept, inside, _mm512_maskz_compress_epi32(keep, v));
            kept += popcount(keep);
        }
    }
#endif
    // Write always and advance if kept: no branch to mispredict.
    for (; from < stop; ++from) {
        const I v = to[kept] = rank ? rank[*from] : *from - shift;
        kept += u64(v) < u64(u);
    }
    return kept;
}

// The new rows are made in order, a batch of chunks at a time. Each chunk first leaves its kept
// entries in `staged`, and once all have, their places are known. So the scratch is a batch's, and
// without ranks no entry moves to the right, which lets `entries` be the matrix's own indices.
template <class I>
i64 select_from(Pattern<I> A, Selection s, void* pointers, void* entries, int threads) {
    I *indptr = static_cast<I*>(pointers), *indices = static_cast<I*>(entries);
    const I *rank = static_cast<const I*>(s.rank), shift = s.shift;
    // Row u's candidates begin at starts[u]. `all` has their numbers, as its row pointers.
    const Scratch<I> ranked_starts(rank ? s.rows : 0), before(rank ? s.rows + 1 : 0);
    const I* starts = rank ? ranked_starts.data : A.indptr + shift;
    Pattern<I> all = A;
    all.n = s.rows, all.indptr = rank ? before.data : starts;
    if (rank) {
        for_chunks(EvenChunks{A.n, 1 << 17}, threads, [&](i64 begin, i64 end, int) {
            for (i64 i = begin; i < end; ++i)
                if (const i64 u = rank[i]; u < s.rows)
                    ranked_starts[u] = A.indptr[i], before[u + 1] = A.indptr[i + 1] - A.indptr[i];
        });
        for (i64 u = 0; u < s.rows; ++u) before[u + 1] += before[u];
    }
    const EntryChunks chunks{all, 1 << 16};
    const i64 batch = most<i64>(8 * threads, chunks.count() / 32);  // each starts its threads anew
    const auto first_entry = [&](i64 chunk) -> i64 { return all.indptr[chunks.begin(chunk)]; };
    i64 room = 0;
    for (i64 first = 0; first < chunks.count(); first += batch)
        room = most(room, first_entry(first + batch) - first_entry(first));
    const Scratch<I> staged(room);
    const Scratch<i64> places(batch + 1);
    indptr[0] = 0;
    for (i64 first = 0; first < chunks.count(); first += batch) {
        const i64 count = least(batch, chunks.count() - first), base = first_entry(first);
        parallel_for(count, threads, [&](i64 c, int) {
            I *const to = &staged[first_entry(first + c) - base], kept = 0;
            for (i64 u = chunks.begin(first + c), end = chunks.begin(first + c + 1); u < end; ++u) {
                const I *from = A.indices + starts[u], *stop = from + (all.indptr[u + 1] - all.indptr[u]);
                if (rank) {  // rows that follow each other are about equally long
                    const I* later = A.indices + starts[least(u + 16, end - 1)];
                    for (i64 p = 0; p < least<i64>(stop - from + 15, 128); p += 16) prefetch<1>(later + p);
                }
                indptr[u + 1] = kept += keep_lower(from, stop, rank, shift, I(u), to + kept);
            }
            places[c + 1] = kept;
        });
        for (i64 c = 0; c < count; ++c) places[c + 1] += places[c];
        parallel_for(count, threads, [&](i64 c, int) {
            const I place = places[c], kept = places[c + 1] - place;
            if (places[count] > s.room) return;
            if (kept) __builtin_memcpy(indices + place, &staged[first_entry(first + c) - base], kept * sizeof(I));
            for (i64 u = chunks.begin(first + c), end = chunks.begin(first + c + 1); u < end; ++u) indptr[u + 1] += place;
        });
        places[0] = places[count];
    }
    return places[0];
}

i64 select_entries(Csr matrix, Selection s, void* indptr, void* indices, int threads) {
    return with_pattern(matrix, [&](auto A) { return select_from(A, s, indptr, indices, threads); });
}
