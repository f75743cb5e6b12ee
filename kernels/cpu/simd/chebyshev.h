// Steps of Chebyshev's recurrence p <- a A v + b v - p, in which v and p change roles at each step.
//
// Unlike Lanczos, it has no factor that depends on a sum over all rows. So one part of the rows may
// run several steps ahead of another, while its share of A and of both blocks is in cache. The
// caller lists the tasks in such an order: see native/wavefront.py. Each task writes its own sums,
// so neither that order nor the threads change the result.

// A lattice's rows are so short that the count of instructions sets the time. So such a row has no
// loop, and the inner products are added in the block's own precision over a few rows.
constexpr int rows_in_a_sum = 8;

template <int W, Entries entries, class T, class I>
void chebyshev_rows(Pattern<I> A, const T* data, const T* v, T* p, i64 k, T a, T b, i64 begin, i64 end, double* sums) {
    constexpr int L = least(W, lanes<T>), R = W / L;
    using V = typename Accumulator<T, L>::type;
    double totals[2 * W] = {};
    for (i64 i = begin; i < end;) {
        V dots[2 * R] = {};
        for (const i64 last = least(i + rows_in_a_sum, end); i < last; ++i) {
            V s[entries == Entries::complex ? 2 * R : R] = {};  // as in product.h
            const auto add = [&](i64 q) MUB_LAMBDA {
                MUB_UNROLL for (int r = 0; r < R; ++r) {
                    const V x = load<V>(v + A.indices[q] * k + r * L);
                    if constexpr (entries == Entries::ones) s[r] += x;
                    else if constexpr (entries == Entries::real) s[r] += data[q] * x;
                    else s[r] += data[2 * q] * x, s[R + r] += data[2 * q + 1] * x;
                }
            };
            switch (const i64 stop = A.indptr[i + 1]; stop - A.indptr[i]) {
                case 7: add(stop - 7); [[fallthrough]];
                case 6: add(stop - 6); [[fallthrough]];
                case 5: add(stop - 5); [[fallthrough]];
                case 4: add(stop - 4); [[fallthrough]];
                case 3: add(stop - 3), add(stop - 2), add(stop - 1); break;
                default:
                    sum_in_blocks(s, A.indptr[i], stop, [&](i64 q, i64 until) MUB_LAMBDA {
                        for (; q < until; ++q) add(q);
                    });
            }
            MUB_UNROLL for (int r = 0; r < R; ++r) {
                if constexpr (entries == Entries::complex && L > 1) s[r] += times_i<L>(s[R + r]);
                const V x = load<V>(v + i * k + r * L), y = a * s[r] + (b * x - load<V>(p + i * k + r * L));
                store(p + i * k + r * L, y);
                dots[r] += x * y, dots[R + r] += y * y;
            }
        }
        T parts[2 * W];
        __builtin_memcpy(parts, dots, sizeof parts);
        for (int j = 0; j < 2 * W; ++j) totals[j] += parts[j];
    }
    for (int j = 0; j < W; ++j) sums[j] = totals[j], sums[k + j] = totals[W + j];
}

// A task is a step and a chunk of `rows` rows. Job j does the tasks from starts[j] to starts[j + 1] in
// order, and depends on no other job. `sums` receives v . p and p . p, as (steps, chunks, 2, columns).
void chebyshev(Csr matrix, Block V, Block P, double a, double b, const i64* tasks, const i64* starts, i64 jobs, i64 rows,
               double* sums, int threads) {
    const i64 k = V.columns, chunks = (V.rows + rows - 1) / rows;
    const bool complex = matrix.scalar == Scalar::complex64 || matrix.scalar == Scalar::complex128;
    const auto do_task = [&](i64 step, i64 chunk) {
        with_pattern(matrix, [&](auto A) {
            with_scalar(V, [&](auto zero) {
                using T = decltype(zero);
                using I = decltype(+*A.indices);
                T *v = static_cast<T*>((step % 2 ? P : V).data), *p = static_cast<T*>((step % 2 ? V : P).data);
                for_panels(k, [&](auto width, i64 j) {
                    constexpr int W = width.value;
                    const auto run = !matrix.data ? chebyshev_rows<W, Entries::ones, T, I>
                                     : complex    ? chebyshev_rows<W, Entries::complex, T, I>
                                                  : chebyshev_rows<W, Entries::real, T, I>;
                    run(A, static_cast<const T*>(matrix.data), v + j, p + j, k, a, b, chunk * rows,
                        least((chunk + 1) * rows, A.n), sums + 2 * k * (step * chunks + chunk) + j);
                });
            });
        });
    };
    parallel_for(jobs, threads, [&](i64 job, int) {
        for (i64 t = starts[job]; t < starts[job + 1]; ++t) do_task(tasks[2 * t], tasks[2 * t + 1]);
    });
}
