// The gradient of the log-likelihood by Fisher's identity, and from it that of the smoothed means.
//
// With the r and N of inference/unimodal/adjoint.py, v = s - K' r+ and the smoothed mean
// x = m+ + P+ r+, the score is (Koopman and Shephard 1992)
//
//     by_u = r        by_Q = (r r' - N) / 2                        by_F = r x' - N F P+
//     by_d = v        by_R = (v v' - S^-1 - K' N+ K) / 2           by_H = v x' - K' (I - N+ P+)
//
// Tilt the posterior by exp(eps f(x)): the derivative of its log-normaliser in eps is E f(x). So
// the gradient of E f(x) is the derivative of the score in eps, which a dot marks below. A loss on
// the means has f = sum g' x, which moves only the vectors, and so costs no product of matrices.
#pragma once

#include "gradient/adjoint.hpp"

namespace ssm::gradient {

// The terms in r, v and x, for the log-likelihood with the weight w, and for the means.
template <class V> class ScoreVectors {
    const Slots<V>& slots;
    const Filter<V>& filter;
    const Problem& p = slots.p;
    const Index n = p.n, m = p.m, columns = slots.columns;
    const bool tilted = p.smooth && p.by_means;
    const Index frames = tilted ? Index(filter.gain_index.size()) : 0;
    Tape<V> m_dot{frames, n, columns}, s_dot{frames, m, columns}; // after each frame's update
    Matrix<V> r{n, columns}, r_after{n, columns}, x{n, columns}, v{m, columns}, g{n, columns};
    Matrix<V> r_dot{n, columns}, r_dot_after{n, columns}, x_dot{n, columns}, v_dot{m, columns};
    Matrix<V> scaled{std::max(n, m), columns};

    // Add the terms of one map, whose z is r or v.
    void collect(Totals<V>& totals, const View<V>& z, const View<V>& z_dot, const View<V>& w) {
        const View<V> by = scaled.block(0, 0, z.rows, columns);
        scale_columns(by, z, w);
        if (tilted) add(by, z_dot);
        if (totals.offset.wanted) add<V>(totals.offset, by);
        if (totals.matrix.wanted) multiply_add<V>(totals.matrix, totals.matrix, by, x.t());
        if (totals.matrix.wanted && tilted)
            multiply_add<V>(totals.matrix, totals.matrix, z, x_dot.t());
        if (!totals.noise.wanted) return;
        if (tilted) add(by, z_dot);
        multiply_add<V>(totals.noise, totals.noise, by, z.t(), 0.5);
    }

public:
    ScoreVectors(const Slots<V>& all, const Filter<V>& forward) : slots(all), filter(forward) {}

    // After the filter's frame t: the tilt moves a filtered mean by P+ g.
    void forward(Index t) {
        if (!tilted) return;
        const Gain<V> gain = filter.gain(t);
        if (t == 0) clear<V>(r_dot);
        else multiply<V>(r_dot, filter.F, x_dot);
        clear<V>(v_dot), multiply_add<V>(v_dot, v_dot, filter.H, r_dot, -1);
        multiply<V>(s_dot[t], gain.precision, v_dot);
        multiply_add<V>(m_dot[t], r_dot, gain.Kt.t(), v_dot);
        slots.read(g, p.by_means, t);
        multiply_add<V>(x_dot, m_dot[t], gain.filtered, g);
    }

    void start() { clear<V>(r), clear<V>(r_dot); }

    // Back to frame t, through the step that leaves it.
    void through_step(Index t, const View<V>& w, Totals<V>& totals) {
        const View<V> P = filter.gain(t).filtered;
        multiply<V>(r_after, filter.F.t(), r);
        multiply_add<V>(x, filter.filtered[t], P, r_after);
        if (tilted) {
            slots.read(g, p.by_means, t);
            multiply_add<V>(r_dot_after, g, filter.F.t(), r_dot);
            multiply_add<V>(x_dot, m_dot[t], P, r_dot_after);
        }
        at_prediction(w, totals);
    }

    void at_prediction(const View<V>& w, Totals<V>& totals) { collect(totals, r, r_dot, w); }

    void through_update(Index t, const View<V>& w, Totals<V>& totals) {
        const View<V> Kt = filter.gain(t).Kt;
        multiply_add<V>(v, filter.s[t], Kt, r_after, -1);
        multiply_add<V>(r, r_after, filter.H.t(), v);
        if (tilted) {
            multiply_add<V>(v_dot, s_dot[t], Kt, r_dot_after, -1);
            multiply_add<V>(r_dot, r_dot_after, filter.H.t(), v_dot);
        }
        collect(totals, v, v_dot, w);
    }
};

// The terms in N. They do not depend on the data, so they settle as the filter's covariances do.
template <class V> class ScoreMatrices {
    const Filter<V>& filter;
    Matrix<V> by_F, by_H;
    Convergence<V> convergence;

public:
    CovarianceAdjoint<V> B; // -N / 2

    ScoreMatrices(const Filter<V>& forward, Index n, Index m)
        : filter(forward), by_F(n, n), by_H(m, n), convergence(n), B(n, m) {}

    void start() { clear<V>(B.before); }

    // `repeats` says that the gain and F are those of the frame after.
    void through_step(Index t, bool repeats, V w, Totals<V>& totals) {
        if (!repeats) convergence.restart();
        if (!convergence.settled) {
            B.through_step(filter.F);
            if (totals.matrix.wanted) multiply<V>(by_F, B.BF, filter.gain(t).filtered);
        }
        if (totals.matrix.wanted) add<V>(totals.matrix, by_F, w + w);
        at_prediction(w, totals);
    }

    void at_prediction(V w, Totals<V>& totals) const {
        if (totals.noise.wanted) add<V>(totals.noise, B.before, w);
    }

    void through_update(Index t, V w, Totals<V>& totals) {
        if (!convergence.settled) {
            const Gain<V> gain = filter.gain(t);
            clear<V>(B.by_S), add<V>(B.by_S, gain.precision, -0.5);
            B.through_update(gain.Kt, filter.H, {});
            if (totals.matrix.wanted) multiply_add<V>(by_H, gain.Kt, B.Tt, gain.filtered, 2);
            const View<V> N = B.before;
            convergence.watch(N,
                              [&](Index i, Index j) { return narrow(N(i, i)) * narrow(N(j, j)); });
        }
        if (totals.matrix.wanted) add<V>(totals.matrix, by_H, -w);
        if (totals.noise.wanted) add<V>(totals.noise, B.by_S, w);
    }
};

} // namespace ssm::gradient
