// An MLP with one hidden layer, and the extended Kalman update through it: the twin of
// inference/nonlinear/network.py.
#pragma once

#include "gaussian.hpp"
#include "kernel.hpp"

namespace ssm {

// out = second [g(first [x - centre; 1]); 1], where g(a) = 1.72 tanh(2a/3), or a if `linear`.
template <class V> struct Network {
    const Index n, J, m;
    const bool linear;
    Matrix<V> centre{n}, input{n + 1}, hidden{J + 1}, slope{J}, inner{J, n}, output{m}, H{m, n};

    Network(const Call& call, Index outputs)
        : n(call.array<const double>("centre").shape[0]), J(Index(call.number("hidden"))),
          m(outputs), linear(call.number("linear") != 0) {
        const auto values = call.array<const double>("centre");
        for (Index i = 0; i < n; ++i) centre[i] = splat<V>(values(i));
        input[n] = hidden[J] = splat<V>(1);
    }

    // Set `output`, and its Jacobian H. The layers are (J, n + 1) and (m, J + 1).
    void evaluate(const View<V>& first, const View<V>& second, const View<V>& x) {
        for (Index i = 0; i < n; ++i) input[i] = x[i] - centre[i];
        multiply(hidden.block(0, 0, J, 1), first, input);
        for (Index h = 0; h < J; ++h) {
            slope[h] = splat<V>(1);
            if (!linear) {
                const V tanh = 1.0 - 2.0 / (exp<V>(hidden[h] * (4.0 / 3)) + 1.0);
                hidden[h] = 1.72 * tanh;
                slope[h] = (1.72 * 2 / 3) * (1.0 - tanh * tanh);
            }
            for (Index i = 0; i < n; ++i) inner(h, i) = slope[h] * first(h, i);
        }
        multiply(output, second, hidden);
        multiply(H, second.block(0, 0, m, J), inner);
    }

    // g'' of a hidden unit, after `evaluate`.
    V curvature(Index h) const { return linear ? V{} : (-4 / (3 * 1.72)) * hidden[h] * slope[h]; }
};

// y = H x + N(0, diag(variances)), solved at the size of the state.
//
// With P = S S' and x = mean + S w, the update is a ridge regression of the whitened innovation on
// B = R^-1/2 H S. That holds for a singular P too.
template <class V> class DiagonalUpdate {
    const Index n, m;
    Matrix<V> scale{m}, log_variance{m}, S{n, n}, B{m, n}, identity{n, n}, L{n, n}, U{n, n}, w{n};

public:
    V singular{}; // non-zero where the last prior was

    DiagonalUpdate(Index states, Index channels) : n(states), m(channels) {
        for (Index i = 0; i < n; ++i) identity(i, i) = splat<V>(1);
    }

    void set_noise(const View<V>& variances) {
        for (Index k = 0; k < m; ++k) {
            scale[k] = 1.0 / sqrt(variances[k]);
            log_variance[k] = log(variances[k]) + log_two_pi;
        }
    }

    // Returns the log-density of y, whose NaN channels are missing. Spoils H and `predicted`.
    V update(Gaussian<V>& posterior, const Gaussian<V>& prior, const View<V>& y,
             const View<V>& predicted, const View<V>& H) {
        V squares{};
        const View<V>& e = predicted;
        for (Index k = 0; k < m; ++k) {
            const V weight = y[k] == y[k] ? scale[k] : V{};
            e[k] = y[k] == y[k] ? (y[k] - e[k]) * weight : V{};
            squares += y[k] == y[k] ? log_variance[k] : V{};
            for (Index i = 0; i < n; ++i) H(k, i) *= weight;
        }
        copy(S, prior.cov);
        singular = cholesky(S, least_pivot<V>);
        for (Index i = 0; i < n; ++i) {
            S(i, i) = S(i, i) > 0.0 ? 1.0 / S(i, i) : V{};
            for (Index j = i + 1; j < n; ++j) S(i, j) = V{};
        }
        multiply(B, H, S);
        tiles::product<V>(L, identity, 1, B.t(), B, true);
        cholesky(L, least_pivot<V>);
        solve_lower(U, L, S.t());
        symmetric_add(posterior.cov, View<V>{}, U.t(), U);

        multiply(w, B.t(), e);
        solve_lower(w, L, w);
        solve_upper(w, L, w);
        multiply_add(posterior.mean, prior.mean, S, w);
        // What the regression leaves is a sum of squares, free of cancellation.
        multiply_add(e, e, B, w, -1);
        for (Index k = 0; k < m; ++k) squares += e[k] * e[k];
        for (Index i = 0; i < n; ++i) squares += w[i] * w[i];
        return -0.5 * squares - half_log_det(L);
    }
};

// A bank of networks, of which each lane has chosen one.
template <class V> struct NetworkBank : Network<V> {
    Array<const double> firsts, seconds;
    Gathered<V> first{this->J, this->n + 1}, second{this->m, this->J + 1};

    NetworkBank(const Call& call, Index outputs)
        : Network<V>(call, outputs), firsts(call.array<const double>("first")),
          seconds(call.array<const double>("second")) {}

    // Evaluate network which(l) in lane l.
    template <class F> void evaluate_chosen(F which, const View<V>& x) {
        first.gather([&](int l) { return firsts.at(which(l)); });
        second.gather([&](int l) { return seconds.at(which(l)); });
        this->evaluate(first, second, x);
    }
};

} // namespace ssm
