// Forward-backward, its gradient, and Viterbi for a hidden Markov model, a sequence per job.
#include "markov/logarithmic.hpp"
#include "markov/scaled.hpp"

namespace ssm::markov {
namespace {

// Filter each sequence b by the fastest method that is exact for it, then call finish(method, b).
template <class F> void after_filtering(const Call& call, F finish) {
    const Problem p(call);
    call.parallel(p.batch, [&] {
        return [&, scaled = Scaled(p), logarithmic = Logarithmic(p)](Index b) mutable {
            if (scaled.filter(b)) return finish(scaled, b);
            logarithmic.filter(b);
            finish(logarithmic, b);
        };
    });
}

// Writes the best path, and returns its log-likelihood.
double viterbi(const Problem& p, Graph& graph, Index b, Index* path) {
    const Index K = p.K, T = p.lengths(b);
    std::vector<double> score(K), next(K);
    std::vector<std::int32_t> from(T * K);
    double total = 0;
    for (Index t = 0; t < T; ++t) {
        poll(t);
        if (t > 0) graph.read(p.transition.at(b, t));
        for (Index j = 0; j < K; ++j) {
            double best = t == 0 ? std::log(p.initial(b, j)) : -infinity;
            if (t > 0)
                for (Edge e : graph.into[j])
                    if (score[e.state] + e.log_probability > best)
                        best = score[e.state] + e.log_probability,
                        from[t * K + j] = std::int32_t(e.state);
            next[j] = best + p.emissions(b, t, j) + (t == T - 1 ? std::log(p.final(b, j)) : 0);
        }
        total += level(next.data(), K, b, t);
        score.swap(next);
    }
    path[T - 1] = std::max_element(score.begin(), score.end()) - score.begin();
    for (Index t = T - 1; t > 0; --t) path[t - 1] = from[t * K + path[t]];
    return total;
}

} // namespace
} // namespace ssm::markov

KERNEL(forward_backward) {
    const auto probs = call.array<double>("probs"), counts = call.array<double>("counts");
    const auto log_likelihood = call.array<double>("log_likelihood");
    ssm::markov::after_filtering(call, [&](auto& method, ssm::Index b) {
        log_likelihood(b) = method.log_likelihood;
        method.smooth(probs, counts);
    });
}

KERNEL(forward_backward_gradient) {
    const ssm::markov::Gradients by(call);
    ssm::markov::after_filtering(call, [&](auto& method, ssm::Index) { method.differentiate(by); });
}

KERNEL(viterbi) {
    const ssm::markov::Problem p(call);
    const auto path = call.array<ssm::Index>("path");
    const auto log_likelihood = call.array<double>("log_likelihood");
    call.parallel(p.batch, [&] {
        return [&, graph = ssm::Graph(p.K)](ssm::Index b) mutable {
            log_likelihood(b) = ssm::markov::viterbi(p, graph, b, path.at(b));
        };
    });
}
