// From the gradients by one frame's H and d to those by the network that they linearise.
#pragma once

#include "gradient/batch.hpp"
#include "network.hpp"

namespace ssm::gradient {

// With the hidden units' sums z, h = second [g(z); 1], H = second diag(g'(z)) first and d = h - H
// x.
template <class V> class Linearisation {
    using Plain = decltype(narrow(V{}));

    const Slots<V>& slots;
    const Problem& p = slots.p;
    NetworkBank<Plain> h{p.call, p.m};
    const Index n = p.n, m = p.m, J = h.J;
    // (B, K, ...) and zeroed. The caller wants both or neither.
    const Array<double> d_first = p.call.optional<double>("d_first"),
                        d_second = p.call.optional<double>("d_second");
    Matrix<Plain> x{n}, by_h{m}, by_H{m, n}, by_inner{J, n}, by_sums{J}, by_slopes{J}, by_x{n};
    Matrix<Plain> by_first{J, n + 1}, by_second{m, J + 1};

    Index which(int l, Index t) const {
        return p.which(slots.sequence[l], std::max<Index>(0, std::min(t, slots.length[l] - 1)));
    }

    // Each lane sums over a run of frames that have the same network.
    void hand_over(Matrix<Plain>& sums, const Array<double>& out, int l, Index t) const {
        double* target = out.at(slots.sequence[l], which(l, t));
        for (Index e = 0; e < sums.size(); ++e)
            target[e] += get(sums.data[e], l), set(sums.data[e], l, 0);
    }

public:
    explicit Linearisation(const Slots<V>& all) : slots(all) {}

    // Set H at frame t's predicted mean, and add h to `expected` unless that is null.
    void evaluate(Index t, const View<V>& mean, const View<V>& H, const View<V>& expected) {
        for (Index i = 0; i < n; ++i) x[i] = narrow(mean[i]);
        h.evaluate_chosen([&](int l) { return which(l, t); }, x);
        for (Index e = 0; e < m * n; ++e) H.data[e] = h.H.data[e];
        for (Index k = 0; k < expected.rows; ++k) expected[k] += h.output[k];
    }

    // After `evaluate`. Adds to `a` the gradient by the point of linearisation.
    void pull_back(Index t, const View<V>& by_matrix, const View<V>& by_offset, const View<V>& a) {
        for (Index k = 0; k < m; ++k) {
            by_h[k] = narrow(by_offset[k]);
            for (Index i = 0; i < n; ++i)
                by_H(k, i) = narrow(by_matrix(k, i) - by_offset[k] * x[i]);
        }
        const View<Plain> first = h.first.block(0, 0, J, n), second = h.second.block(0, 0, m, J);
        multiply<Plain>(by_inner, second.t(), by_H);
        multiply<Plain>(by_sums, second.t(), by_h);
        for (Index j = 0; j < J; ++j) {
            Plain by_slope{};
            for (Index i = 0; i < n; ++i) by_slope += by_inner(j, i) * first(j, i);
            by_slopes[j] = by_slope * h.curvature(j);
            by_sums[j] = by_sums[j] * h.slope[j] + by_slopes[j];
            for (Index i = 0; i < n; ++i) by_first(j, i) += by_inner(j, i) * h.slope[j];
        }
        multiply<Plain>(by_x, first.t(), by_slopes);
        for (Index i = 0; i < n; ++i) a[i] += by_x[i];
        if (!d_first) return;

        const View<Plain> by_weights = by_second.block(0, 0, m, J);
        multiply_add<Plain>(by_first, by_first, by_sums, h.input.t());
        multiply_add<Plain>(by_second, by_second, by_h, h.hidden.t());
        multiply_add<Plain>(by_weights, by_weights, by_H, h.inner.t());
        for (int l = 0; l < lanes<V>; ++l)
            if (t < slots.length[l] && (t == 0 || which(l, t - 1) != which(l, t)))
                hand_over(by_first, d_first, l, t), hand_over(by_second, d_second, l, t);
    }
};

} // namespace ssm::gradient
