// The LPC cepstra of a set of resonances, and their Jacobian: the twin of nn/resonances.py.
#pragma once

#include "network.hpp"

namespace ssm {

// With the pole p = exp((-pi |b| + 2 pi j f) / rate), a resonance adds (2 / i) Re p^i to c[i]. The
// powers come by multiplying, so it costs one sine and one cosine however many cepstra there are.
struct Resonances {
    const Index cepstra; // 0 for a model without this map
    const double rate;

    explicit Resonances(const Call& call)
        : cepstra(Index(call.number("cepstra"))), rate(call.number("rate")) {}

    // Add the cepstra at x to the first rows of `output`, and their Jacobian to those of H.
    template <class V> void add(const View<V>& output, const View<V>& H, const View<V>& x) const {
        const Index count = cepstra ? x.rows / 2 : 0;
        const double unit = two_pi / rate;
        for (Index k = 0; k < count; ++k) {
            const V angle = unit * x[k], b = x[count + k], radius = exp<V>(-0.5 * unit * abs(b));
            const V cosine = radius * generate<V>([&](int l) { return std::cos(get(angle, l)); });
            const V sine = radius * generate<V>([&](int l) { return std::sin(get(angle, l)); });
            const V signed_unit = b > 0.0 ? splat<V>(unit) : b < 0.0 ? splat<V>(-unit) : V{};
            V real = cosine, imaginary = sine;
            for (Index i = 0; i < cepstra; ++i) {
                output[i] += 2.0 / double(i + 1) * real;
                H(i, k) -= 2 * unit * imaginary;
                H(i, count + k) -= signed_unit * real;
                const V next = real * cosine - imaginary * sine;
                imaginary = real * sine + imaginary * cosine;
                real = next;
            }
        }
    }
};

} // namespace ssm
