// An MLP with one hidden layer, for the learners of its weights: the twin of nn/network.py.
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

} // namespace ssm
