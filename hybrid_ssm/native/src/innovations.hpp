// Innovations, and a chi-square gate for outliers: the twin of inference/innovations.py.
#pragma once

#include "gaussian.hpp"
#include "kernel.hpp"

namespace ssm {

// e = y - predicted, NaN in the missing channels, and its covariance S = H P H' + R.
template <class V> class Innovation {
    Matrix<V> HP, L, white;

public:
    Matrix<V> e, S;
    Innovation(Index n, Index m) : HP(m, n), L(m, m), white(m), e(m), S(m, m) {}

    void measure(const View<V>& y, const View<V>& predicted, const View<V>& P, const View<V>& H,
                 const View<V>& R) {
        for (Index i = 0; i < e.rows; ++i) e[i] = y[i] - predicted[i];
        multiply(HP, H, P);
        symmetric_add(S, R, HP, H.t());
    }

    // e' S^-1 e over the observed channels. Zero where S is singular, which the update reports.
    V distance() {
        for (Index i = 0; i < e.rows; ++i) {
            white[i] = e[i] == e[i] ? e[i] : V{};
            for (Index j = 0; j <= i; ++j)
                L(i, j) = e[i] + e[j] == e[i] + e[j] ? S(i, j) : splat<V>(i == j);
        }
        const V singular = cholesky(L, least_pivot<V>);
        solve_lower(white, L, white);
        V squares{};
        for (Index i = 0; i < e.rows; ++i) squares += white[i] * white[i];
        return singular > V{} ? V{} : squares;
    }
};

// What the caller asked for with `innovations=` and `gate=`. It tests false if neither.
struct Diagnostics {
    Array<const double> limits; // (m + 1), by the number of observed channels
    Array<double> innovations, innovation_covs, frame_log_likelihoods;
    Array<Index> rejected;

    explicit Diagnostics(const Call& call)
        : limits(call.optional<const double>("limits")),
          innovations(call.optional<double>("innovations")),
          innovation_covs(call.optional<double>("innovation_covs")),
          frame_log_likelihoods(call.optional<double>("frame_log_likelihoods")),
          rejected(call.optional<Index>("rejected")) {}

    explicit operator bool() const { return bool(rejected); }

    // One in the lanes whose observation lies outside the gate, and zero in the others.
    template <class V> V rejects(Innovation<V>& innovation) const {
        const View<V>& e = innovation.e;
        if (limits(e.rows) == infinity) return V{};
        V observed{};
        for (Index i = 0; i < e.rows; ++i) observed += e[i] == e[i] ? splat<V>(1) : V{};
        const V limit = generate<V>([&](int l) { return limits(Index(get(observed, l))); });
        return innovation.distance() > limit ? splat<V>(1) : V{};
    }

    // Write lane l as frame t of sequence b.
    template <class V>
    void write(Index b, Index t, const Innovation<V>& innovation, V outside, int l) const {
        rejected(b, t) = get(outside, l) != 0;
        if (!innovations) return;
        scatter<V>(innovations.at(b, t), innovation.e, l);
        scatter<V>(innovation_covs.at(b, t), innovation.S, l);
    }

    void write_log_density(Index b, Index t, double value) const {
        if (frame_log_likelihoods) frame_log_likelihoods(b, t) = value;
    }
};

// Make y missing in the lanes where `outside` is not zero.
template <class V> void discard(const View<V>& y, V outside) {
    const V nan = splat<V>(std::numeric_limits<double>::quiet_NaN());
    for (Index i = 0; i < y.rows; ++i) y[i] = outside == V{} ? y[i] : nan;
}

} // namespace ssm
