// Forward-backward in logarithms throughout, along the transitions that exist.
#pragma once

#include "graph.hpp"
#include "markov/problem.hpp"

namespace ssm::markov {

class Logarithmic {
    static constexpr double least = -700; // below it, a probability is zero

    const Problem& p;
    const Index K = p.K;
    Index b = 0, T = 0;
    Graph graph{K};
    std::vector<double> beta = std::vector<double>(K), ahead = beta, alphas, tops;
    // For the gradient: the expected scores of the past and of the future, given each state.
    std::vector<double> future = beta, future_ahead = beta, pasts, means;

    static double probability(double log_value) {
        return log_value < least ? 0 : std::exp(log_value);
    }

    // Step `beta` back from frame t, calling visit(i, j, P(i, j | all)) for each pair that matters.
    template <class F> void step_back(Index t, F visit) {
        for (Index k = 0; k < K; ++k) ahead[k] = beta[k] + p.emissions(b, t, k) - tops[t];
        graph.read(p.transition.at(b, t));
        auto departure = [&](Edge e) { return e.log_probability + ahead[e.state]; };
        for (Index i = 0; i < K; ++i) {
            const double alpha = alphas[(t - 1) * K + i];
            beta[i] = log_sum(graph.out_of[i], departure);
            if (alpha + beta[i] < least) continue;
            for (Edge e : graph.out_of[i]) visit(i, e.state, probability(alpha + departure(e)));
        }
    }

    void score_pasts(const Gradients& by) {
        pasts.assign(T * K, 0), means.assign(T, 0);
        for (Index t = 0; t < T && (by.probs || by.counts); ++t) {
            const double* alpha = &alphas[t * K];
            double* past = &pasts[t * K];
            if (t > 0) graph.read(p.transition.at(b, t));
            for (Index j = 0; j < K; ++j) {
                if (alpha[j] == -infinity) continue;
                if (by.probs) past[j] = by.probs(b, t, j);
                if (t == 0) continue;
                auto arrival = [&](Edge e) { return alpha[e.state - K] + e.log_probability; };
                double top = -infinity, mass = 0, total = 0;
                for (Edge e : graph.into[j]) top = max(top, arrival(e));
                for (Edge e : graph.into[j]) {
                    const double weight = arrival(e) == top ? 1 : probability(arrival(e) - top);
                    const double score = by.counts ? by.counts(b, e.state, j) : 0;
                    mass += weight, total += weight * (past[e.state - K] + score);
                }
                past[j] += total / mass;
            }
            means[t] = past[std::max_element(alpha, alpha + K) - alpha];
            for (Index k = 0; k < K; ++k) past[k] -= means[t];
        }
    }

public:
    double log_likelihood = 0;

    explicit Logarithmic(const Problem& problem) : p(problem) {}

    void filter(Index sequence) {
        b = sequence, T = p.lengths(b), log_likelihood = 0;
        alphas.resize(T * K), tops.resize(T);
        for (Index t = 0; t < T; ++t) {
            poll(t);
            double* alpha = &alphas[t * K];
            if (t > 0) graph.read(p.transition.at(b, t));
            auto arrival = [&](Edge e) { return alpha[e.state - K] + e.log_probability; };
            for (Index j = 0; j < K; ++j)
                alpha[j] = p.emissions(b, t, j) +
                           (t == 0 ? std::log(p.initial(b, j)) : log_sum(graph.into[j], arrival));
            log_likelihood += tops[t] = level(alpha, K, b, t);
        }
        for (Index k = 0; k < K; ++k) {
            beta[k] = std::log(p.final(b, k));
            ahead[k] = beta[k] + alphas[(T - 1) * K + k];
        }
        const double end = log_sum(ahead, [](double value) { return value; });
        if (end == -infinity) throw Breakdown{b, T - 1};
        log_likelihood += end;
        for (double& value : beta) value -= end;
    }

    void smooth(const Array<double>& probs, const Array<double>& counts) {
        for (Index t = T - 1; t >= 0; --t) {
            poll(t);
            for (Index k = 0; k < K; ++k) probs(b, t, k) = probability(alphas[t * K + k] + beta[k]);
            if (t > 0)
                step_back(t, [&](Index i, Index j, double pair) { counts(b, i, j) += pair; });
        }
    }

    void differentiate(const Gradients& by) {
        score_pasts(by);
        double end = by.log_likelihood ? by.log_likelihood(b) : 0;
        for (Index k = 0, last = (T - 1) * K; k < K; ++k)
            end -= probability(alphas[last + k] + beta[k]) * pasts[last + k];
        std::fill(future.begin(), future.end(), end);
        for (Index t = T - 1; t >= 0; --t) {
            poll(t);
            for (Index k = 0; k < K; ++k) {
                const double prob = probability(alphas[t * K + k] + beta[k]);
                // Before the last frame, `future` was summed with the pairs' probabilities.
                if (t < T - 1) future[k] = prob > 0 ? future[k] / prob : 0;
                by.emissions(b, t, k) = prob * (pasts[t * K + k] + future[k]);
                future_ahead[k] = future[k] + (by.probs ? by.probs(b, t, k) : 0) - means[t];
                future[k] = 0;
            }
            if (t == 0) break;
            step_back(t, [&](Index i, Index j, double pair) {
                const double score = future_ahead[j] + (by.counts ? by.counts(b, i, j) : 0);
                future[i] += pair * score;
                if (by.log_transition)
                    by.log_transition(b, t, i, j) += pair * (pasts[(t - 1) * K + i] + score);
            });
        }
    }
};

} // namespace ssm::markov
