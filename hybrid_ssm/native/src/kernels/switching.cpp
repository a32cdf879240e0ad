// IMM and GPB2 filters and their smoothers: a sequence per job, and a mode or a pair of modes per
// lane. Only transitions that exist, out of modes that have probability, are visited.
#include <optional>

#include "switching/two_filter.hpp"

namespace ssm::switching {
namespace {

// Being in `mode` at the later of two frames, having come from component `source` of the earlier
// one, or from all of them. In Kim's pass, `target` is that mode's component.
struct Hypothesis {
    Index mode, source, target;
    double log_weight;
};

class Worker {
    const Problem& p;
    const Index n = p.n, m = p.m, K = p.K;
    Index b = 0;
    Origins origins{K};
    std::vector<Affine<V>> dynamics, observations; // one for each group of modes, gathered once
    Gathered<V> m0{n}, P0{n, n};
    Gaussian<V> state{n}, later{n};
    Prediction<V> predicted{n};
    Update<V> update{n, m};
    Reversal<V> back{n};
    Channels<V> channels{n, m};
    Innovation<V> innovation{n, m};
    Gaussian<V> expected{m}; // the observation that each mode predicts
    Matrix<V> y{m}, residual{m}, scratch{n, n};
    Mixture parts{n}, overall{n}, smoothed{n}, earlier{n}, predictions{m}, prediction{m};
    std::vector<Mixture> filtered;
    std::vector<Hypothesis> hypotheses;
    std::vector<double> log_predicted = std::vector<double>(K);
    std::optional<TwoFilter> two_filter;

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

    void prune_hypotheses(double share) {
        double least = -std::numeric_limits<double>::max();
        for (const Hypothesis& h : hypotheses) least = max(least, h.log_weight + std::log(share));
        auto weak = [&](const Hypothesis& h) { return h.log_weight < least; };
        hypotheses.erase(std::remove_if(hypotheses.begin(), hypotheses.end(), weak),
                         hypotheses.end());
    }

    void propose(Index t, bool pairwise) {
        hypotheses.clear();
        for (Index j = 0; j < K; ++j) {
            const double extra = p.log_weights ? p.log_weights(b, t, j) : 0;
            if (extra == -infinity) continue;
            if (pairwise) {
                for (Edge e : origins.graph.into[j])
                    hypotheses.push_back(
                        {j, origins.component_of[e.state], 0, origins.log_joint(e) + extra});
            } else {
                log_predicted[j] = t > 0 ? origins.log_predicted(j) : std::log(p.initial(b, j));
                hypotheses.push_back({j, 0, 0, log_predicted[j] + extra});
            }
        }
        prune_hypotheses(p.prune);
        if (hypotheses.empty()) throw Breakdown{b, t};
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

    // Fill `predicted` for a group of hypotheses, and `residual` with H x + d. Returns (H, d, R).
    const Affine<V>& predict_group(size_t first, Index t, bool pairwise) {
        const size_t slot = pairwise ? 0 : first / W;
        auto mode = [&](int l) { return in_lane(first, l).mode; };
        if (t == 0) {
            m0.gather([&](int l) { return p.m0.at(b, mode(l)); });
            P0.gather([&](int l) { return p.P0.at(b, mode(l)); });
            copy(predicted.mean, m0), copy(predicted.cov, P0);
        } else {
            auto source = [&](int l) { return in_lane(first, l).source; };
            if (pairwise) filtered_at(t - 1).gather(state, source);
            else origins.mix(state, mode, [&](Index j) { return log_predicted[j]; });
            predict(dynamics[slot], first, t);
        }
        Affine<V>& observation = observations[slot];
        observation.gather(p.H, p.d, p.R, modes_of(first, t));
        multiply_add(residual, observation.offset, observation.matrix, predicted.mean);
        return observation;
    }

    // Write the whole mixture's innovation, and discard y if it lies outside every mode's gate.
    void diagnose(Index t) {
        const Diagnostics& out = p.diagnostics;
        propose(t, false);
        predictions.clear();
        bool outside = true;
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            const Affine<V>& observation = predict_group(first, t, false);
            innovation.measure(y, residual, predicted.cov, observation.matrix, observation.noise);
            outside = outside && sum(out.rejects(innovation)) == W;
            if (!out.innovations) continue;
            copy(expected.mean, residual), copy(expected.cov, innovation.S);
            for (int l = 0; l < W && first + l < hypotheses.size(); ++l)
                predictions.add(0, hypotheses[first + l].log_weight, expected, l);
        }
        if (out.innovations) {
            double* e = out.innovations.at(b, t);
            prediction.clear();
            prediction.add_collapsed(0, predictions);
            prediction.write(0, e, out.innovation_covs.at(b, t), nullptr);
            for (Index i = 0; i < m; ++i) e[i] = p.y(b, t, i) - e[i];
        }
        out.rejected(b, t) = outside;
        discard<V>(y, splat<V>(outside));
    }

    double filter(Index t) {
        const bool pairwise = p.pairwise && t > 0;
        if (t > 0) origins.read(filtered_at(t - 1), p.transition.at(b, t));
        for (Index i = 0; i < m; ++i) y[i] = splat<V>(p.y(b, t, i));
        if (p.diagnostics) diagnose(t);
        propose(t, pairwise);
        channels.observe(y);
        Mixture& now = filtered_at(t);
        now.clear();
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            const Affine<V>& observation = predict_group(first, t, pairwise);
            const V failed = channels.update_cov(update, state.cov, predicted.cov,
                                                 observation.matrix, observation.noise);
            channels.innovate(residual, y);
            const V density =
                update.update_mean(state.mean, predicted.mean, residual, channels.observed);
            if (sum(failed) != 0 || !std::isfinite(sum(density))) throw Breakdown{b, t};
            const V prior = generate<V>([&](int l) { return in_lane(first, l).log_weight; });
            collect(now, first, prior + density, [](const Hypothesis& h) { return h.mode; });
        }
        now.prune(p.prune);
        return now.normalise();
    }

    // Kim's step of `smoothed` back from frame t to frame t - 1.
    void kim_step(Index t) {
        const Mixture& before = filtered_at(t - 1);
        origins.read(before, p.transition.at(b, t));
        hypotheses.clear();
        for (Index c = 0; c < smoothed.size(); ++c) {
            const auto [j, log_weight] = smoothed.components[c];
            const double gain = log_weight - origins.log_predicted(j);
            for (Edge e : origins.graph.into[j])
                hypotheses.push_back(
                    {j, origins.component_of[e.state], c, origins.log_joint(e) + gain});
        }
        prune_hypotheses(max(p.prune, negligible));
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
        for (Index c = 0; c < belief.size(); ++c) {
            const auto [mode, log_weight] = belief.components[c];
            p.mode_probs(b, t, mode) = std::exp(log_weight);
            if (p.mode_means)
                belief.write(c, p.mode_means.at(b, t, mode), p.mode_covs.at(b, t, mode), nullptr);
        }
        overall.clear();
        overall.add_collapsed(0, belief);
        overall.write(0, p.means.at(b, t), p.covs.at(b, t), p.variances.at(b, t));
    }

public:
    explicit Worker(const Problem& problem) : p(problem) {
        for (Index j = 0; j < K; j += W)
            dynamics.emplace_back(n, n), observations.emplace_back(m, n);
        if (p.smooth && !p.kim) two_filter.emplace(p);
    }

    void operator()(Index sequence) {
        b = sequence;
        const Index T = p.lengths(b);
        filtered.resize(p.smooth ? T : 2, Mixture(n));
        for (Index t = 0; t < T; ++t) {
            const double log_density = filter(t);
            p.log_likelihood(b) += log_density;
            p.diagnostics.write_log_density(b, t, log_density);
            if (!p.smooth) emit(filtered_at(t), t);
        }
        smoothed = filtered_at(T - 1);
        for (Index c = 0; c < smoothed.size(); ++c) {
            const auto [mode, log_weight] = smoothed.components[c];
            smoothed.write(c, p.last_means.at(b, mode), p.last_covs.at(b, mode), nullptr);
            p.last_log_probs(b, mode) = log_weight;
        }
        if (!p.smooth) return;
        if (two_filter) two_filter->start();
        for (Index t = T - 1; t > 0; --t) {
            emit(smoothed, t);
            const bool rejected = p.diagnostics && p.diagnostics.rejected(b, t);
            const double* frame = rejected ? nullptr : p.y.at(b, t);
            if (two_filter) two_filter->step(smoothed, filtered[t - 1], frame, b, t);
            else kim_step(t);
        }
        emit(smoothed, 0);
    }
};

} // namespace
} // namespace ssm::switching

KERNEL(switching) {
    const ssm::switching::Problem problem(call);
    call.parallel(problem.batch, [&] { return ssm::switching::Worker(problem); });
}
