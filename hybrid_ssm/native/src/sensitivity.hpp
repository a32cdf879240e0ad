// The derivatives of a hidden dynamic model's output in its parameters: the twin of
// tasks/hdm/jacobian.py.
//
// The parameters are each network's two layers, then each phone's phi and target. Every parameter
// feeds one node: a hidden unit, an output or an axis of the state. Its column of the Jacobian is
// therefore a number, its gain, times that node's column of C.
#pragma once

#include "network.hpp"

namespace ssm {

// target += factor * source, over `count` numbers.
inline void add_scaled(double* target, double factor, const double* source, Index count) {
    using V = Pack<double>;
    Index e = 0;
    for (; e + lanes<V> <= count; e += lanes<V>)
        store(target + e, load<V>(target + e) + factor * load<V>(source + e));
    for (; e < count; ++e) target[e] += factor * source[e];
}

struct Sensitivity {
    const Call& call;
    const Array<const double> y = call.array<const double>("y"), R = call.array<const double>("R"),
                              z0 = call.array<const double>("z0");
    const Array<const Index> phones = call.array<const Index>("phones"),
                             lengths = call.array<const Index>("lengths"),
                             network_of = call.array<const Index>("network_of");
    double* const parameters = call.array<double>("parameters").data;
    Network<double> network{call, y.shape[2]};
    const Resonances resonances{call};
    const Index n = network.n, J = network.J, m = network.m, nodes = J + m + n;
    const Index weights = J * (n + 1) + m * (J + 1); // in one network
    const Index dynamics = network_of.shape[0] * 2 * n, first_dynamic = R.shape[0] * weights;

    // Both run over the current network's weights, then over all the dynamics.
    std::vector<double> gain;
    std::vector<Index> node;
    Matrix<double> z{n}, C{m, nodes}, residual{m}; // C and the residual are whitened
    Index which = 0;                               // the current network

    explicit Sensitivity(const Call& arguments) : call(arguments), gain(weights + dynamics) {
        for (Index h = 0; h < J; ++h) node.insert(node.end(), n + 1, h);
        for (Index k = 0; k < m; ++k) node.insert(node.end(), J + 1, J + k);
        for (Index e = 0; e < dynamics; ++e) node.push_back(J + m + e % n);
    }

    // The phone's phi, which its target follows.
    double* phi(Index phone) const { return parameters + first_dynamic + 2 * n * phone; }

    void restart() {
        std::copy_n(z0.data, n, z.data);
        std::fill(gain.begin(), gain.end(), 0.0);
    }

    // Step the state. Its derivatives in earlier frames are `carried`, or dropped.
    void advance(Index phone, bool carried) {
        const double *decay = phi(phone), *target = decay + n;
        double* const moving = &gain[weights];
        for (Index e = 0; e < dynamics; e += n)
            for (Index i = 0; i < n; ++i) {
                // A gain that has died away saves work as a zero, and never becomes subnormal.
                const double kept = moving[e + i] * decay[i];
                moving[e + i] = carried && std::abs(kept) > 1e-18 ? kept : 0;
            }
        for (Index i = 0; i < n; ++i) {
            moving[2 * n * phone + i] += z[i] - target[i];
            moving[2 * n * phone + n + i] += 1 - decay[i];
            z[i] = target[i] + decay[i] * (z[i] - target[i]);
        }
    }

    // Linearise frame t of sequence b at z. A missing channel gets zeros.
    void observe(Index b, Index t) {
        which = network_of(phones(b, t));
        const View<double> first = view(parameters + which * weights, J, n + 1);
        const View<double> second = view(first.data + J * (n + 1), m, J + 1);
        network.evaluate(first, second, z);
        resonances.add<double>(network.output, network.H, z);
        double* next = gain.data();
        for (Index h = 0; h < J; ++h) next = std::copy_n(network.input.data, n + 1, next);
        for (Index k = 0; k < m; ++k) {
            next = std::copy_n(network.hidden.data, J + 1, next);
            const bool seen = !std::isnan(y(b, t, k));
            const double scale = seen ? 1 / std::sqrt(R(which, k)) : 0;
            residual[k] = seen ? scale * (y(b, t, k) - network.output[k]) : 0;
            for (Index h = 0; h < J; ++h) C(k, h) = scale * second(k, h) * network.slope[h];
            C(k, J + k) = scale;
            for (Index i = 0; i < n; ++i) C(k, J + m + i) = scale * network.H(k, i);
        }
    }
};

} // namespace ssm
