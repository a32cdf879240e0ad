// The log-add observation in every lane, as an affine map of the speech: the twin of
// tasks/robust_asr/enhancement/log_add.py.
#pragma once

#include "gaussian.hpp"
#include "kernel.hpp"

namespace ssm {

// log(1 + exp(x)), by the series of 2 atanh(z).
template <class V> V softplus(V x) {
    const V small = exp<V>(-abs(x)), z = small / (small + 2);
    return max(x, V{}) + 2.0 * z * series<16, 1, 2, false>(z * z);
}

// y = H s + d + N(0, R)
template <class V> struct Linearised {
    Matrix<V> H, d, R;
    explicit Linearised(Index n) : H(n, n), d(n), R(n, n) {}
};

template <class V> class LogAdd {
    const Index n, bands;
    Gathered<V> C{n, bands}, inverse{bands, n}, phase{bands};
    Matrix<V> gap{n}, ratio{bands}, share{bands}, scaled{n, bands}, G{n, n}, GP{n, n}, zero{n, n};
    Matrix<V> speech_root{n, n}, roots{n, 2 * n}, steps{bands, 2 * n}, parts{bands, 4 * n};
    Matrix<V> fitted{n, 4 * n}, shift{n};

    // The noisy cepstra at a point. Leaves each band's log ratio of noise to speech in `ratio`.
    void evaluate(const View<V>& y, const View<V>& s, const View<V>& v) {
        for (Index i = 0; i < n; ++i) gap[i] = v[i] - s[i];
        multiply(ratio, inverse, gap);
        for (Index b = 0; b < bands; ++b) share[b] = softplus(ratio[b]);
        multiply_add(y, s, C, share);
    }

    // Factor P in `factor`, and write the plain lower root to `root`.
    static void take_root(const View<V>& root, const View<V>& factor, const View<V>& P) {
        copy(factor, P);
        cholesky(factor, least_pivot<V>);
        for (Index i = 0; i < P.rows; ++i) {
            for (Index j = 0; j < i; ++j) root(i, j) = factor(i, j);
            root(i, i) = factor(i, i) > 0 ? 1 / factor(i, i) : V{};
        }
    }

public:
    Gathered<V> noise_mean{n}, noise_cov{n, n};
    Matrix<V> phase_cov{n, n}; // at the point of the last `linearise`

    LogAdd(const Call& call, Index n) : n(n), bands(call.array<const double>("phase").shape[0]) {
        auto share_out = [&](Gathered<V>& target, const char* name) {
            target.gather([&](int) { return call.array<const double>(name).data; });
        };
        share_out(C, "from_bands"), share_out(inverse, "to_bands"), share_out(phase, "phase");
        share_out(noise_mean, "noise_mean"), share_out(noise_cov, "noise_cov");
        take_root(roots.block(0, n, n, n), speech_root, noise_cov);
    }

    // The first-order Taylor series at the speech s and the noise v.
    void linearise(Linearised<V>& out, const View<V>& s, const View<V>& v) {
        evaluate(out.d, s, v);
        for (Index b = 0; b < bands; ++b) {
            share[b] = exp<V>(ratio[b] - share[b]);
            for (Index i = 0; i < n; ++i) scaled(i, b) = C(i, b) * share[b];
        }
        multiply(G, scaled, inverse);
        for (Index b = 0; b < bands; ++b)
            for (Index i = 0; i < n; ++i) scaled(i, b) *= phase[b] * (1 - share[b]);
        symmetric_add(phase_cov, zero, scaled, C.t());
        multiply(GP, G, noise_cov);
        symmetric_add(out.R, phase_cov, GP, G.t());
        for (Index i = 0; i < n; ++i) {
            for (Index j = 0; j < n; ++j) out.H(i, j) = double(i == j) - G(i, j);
            gap[i] = noise_mean[i] - v[i] + s[i];
            out.d[i] -= s[i];
        }
        multiply_add(out.d, out.d, G, gap);
    }

    // The fit to the 4 n sigma points of the speech N(s, P) and the noise, plus `phase_cov`.
    void regress(Linearised<V>& out, const View<V>& s, const View<V>& P) {
        const double spread = 2.0 * double(n), reach = std::sqrt(spread);
        evaluate(out.d, s, noise_mean);
        take_root(roots.block(0, 0, n, n), speech_root, P);
        multiply(steps, inverse, roots);
        // Along each root, the odd part of the function is its slope and the even part its bend.
        for (Index b = 0; b < bands; ++b)
            for (Index j = 0; j < 2 * n; ++j) {
                const V step = steps(b, j) * (j < n ? -reach : reach);
                const V ahead = softplus<V>(ratio[b] + step), behind = softplus<V>(ratio[b] - step);
                parts(b, j) = (ahead - behind) * (0.5 / reach);
                parts(b, 2 * n + j) = ((ahead + behind) * 0.5 - share[b]) * (1 / reach);
            }
        multiply(fitted, C, parts);
        for (Index i = 0; i < n; ++i) {
            shift[i] = V{};
            for (Index j = 0; j < 2 * n; ++j) shift[i] += fitted(i, 2 * n + j) * (1 / reach);
            for (Index j = 0; j < n; ++j) fitted(i, j) += roots(i, j);
            out.d[i] += shift[i];
        }
        const View<V> unexplained = fitted.block(0, n, n, 3 * n);
        symmetric_add(out.R, phase_cov, unexplained, unexplained.t());
        symmetric_add(out.R, out.R, shift, shift.t(), -1);
        solve_upper(out.H.t(), speech_root, fitted.block(0, 0, n, n).t());
        multiply_add(out.d, out.d, out.H, s, -1);
    }
};

} // namespace ssm
