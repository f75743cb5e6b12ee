// The continued fractions of Jacobi matrices T at points z = x + iy above the real axis, as
// HostBackend.continued_fractions defines them. Each lane of a vector has one point, and several
// vectors run side by side to hide the division's latency. A pivot d has Im d >= y, so none is zero.

void continued_fractions(Block alpha, Block beta, const double* x, i64 points, double y, double* out, int threads) {
    constexpr int L = lanes<double>, R = 4, W = L * R;
    using V = Vector<double>;
    const i64 steps = alpha.rows, k = alpha.columns, groups = (points + W - 1) / W;
    const double *a = static_cast<const double*>(alpha.data), *b = static_cast<const double*>(beta.data);
    parallel_for(k * groups, threads, [=](i64 chunk, int) {
        const i64 column = chunk / groups, first = chunk % groups * W, count = least<i64>(points - first, W);
        V z[R] = {}, g[2][R] = {}, w[2][R] = {}, s[2][R] = {};  // real and imaginary parts
        __builtin_memcpy(z, x + first, count * sizeof(double));
        MUB_UNROLL for (int r = 0; r < R; ++r) w[0][r] += 1;
        for (i64 j = 0; j < steps; ++j) {
            const double centre = a[j * k + column], square = b[j * k + column] * b[j * k + column];
            MUB_UNROLL for (int r = 0; r < R; ++r) {
                const V d_re = z[r] - centre - s[0][r], d_im = y - s[1][r], inverse = 1 / (d_re * d_re + d_im * d_im);
                const V re = d_re * inverse, im = -d_im * inverse;  // 1 / d
                const V u_re = w[0][r] * re - w[1][r] * im, u_im = w[0][r] * im + w[1][r] * re;
                g[0][r] += u_re, g[1][r] += u_im;
                s[0][r] = square * re, s[1][r] = square * im;
                w[0][r] = u_re * s[0][r] - u_im * s[1][r], w[1][r] = u_re * s[1][r] + u_im * s[0][r];
            }
            // All that is still to be added is under |w| / y, and subnormal numbers would be slow.
            if (j % 32 == 31)
                for (auto& part : w)
                    for (V& v : part) v = v * v < 1e-300 ? V{} : v;
        }
        const auto write = [&](int which, const V (&parts)[2][R]) {
            double* to = out + 2 * ((which * k + column) * points + first);
            for (i64 i = 0; i < 2 * count; ++i) to[i] = parts[i % 2][i / 2 / L][i / 2 % L];
        };
        write(0, g), write(1, w), write(2, s);
    });
}
