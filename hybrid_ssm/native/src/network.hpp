// A hidden dynamic model's observation, for the kernels that learn and search it: an MLP with one
// hidden layer, and the LPC cepstra of resonances. The twin of nn/network.py and nn/resonances.py.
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
};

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
