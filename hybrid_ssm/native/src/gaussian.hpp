// One step of Gaussian algebra in every lane: the twin of inference/gaussian.py.
//
// Each step has a covariance half and a mean half, because the first does not depend on the data
// and can often be skipped.
#pragma once

#include "matrix.hpp"

namespace ssm {

// The least share of a diagonal element that a pivot may keep. For doubles, less is rounding error.
// Floats give up much sooner, and the caller then repeats the work in doubles.
template <class V>
constexpr Scalar<V> least_pivot = Scalar<V>(sizeof(Scalar<V>) == 8 ? 2e-15 : 1e-3);

template <class V> struct Gaussian {
    Matrix<V> mean, cov;
    explicit Gaussian(Index n) : mean(n), cov(n, n) {}
};

// x' = F x + u + N(0, Q)
template <class V> struct Prediction : Gaussian<V> {
    Matrix<V> FP; // Cov(x', x)
    explicit Prediction(Index n) : Gaussian<V>(n), FP(n, n) {}

    void predict_mean(const View<V>& x, const View<V>& F, const View<V>& u) {
        multiply_add(this->mean, u, F, x);
    }
    void predict_cov(const View<V>& P, const View<V>& F, const View<V>& Q) {
        multiply(FP, F, P);
        symmetric_add(this->cov, Q, FP, F.t());
    }
};

// y = H x + d + N(0, R)
template <class V> struct Update {
    Matrix<V> L, W; // L L' = H P H' + R, and W = L^-1 H P
    V log_scale{};  // log det L
    Update(Index n, Index m) : L(m, m), W(m, n) {}

    // Write the posterior covariance. Returns non-zero in the lanes where that failed.
    V update_cov(const View<V>& posterior, const View<V>& P, const View<V>& H, const View<V>& R) {
        multiply(W, H, P);
        tiles::product<V>(L, R, 1, W, H.t(), true);
        const V failed = cholesky(L, least_pivot<V>);
        solve_lower(W, L, W);
        symmetric_add(posterior, P, W.t(), W, -1);
        log_scale = half_log_det(L);
        return failed;
    }

    // Write the posterior mean. The innovation e is whitened in place.
    void correct(const View<V>& posterior, const View<V>& x, const View<V>& e) const {
        solve_lower(e, L, e);
        multiply_add(posterior, x, W.t(), e);
    }

    // Of a whitened innovation. `observed` counts the channels that are present.
    template <class E> E log_density(const View<E>& e, V observed) const {
        E squares = observed * Scalar<V>(log_two_pi) - E{};
        for (Index i = 0; i < e.rows; ++i) squares += e[i] * e[i];
        return Scalar<V>(-0.5) * squares - log_scale;
    }

    V update_mean(const View<V>& posterior, const View<V>& x, const View<V>& e, V observed) const {
        correct(posterior, x, e);
        return log_density(e, observed);
    }
};

// y = H x + N(0, diag(variances)), solved at the size of the state.
//
// With P = S S' and x = mean + S w, the update is a ridge regression of the whitened innovation on
// B = R^-1/2 H S. That holds for a singular P too.
template <class V> class DiagonalUpdate {
    const Index n, m;
    Matrix<V> noise{m}, scale{m}, log_variance{m}, weighted{m, n}, S{n, n}, B{m, n};
    Matrix<V> identity{n, n}, L{n, n}, U{n, n}, w{n};

public:
    V singular{}; // non-zero where the last prior was

    DiagonalUpdate(Index states, Index channels) : n(states), m(channels) {
        for (Index i = 0; i < n; ++i) identity(i, i) = splat<V>(1);
    }

    // Returns the log-density of y, whose NaN channels are missing. `e` holds H x + d, and is
    // spoilt.
    V update(const View<V>& mean, const View<V>& cov, const View<V>& x, const View<V>& P,
             const View<V>& y, const View<V>& e, const View<V>& H, const View<V>& variances) {
        V squares{}, changes{};
        for (Index k = 0; k < m; ++k) changes += abs(variances[k] - noise[k]);
        for (Index k = 0, fresh = sum(changes) != 0; fresh && k < m; ++k) {
            scale[k] = 1.0 / sqrt(noise[k] = variances[k]);
            log_variance[k] = log(noise[k]) + log_two_pi;
        }
        for (Index k = 0; k < m; ++k) {
            const V weight = y[k] == y[k] ? scale[k] : V{};
            e[k] = y[k] == y[k] ? (y[k] - e[k]) * weight : V{};
            squares += y[k] == y[k] ? log_variance[k] : V{};
            for (Index i = 0; i < n; ++i) weighted(k, i) = H(k, i) * weight;
        }
        copy(S, P);
        singular = cholesky(S, least_pivot<V>);
        for (Index i = 0; i < n; ++i) {
            S(i, i) = S(i, i) > 0.0 ? 1.0 / S(i, i) : V{};
            for (Index j = i + 1; j < n; ++j) S(i, j) = V{};
        }
        multiply(B, weighted, S);
        tiles::product<V>(L, identity, 1, B.t(), B, true);
        cholesky(L, least_pivot<V>);
        solve_lower(U, L, S.t());
        symmetric_add(cov, View<V>{}, U.t(), U);

        multiply(w, B.t(), e);
        solve_lower(w, L, w);
        solve_upper(w, L, w);
        multiply_add(mean, x, S, w);
        // What the regression leaves is a sum of squares, free of cancellation.
        multiply_add(e, e, B, w, -1);
        for (Index k = 0; k < m; ++k) squares += e[k] * e[k];
        for (Index i = 0; i < n; ++i) squares += w[i] * w[i];
        return -0.5 * squares - half_log_det(L);
    }
};

// Missing channels. Each gets a zero row in H, unit noise of its own and no innovation, which is
// the same as deleting it.
template <class V> struct Channels {
    Matrix<V> present, H, R;
    V observed{};
    bool complete = true;
    Channels(Index n, Index m) : present(m), H(m, n), R(m, m) {}

    // Note which channels of y are not NaN. True if that differs from the last frame.
    bool observe(const View<V>& y) {
        V changes{}, count{};
        for (Index i = 0; i < y.rows; ++i) {
            const V flag = y[i] == y[i] ? splat<V>(1) : V{};
            changes += abs(flag - present[i]);
            count += present[i] = flag;
        }
        observed = count;
        complete = sum(count) == y.rows * lanes<V>;
        return sum(changes) > 0;
    }

    // H, and the lower triangle of R, for the channels that are present.
    std::pair<View<V>, View<V>> masked(const View<V>& full_H, const View<V>& full_R) {
        if (complete) return {full_H, full_R};
        for (Index i = 0; i < H.rows; ++i) {
            for (Index j = 0; j < H.cols; ++j) H(i, j) = full_H(i, j) * present[i];
            for (Index j = 0; j <= i; ++j) R(i, j) = full_R(i, j) * present[i] * present[j];
            R(i, i) += Scalar<V>(1) - present[i];
        }
        return {H, R};
    }

    V update_cov(Update<V>& update, const View<V>& posterior, const View<V>& P,
                 const View<V>& full_H, const View<V>& full_R) {
        const auto [seen_H, seen_R] = masked(full_H, full_R);
        return update.update_cov(posterior, P, seen_H, seen_R);
    }

    // Turn the predicted observation into the innovation.
    static void innovate(const View<V>& predicted, const View<V>& y) {
        const View<V> e = predicted, seen = y;
        for (Index j = 0; j < seen.cols; ++j)
            for (Index i = 0; i < seen.rows; ++i)
                e(i, j) = seen(i, j) == seen(i, j) ? seen(i, j) - e(i, j) : V{};
    }
};

// The step back of the Rauch-Tung-Striebel smoother: x given x' is N(m + G (x' - m'), C).
template <class V> struct Reversal {
    Matrix<V> Gt, C;     // the transpose of the gain G
    Matrix<V> variances; // of x, filtered
    explicit Reversal(Index n) : Gt(n, n), C(n, n), variances(n) {}

    // From the filtered covariance P and its prediction. Returns non-zero in the lanes where the
    // prediction is singular. Rounding errors grow by its condition number.
    V reverse(const View<V>& P, const Prediction<V>& next, const View<V>& scratch) {
        copy<V>(variances, P.diagonal());
        copy(scratch, next.cov);
        const V singular = cholesky(scratch, least_pivot<V>);
        solve_lower(Gt, scratch, next.FP);
        symmetric_add(C, P, Gt.t(), Gt, -1);
        solve_upper(Gt, scratch, Gt);
        return singular;
    }

    // `surprise` is the smoothed mean of x' less its predicted mean.
    void smooth_mean(const View<V>& smoothed, const View<V>& x, const View<V>& surprise) const {
        multiply_add(smoothed, x, Gt.t(), surprise);
    }

    // Also writes Cov(x', x) to `cross`. `smoothed` may be `next` itself.
    void smooth_cov(const View<V>& smoothed, const View<V>& cross, const View<V>& next) const {
        multiply(cross, next, Gt);
        symmetric_add(smoothed, C, Gt.t(), cross);
    }
};

} // namespace ssm
