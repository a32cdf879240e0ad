// The filter in reverse: from the loss's gradient by a belief to that by the belief before.
//
// The gradient by a mean is a, and that by a covariance is B. A + marks the filtered belief, and
// sym(A) is (A + A') / 2. Nothing is inverted but S, so a singular Q or P is no special case.
#pragma once

#include "gradient/filter.hpp"

namespace ssm::gradient {

// The recursion of B alone.
template <class V> class CovarianceAdjoint {
    Matrix<V> left;

public:
    Matrix<V> before, after, BF, Tt, by_S; // B, B+, B F, T', and the gradient by S or R

    CovarianceAdjoint(Index n, Index m)
        : left(m, n), before(n, n), after(n, n), BF(n, n), Tt(m, n), by_S(m, m) {}

    // B+ = F' B F, for the frame before.
    void through_step(const View<V>& F) {
        multiply<V>(BF, before, F);
        symmetric_add<V>(after, {}, F.t(), BF);
    }

    // B = (I - K H)' B+ (I - K H) + 2 sym((I - K H)' C H) + H' E H, where by_S holds E. With
    // T = B+ K - C, it is computed as
    //
    //     by_S = E + sym((T - C)' K)        B = B+ + sym(H' (by_S H - 2 T'))
    //
    // C is given as its transpose, or is null.
    void through_update(const View<V>& Kt, const View<V>& H, const View<V>& Ct) {
        multiply<V>(Tt, Kt, after);
        if (Ct.data) {
            add<V>(Tt, Ct, -1), copy<V>(left, Tt), add<V>(left, Ct, -1);
            multiply_add<V>(by_S, by_S, left, Kt.t());
            symmetrize<V>(by_S);
        } else {
            symmetric_add<V>(by_S, by_S, Tt, Kt.t());
        }
        multiply<V>(left, by_S, H);
        add<V>(left, Tt, -2);
        multiply_add<V>(before, after, H.t(), left);
        symmetrize<V>(before);
    }
};

// Carries back whatever depends on the filter alone: its beliefs, innovations and densities. The
// tilts of the smoother's covariances join it through `B`, `Ct` and `B.by_S`.
template <class V> class Adjoint {
    const Slots<V>& slots;
    const Filter<V>& filter;
    const Problem& p = slots.p;
    const Index n = p.n, m = p.m, columns = slots.columns;
    Matrix<V> given{n, columns}, by_e{m, columns}, by_d{m, columns};
    Matrix<V> weights{1, columns}, HP{m, n};
    Gathered<V> G{n, p.by_covs ? n : 1}, by_innovation_cov{m, m};

public:
    Matrix<V> a{n, columns}, after{n, columns}, Ct{m, n};
    CovarianceAdjoint<V> B{n, m};
    // Otherwise a stays zero.
    const bool has_means = (!p.smooth && p.by_means) || p.by_innovations ||
                           p.by_frame_log_likelihoods || p.recorded_f || p.recorded_h;

    Adjoint(const Slots<V>& all, const Filter<V>& forward) : slots(all), filter(forward) {}

    void start() { clear<V>(a), clear<V>(B.before); }

    // The gradients by a predicted mean and covariance are those by u and Q, or by m0 and P0.
    void at_prediction(Totals<V>& totals) const {
        if (totals.offset.wanted && has_means) add<V>(totals.offset, a);
        if (totals.noise.wanted) add<V>(totals.noise, B.before);
    }

    // Back to frame t's filtered belief.     by_F = a m+' + 2 B F P+
    void through_step(Index t, Total<V>& by_F) {
        B.through_step(filter.F);
        if (by_F.wanted) multiply_add<V>(by_F, by_F, B.BF, filter.gain(t).filtered, 2);
        if (by_F.wanted && has_means) multiply_add<V>(by_F, by_F, a, filter.filtered[t].t());
        if (has_means) multiply<V>(after, filter.F.t(), a);
        clear<V>(Ct), clear<V>(B.by_S);
        if (p.smooth) return;
        if (p.by_means) slots.read(given, p.by_means, t), add<V>(after, given);
        if (const Input& by = p.by_covs ? p.by_covs : p.by_variances; slots.has_once(by)) {
            slots.read_once(G, by, t);
            add<V>(p.by_covs ? B.after : B.after.diagonal(), G);
            symmetrize<V>(B.after);
        }
    }

    // Back to its predicted belief. The frame's log-density has the weight w, and `total` holds the
    // share of that which all frames have.
    //
    //     by_d = w s - K' a+        a = a+ + H' by_d        by_H = by_d m+' - 2 T' P+ - w K'
    //     C = a+ s' / 2             E = w (s s' - S^-1) / 2
    void through_update(Index t, const View<V>& total, Totals<V>& totals) {
        const Gain<V> gain = filter.gain(t);
        const View<V> s = filter.s[t], by_H = totals.matrix;
        if (has_means) {
            slots.read(weights, p.by_frame_log_likelihoods, t);
            V w{};
            for (Index c = 0; c < columns; ++c) w += weights(0, c) += total(0, c);
            scale_columns<V>(by_d, s, weights);
            multiply_add<V>(B.by_S, B.by_S, by_d, s.t(), 0.5);
            add<V>(B.by_S, gain.precision, -0.5 * w);
            multiply_add<V>(Ct, Ct, s, after.t(), 0.5);
            multiply_add<V>(by_d, by_d, gain.Kt, after, -1);
            if (totals.matrix.wanted) {
                multiply_add<V>(by_H, by_H, by_d, filter.filtered[t].t());
                add<V>(by_H, gain.Kt, -w);
            }
            if (p.by_innovations) {
                slots.read(by_e, p.by_innovations, t), add<V>(by_d, by_e, -1);
                if (totals.matrix.wanted)
                    multiply_add<V>(by_H, by_H, by_e, filter.predicted[t].t(), -1);
            }
            multiply_add<V>(a, after, filter.H.t(), by_d);
            if (totals.offset.wanted) add<V>(totals.offset, by_d);
        }
        if (p.by_innovation_covs) {
            slots.read_matrix(by_innovation_cov, p.by_innovation_covs, t);
            symmetrize<V>(by_innovation_cov), add<V>(B.by_S, by_innovation_cov);
            multiply<V>(HP, filter.H, gain.predicted);
            if (totals.matrix.wanted) multiply_add<V>(by_H, by_H, by_innovation_cov, HP, 2);
        }
        B.through_update(gain.Kt, filter.H, Ct);
        if (totals.matrix.wanted) multiply_add<V>(by_H, by_H, B.Tt, gain.filtered, -2);
        if (totals.noise.wanted) add<V>(totals.noise, B.by_S);
    }
};

} // namespace ssm::gradient
