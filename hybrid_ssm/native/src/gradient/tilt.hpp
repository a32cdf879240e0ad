// The gradient of a loss on the smoother's covariances, as the derivative of the score in a tilt.
//
// See score.hpp. Here f = sum z' G z + z' Gamma z_before, with z = x - E x, where G and Gamma are
// the gradients by `covs` and `cross_covs`. That moves only the matrices. Their derivative X = dP
// goes forward with the filter, and B = -dN / 2 comes back in the `Adjoint`. B0 is -N / 2.
#pragma once

#include "gradient/score.hpp"

namespace ssm::gradient {

template <class V> class Tilt {
    const Slots<V>& slots;
    const Filter<V>& filter;
    const Problem& p = slots.p;
    const Index n = p.n, m = p.m, frames = Index(filter.gain_index.size());
    const Input& by = p.by_covs ? p.by_covs : p.by_variances;
    const bool for_F, for_H;
    Tape<V> updated{for_H ? frames : 1, n, n}, tilted{for_F ? frames : 1, n, n}; // X
    Tape<V> Kt_dot{frames, m, n}, E{frames, m, m};
    Gathered<V> G{n, p.by_covs ? n : 1}, Gamma{n, n};
    Matrix<V> X{n, n}, Z{m, n}, U{m, n}, first{n, n}, by_FP{n, n};

    // first = P+ G
    void weigh(Index t) {
        slots.read_once(G, by, t);
        if (p.by_covs) symmetrize<V>(G), multiply<V>(first, filter.gain(t).filtered, G);
        else scale_columns<V>(first, filter.gain(t).filtered, G.t());
    }

public:
    Tilt(const Slots<V>& all, const Filter<V>& forward, bool wants_F, bool wants_H)
        : slots(all), filter(forward), for_F(wants_F), for_H(wants_H) {}

    // After the filter's frame t. With Z = S^-1 H and L = I - K H,
    //
    //     X = F X F' + 2 sym(P Gamma P+ F')        dK = L X Z'        E = Z X Z' = -dS^-1
    //     X = L X L' + 2 P+ G P+
    void forward(Index t, bool fresh) {
        const Gain<V> gain = filter.gain(t);
        if (t == 0) {
            clear<V>(X);
        } else {
            multiply<V>(first, filter.F, tilted[for_F ? t - 1 : 0]);
            symmetric_add<V>(X, {}, first, filter.F.t());
            if (p.by_cross_covs) {
                slots.read_once(Gamma, p.by_cross_covs, t);
                multiply<V>(first, gain.predicted, Gamma);
                multiply_add<V>(X, X, first, filter.FP.t(), 2), symmetrize<V>(X);
            }
        }
        if (fresh) multiply<V>(Z, gain.precision, filter.H);
        multiply<V>(U, Z, X);
        symmetric_add<V>(E[t], {}, U, Z.t());
        multiply_add<V>(Kt_dot[t], U, E[t], filter.HP, -1);
        const View<V> after = updated[for_H ? t : 0], last = tilted[for_F ? t : 0];
        tiles::product<V>(after, X, -1, filter.HP.t(), U, true);
        symmetric_add<V>(after, after, Kt_dot[t].t(), filter.HP, -1);
        if (by) weigh(t), symmetric_add<V>(last, after, first, gain.filtered, 2);
        else copy(last, after);
    }

    // At the prediction of frame t + 1, since cross_covs = (I + 2 P B0) F P+.
    void at_prediction(Index t, const CovarianceAdjoint<V>& B0, Adjoint<V>& adjoint) {
        if (!p.by_cross_covs) return;
        slots.read_once(Gamma, p.by_cross_covs, t + 1);
        multiply<V>(first, filter.gain(t).filtered, Gamma.t());
        multiply_add<V>(adjoint.B.before, adjoint.B.before, B0.BF, first, 2);
        symmetrize<V>(adjoint.B.before);
        multiply<V>(first, filter.gain(std::min(t + 1, slots.length[0] - 1)).predicted, Gamma);
        multiply_add<V>(by_FP, Gamma, B0.before, first, 2);
    }

    // At frame t's filtered belief.     B+ += G + 4 sym(B0+ P+ G)        C = -B0+ dK
    void at_filtered(Index t, const CovarianceAdjoint<V>& B0, Adjoint<V>& adjoint, Total<V>& by_F) {
        const View<V> B = adjoint.B.after;
        if (for_F) multiply_add<V>(by_F, by_F, B0.BF, tilted[t], 2);
        if (p.by_cross_covs) {
            if (for_F) multiply_add<V>(by_F, by_F, by_FP, filter.gain(t).filtered);
            multiply_add<V>(B, B, filter.F.t(), by_FP);
        }
        if (by) {
            weigh(t), multiply_add<V>(B, B, B0.after, first, 4);
            add<V>(p.by_covs ? B : B.diagonal(), G);
        }
        symmetrize(B);
        multiply_add<V>(adjoint.Ct, adjoint.Ct, Kt_dot[t], B0.after, -1);
        add<V>(adjoint.B.by_S, E[t], 0.5);
    }

    // The rest of the product rule in the score's by_H = -K' - 2 T' P+.
    void at_update(Index t, const CovarianceAdjoint<V>& B0, Total<V>& by_H) const {
        if (!for_H) return;
        multiply_add<V>(by_H, by_H, B0.Tt, updated[t], -2);
        add<V>(by_H, Kt_dot[t], -1);
    }
};

} // namespace ssm::gradient
