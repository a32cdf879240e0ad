// IMM and GPB2 filters and their smoother: a sequence per job, and a mode or a pair of modes per
// lane. Only transitions that exist, out of modes that have probability, are visited.
#include "linear.hpp"
#include "mixture.hpp"

namespace ssm {
namespace {

using V = Pack<double>;
constexpr int W = lanes<V>;
constexpr double tiny = 1e-200; // smaller probabilities are handled as logarithms

struct Problem : LinearProblem<double> {
    Array<const double> transition, initial, log_weights;
    Array<double> mode_probs, last_means, last_covs, last_log_probs;
    Index K;
    bool pairwise; // GPB2
    double prune;

    explicit Problem(const Call& call)
        : LinearProblem(call), transition(call.array<const double>("transition")),
          initial(call.array<const double>("initial")),
          log_weights(call.optional<const double>("log_weights")),
          mode_probs(call.array<double>("mode_probs")),
          last_means(call.array<double>("last_means")), last_covs(call.array<double>("last_covs")),
          last_log_probs(call.array<double>("last_log_probs")), K(mode_probs.shape[2]),
          pairwise(call.number("pairwise") != 0), prune(call.number("prune")) {}
};

// Being in `mode` at the later of two frames, having come from component `source` of the earlier
// one, or from all of them. In the smoother, `target` is that mode's component.
struct Hypothesis {
    Index mode, source, target;
    double log_weight;
};

class Worker {
    const Problem& p;
    const Index n = p.n, m = p.m, K = p.K;
    Index b = 0;
    Graph graph{K};
    std::vector<Affine<V>> dynamics, sensors; // one for each group of modes, to gather them once
    Gathered<V> m0{n}, P0{n, n};
    Gaussian<V> state{n}, later{n};
    Prediction<V> predicted{n};
    Update<V> update{n, m};
    Reversal<V> back{n};
    Channels<V> channels{n, m};
    Matrix<V> y{m}, innovation{m}, scratch{n, n}, weights{K};
    Mixture parts{n}, overall{n}, smoothed{n}, earlier{n};
    std::vector<Mixture> filtered;
    std::vector<Hypothesis> hypotheses;
    std::vector<double> log_before = std::vector<double>(K), log_reach = log_before,
                        chance_before = log_before;
    std::vector<Index> component_of = std::vector<Index>(K), sources;

    Mixture& filtered_at(Index t) { return filtered[p.smooth ? t : t % 2]; }

    // The hypothesis in a lane of the group that starts at `first`. Spare lanes repeat the last.
    const Hypothesis& in_lane(size_t first, int l) const {
        return hypotheses[std::min(first + l, hypotheses.size() - 1)];
    }

    auto modes_of(size_t first, Index t) const {
        return [=](const Array<const double>& array, int l) {
            return array.at(b, t, in_lane(first, l).mode);
        };
    }

    // Index the filtered mixture of frame t - 1 by mode, and read the transitions into frame t.
    void look_back(Index t) {
        const Mixture& before = filtered_at(t - 1);
        graph.read(p.transition.at(b, t));
        std::fill(log_before.begin(), log_before.end(), -infinity);
        std::fill(chance_before.begin(), chance_before.end(), 0);
        for (Index c = 0; c < before.size(); ++c) {
            const auto [mode, log_weight] = before.components[c];
            log_before[mode] = log_weight, chance_before[mode] = std::exp(log_weight);
            component_of[mode] = c;
        }
    }

    double log_flow(Edge e) const { return log_before[e.state] + e.log_probability; }
    double log_predicted(Index j) const {
        double total = 0;
        for (const Edge& e : graph.into[j]) total += chance_before[e.state] * e.probability;
        if (total > tiny) return std::log(total);
        return log_sum(graph.into[j], [&](Edge e) { return log_flow(e); });
    }

    void prune_hypotheses(double share) {
        double least = -std::numeric_limits<double>::max();
        for (const Hypothesis& h : hypotheses) least = max(least, h.log_weight + std::log(share));
        auto weak = [&](const Hypothesis& h) { return h.log_weight < least; };
        hypotheses.erase(std::remove_if(hypotheses.begin(), hypotheses.end(), weak),
                         hypotheses.end());
    }

    void propose(Index t) {
        hypotheses.clear();
        if (t > 0) look_back(t);
        for (Index j = 0; j < K; ++j) {
            const double extra = p.log_weights ? p.log_weights(b, t, j) : 0;
            if (extra == -infinity) continue;
            if (t > 0 && p.pairwise) {
                for (Edge e : graph.into[j])
                    hypotheses.push_back({j, component_of[e.state], 0, log_flow(e) + extra});
            } else {
                log_reach[j] = t > 0 ? log_predicted(j) : std::log(p.initial(b, j));
                hypotheses.push_back({j, 0, 0, log_reach[j] + extra});
            }
        }
        prune_hypotheses(p.prune);
        if (hypotheses.empty()) throw Breakdown{b, t};
    }

    // The IMM's interaction: each lane starts from the mixture of the modes that lead to its own.
    void interact(const Mixture& before, size_t first) {
        std::fill_n(weights.data, before.size(), V{});
        for (int l = 0; l < W; ++l) {
            const Index j = in_lane(first, l).mode;
            const double reach = std::exp(log_reach[j]), scale = 1 / max(reach, tiny);
            for (const Edge& e : graph.into[j]) {
                if (log_before[e.state] == -infinity) continue;
                set(weights[component_of[e.state]], l,
                    reach > tiny ? chance_before[e.state] * e.probability * scale
                                 : std::exp(log_flow(e) - log_reach[j]));
            }
        }
        sources.clear();
        for (Index c = 0; c < before.size(); ++c) {
            // A source below rounding error in every lane changes nothing.
            if (sum(weights[c]) < 1e-26) continue;
            weights[Index(sources.size())] = weights[c];
            sources.push_back(c);
        }
        before.mix(state, sources, weights.data);
    }

    void predict(Affine<V>& step, size_t first, Index t) {
        step.gather(p.F, p.u, p.Q, modes_of(first, t));
        predicted.predict_mean(state.mean, step.matrix, step.offset);
        predicted.predict_cov(state.cov, step.matrix, step.noise);
    }

    // Add the lanes of `state` to `result`, collapsing each run of hypotheses with the same key.
    template <class F> void collect(Mixture& result, size_t first, V log_weight, F key) {
        for (size_t h = first; h < std::min(first + W, hypotheses.size()); ++h) {
            const Index mode = key(hypotheses[h]);
            const bool ends = h + 1 == hypotheses.size() || key(hypotheses[h + 1]) != mode;
            Mixture& target = ends && parts.size() == 0 ? result : parts;
            target.add(mode, get(log_weight, int(h - first)), state, int(h - first));
            if (ends && parts.size() > 0) result.add_collapsed(mode, parts), parts.clear();
        }
    }

    double filter(Index t) {
        propose(t);
        for (Index i = 0; i < m; ++i) y[i] = splat<V>(p.y(b, t, i));
        channels.observe(y);
        Mixture& now = filtered_at(t);
        now.clear();
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            const size_t slot = p.pairwise ? 0 : first / W;
            if (t == 0) {
                m0.gather([&](int l) { return p.m0.at(b, in_lane(first, l).mode); });
                P0.gather([&](int l) { return p.P0.at(b, in_lane(first, l).mode); });
                copy(predicted.mean, m0), copy(predicted.cov, P0);
            } else {
                const Mixture& before = filtered_at(t - 1);
                if (p.pairwise)
                    before.gather(state, [&](int l) { return in_lane(first, l).source; });
                else interact(before, first);
                predict(dynamics[slot], first, t);
            }
            Affine<V>& sensor = sensors[slot];
            sensor.gather(p.H, p.d, p.R, modes_of(first, t));
            const V failed =
                channels.update_cov(update, state.cov, predicted.cov, sensor.matrix, sensor.noise);
            multiply_add(innovation, sensor.offset, sensor.matrix, predicted.mean);
            channels.innovate(innovation, y);
            const V density =
                update.update_mean(state.mean, predicted.mean, innovation, channels.observed);
            if (sum(failed) != 0 || !std::isfinite(sum(density))) throw Breakdown{b, t};
            const V prior = generate<V>([&](int l) { return in_lane(first, l).log_weight; });
            collect(now, first, prior + density, [](const Hypothesis& h) { return h.mode; });
        }
        now.prune(p.prune);
        return now.normalise();
    }

    // Step `smoothed` back from frame t to frame t - 1.
    void smooth(Index t) {
        const Mixture& before = filtered_at(t - 1);
        look_back(t);
        hypotheses.clear();
        for (Index c = 0; c < smoothed.size(); ++c) {
            const auto [j, log_weight] = smoothed.components[c];
            const double gain = log_weight - log_predicted(j);
            for (Edge e : graph.into[j])
                hypotheses.push_back({j, component_of[e.state], c, log_flow(e) + gain});
        }
        // Going back, a pair's weight is only ever shared out, so a negligible one stays so.
        prune_hypotheses(max(p.prune, 1e-18));
        std::stable_sort(
            hypotheses.begin(), hypotheses.end(),
            [](const Hypothesis& a, const Hypothesis& c) { return a.source < c.source; });
        earlier.clear();
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            before.gather(state, [&](int l) { return in_lane(first, l).source; });
            smoothed.gather(later, [&](int l) { return in_lane(first, l).target; });
            predict(dynamics[first / W % dynamics.size()], first, t);
            back.reverse(state.cov, predicted, scratch);
            for (Index i = 0; i < n; ++i) later.mean[i] -= predicted.mean[i];
            back.smooth_mean(state.mean, state.mean, later.mean);
            back.smooth_cov(state.cov, scratch, later.cov);
            collect(earlier, first,
                    generate<V>([&](int l) { return in_lane(first, l).log_weight; }),
                    [&](const Hypothesis& h) { return before.components[h.source].mode; });
        }
        earlier.normalise();
        std::swap(smoothed, earlier);
    }

    void emit(const Mixture& belief, Index t) {
        for (auto [mode, log_weight] : belief.components)
            p.mode_probs(b, t, mode) = std::exp(log_weight);
        overall.clear();
        overall.add_collapsed(0, belief);
        overall.write(0, p.means.at(b, t), p.covs.at(b, t), p.variances.at(b, t));
    }

public:
    explicit Worker(const Problem& problem) : p(problem) {
        for (Index j = 0; j < K; j += W) dynamics.emplace_back(n, n), sensors.emplace_back(m, n);
    }

    void operator()(Index sequence) {
        b = sequence;
        const Index T = p.lengths(b);
        filtered.resize(p.smooth ? T : 2, Mixture(n));
        for (Index t = 0; t < T; ++t) {
            p.log_likelihood(b) += filter(t);
            if (!p.smooth) emit(filtered_at(t), t);
        }
        smoothed = filtered_at(T - 1);
        for (Index c = 0; c < smoothed.size(); ++c) {
            const auto [mode, log_weight] = smoothed.components[c];
            smoothed.write(c, p.last_means.at(b, mode), p.last_covs.at(b, mode), nullptr);
            p.last_log_probs(b, mode) = log_weight;
        }
        for (Index t = T - 1; p.smooth && t >= 0; --t) {
            emit(smoothed, t);
            if (t > 0) smooth(t);
        }
    }
};

} // namespace
} // namespace ssm

KERNEL(switching) {
    const ssm::Problem problem(call);
    call.parallel(problem.batch, [&] { return ssm::Worker(problem); });
}
