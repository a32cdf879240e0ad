// The arrays of a hidden Markov model's kernels.
#pragma once

#include "kernel.hpp"

namespace ssm::markov {

struct Problem {
    Array<const double> emissions, transition, initial, final;
    Array<const Index> lengths;
    Index batch, K;

    explicit Problem(const Call& call)
        : emissions(call.array<const double>("log_emissions")),
          transition(call.array<const double>("transition")),
          initial(call.array<const double>("initial")), final(call.array<const double>("final")),
          lengths(call.array<const Index>("lengths")), batch(emissions.shape[0]),
          K(emissions.shape[2]) {}
};

// With g, G and C the gradients by the log-likelihood, the probabilities and the counts, the loss
// is g log Z + E[f] for the score f = sum_t G[t, s[t]] + C[s[t-1], s[t]] of a path s. Its gradient
// by the log-weight of a state or of a transition is
//
//     P(the path uses it) (g + E[f | the path uses it] - E[f])
//
// So both passes also carry an expected score: of the past, and of the future (Li and Eisner 2009).
// Taking a constant off each frame's G changes nothing, and keeps those sums small.
struct Gradients {
    Array<const double> log_likelihood, probs, counts; // any may be absent
    Array<double> emissions, log_transition;           // the second is optional, and is added to

    explicit Gradients(const Call& call)
        : log_likelihood(call.optional<const double>("by_log_likelihood")),
          probs(call.optional<const double>("by_probs")),
          counts(call.optional<const double>("by_counts")),
          emissions(call.array<double>("by_log_emissions")),
          log_transition(call.optional<double>("by_log_transition")) {}
};

// Subtract the largest value from all, and return it.
inline double level(double* values, Index K, Index b, Index t) {
    const double top = *std::max_element(values, values + K);
    if (!std::isfinite(top)) throw Breakdown{b, t};
    for (Index k = 0; k < K; ++k) values[k] -= top;
    return top;
}

} // namespace ssm::markov
