// What the passes of the switching kernel share: their arrays, and the IMM's mixing step.
#pragma once

#include "innovations.hpp"
#include "linear.hpp"
#include "switching/mixture.hpp"

namespace ssm::switching {

using V = Pack<double>;
constexpr int W = lanes<V>;

// Going back, a pair's weight is only ever shared out, so one below this share stays negligible.
constexpr double negligible = 1e-18;

// Parameters have the leading dimensions (B, T, K); m0 and P0 have no T, and the chain's no K.
struct Problem {
    using Input = const Array<const double>;
    const Call& call;
    Input F = input("F"), u = input("u"), Q = input("Q"), m0 = input("m0"), P0 = input("P0");
    Input H = input("H"), d = input("d"), R = input("R"), y = input("y");
    Input transition = input("transition"), initial = input("initial");
    Input log_weights = call.optional<const double>("log_weights");
    const Array<const Index> lengths = call.array<const Index>("lengths");
    const Array<double> transitions = call.optional<double>("transitions"); // counted, for EM
    const Index batch = y.shape[0], K = initial.shape[1], n = u.shape[3], m = y.shape[2];
    const bool pairwise = call.number("pairwise") != 0; // GPB2
    const double prune = call.number("prune");

    explicit Problem(const Call& call) : call(call) {}
    Array<const double> input(const char* name) const { return call.array<const double>(name); }
};

// The filtered mixture of one frame, by mode, with the transitions into the next.
class Origins {
    static constexpr double tiny = 1e-200; // smaller probabilities are handled as logarithms
    const Mixture* belief = nullptr;
    std::vector<double> log_probs, probs;
    std::vector<Index> sources;
    Matrix<V> weights;

public:
    Graph graph;
    std::vector<Index> component_of; // by mode; stale where the mode has no probability
    Matrix<V> shares;                // of each component, in the last `mix`

    explicit Origins(Index K)
        : log_probs(K), probs(K), weights(K), graph(K), component_of(K), shares(K) {}

    void read(const Mixture& filtered, const double* transition) {
        belief = &filtered;
        graph.read(transition);
        std::fill(log_probs.begin(), log_probs.end(), -infinity);
        std::fill(probs.begin(), probs.end(), 0);
        for (Index c = 0; c < filtered.size(); ++c) {
            const auto [mode, log_weight] = filtered.components[c];
            log_probs[mode] = log_weight, probs[mode] = std::exp(log_weight);
            component_of[mode] = c;
        }
    }

    // log P(i) A[i, j], for an edge of graph.into[j].
    double log_joint(Edge e) const { return log_probs[e.state] + e.log_probability; }

    // log sum_i P(i) A[i, j]
    double log_predicted(Index j) const {
        double total = 0;
        for (const Edge& e : graph.into[j]) total += probs[e.state] * e.probability;
        if (total > tiny) return std::log(total);
        return log_sum(graph.into[j], [&](Edge e) { return log_joint(e); });
    }

    // Lane l gets the mixture of the modes that lead to j = mode(l). log_total(j) is log_predicted.
    template <class F, class G> void mix(Gaussian<V>& state, F mode, G log_total) {
        std::fill_n(shares.data, belief->size(), V{});
        for (int l = 0; l < W; ++l) {
            const Index j = mode(l);
            const double log_sum = log_total(j), total = std::exp(log_sum);
            const double scale = 1 / max(total, tiny);
            for (const Edge& e : graph.into[j]) {
                if (log_probs[e.state] == -infinity) continue;
                set(shares[component_of[e.state]], l,
                    total > tiny ? probs[e.state] * e.probability * scale
                                 : std::exp(log_joint(e) - log_sum));
            }
        }
        sources.clear();
        for (Index c = 0; c < belief->size(); ++c) {
            // A source below rounding error in every lane changes nothing.
            if (sum(shares[c]) < 1e-26) continue;
            weights[Index(sources.size())] = shares[c];
            sources.push_back(c);
        }
        belief->mix(state, sources, weights.data);
    }
};

} // namespace ssm::switching
