// One frame of the IMM or GPB2 filter, with a mode or a pair of modes per lane. Only transitions
// that exist, out of modes that have probability, are visited.
#pragma once

#include "switching/problem.hpp"

namespace ssm::switching {

// Being in `mode` at the later of two frames, having come from component `source` of the earlier
// one, or from all of them. In Kim's pass, `target` is that mode's component.
struct Hypothesis {
    Index mode, source, target;
    double log_weight;
};

class Filter {
protected:
    const Problem& p;
    const Index n = p.n, m = p.m, K = p.K;
    Index b = 0;
    Origins origins{K};
    std::vector<Affine<V>> dynamics, observations; // one for each group of modes, gathered once
    Gathered<V> m0{n}, P0{n, n};
    Gaussian<V> state{n}, posterior{n}; // before the prediction, and after the update
    Prediction<V> predicted{n};
    Update<V> update{n, m};
    Channels<V> channels{n, m};
    Gaussian<V> expected{m}; // the observation that each mode predicts
    Matrix<V> y{m}, residual{m}, HP{m, n};
    Mixture parts{n}, overall{n}, predictions{m}, prediction{m};
    std::vector<Mixture> filtered; // at every frame, or at the last two
    std::vector<Hypothesis> hypotheses;
    std::vector<double> log_predicted = std::vector<double>(K);

    explicit Filter(const Problem& problem) : p(problem) {
        for (Index j = 0; j < K; j += W)
            dynamics.emplace_back(n, n), observations.emplace_back(m, n);
    }

    // Turn to a sequence, and return its length.
    Index begin(Index sequence, bool keep_all) {
        b = sequence;
        filtered.resize(keep_all ? p.lengths(b) : 2, Mixture(n));
        return p.lengths(b);
    }

    Mixture& filtered_at(Index t) { return filtered[t % filtered.size()]; }

    void read_frame(Index t) {
        if (t > 0) origins.read(filtered_at(t - 1), p.transition.at(b, t));
        for (Index i = 0; i < m; ++i) y[i] = splat<V>(p.y(b, t, i));
    }

    // The hypothesis in a lane of the group that starts at `first`. Spare lanes repeat the last.
    const Hypothesis& in_lane(size_t first, int l) const {
        return hypotheses[std::min(first + l, hypotheses.size() - 1)];
    }

    int used_lanes(size_t first) const {
        return int(std::min<size_t>(W, hypotheses.size() - first));
    }

    V log_weights(size_t first) const {
        return generate<V>([&](int l) { return in_lane(first, l).log_weight; });
    }

    auto modes_of(size_t first, Index t) const {
        return [=](const auto& array, int l) { return array.at(b, t, in_lane(first, l).mode); };
    }

    template <class F> void drop(F weak) {
        hypotheses.erase(std::remove_if(hypotheses.begin(), hypotheses.end(), weak),
                         hypotheses.end());
    }

    void prune_hypotheses(double share) {
        double least = -std::numeric_limits<double>::max();
        for (const Hypothesis& h : hypotheses) least = max(least, h.log_weight + std::log(share));
        drop([&](const Hypothesis& h) { return h.log_weight < least; });
    }

    void propose(Index t, bool pairwise, bool pruned = true) {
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
        prune_hypotheses(pruned ? p.prune : 0);
        if (hypotheses.empty()) throw Breakdown{b, t};
    }

    void predict(Affine<V>& step, size_t first, Index t) {
        step.gather(p.F, p.u, p.Q, modes_of(first, t));
        predicted.predict_mean(state.mean, step.matrix, step.offset);
        predicted.predict_cov(state.cov, step.matrix, step.noise);
    }

    // Add the lanes of `group` to `result`, collapsing each run of hypotheses with the same key.
    template <class F>
    void collect(Mixture& result, const Gaussian<V>& group, size_t first, V log_weight, F key) {
        for (size_t h = first; h < std::min(first + W, hypotheses.size()); ++h) {
            const Index mode = key(hypotheses[h]);
            const bool ends = h + 1 == hypotheses.size() || key(hypotheses[h + 1]) != mode;
            Mixture& target = ends && parts.size() == 0 ? result : parts;
            target.add(mode, get(log_weight, int(h - first)), group, int(h - first));
            if (ends && parts.size() > 0) result.add_collapsed(mode, parts), parts.clear();
        }
    }

    // Fill `predicted` for a group of hypotheses. mixed() is called once `state` is filled.
    template <class F> void predict_states(size_t first, Index t, bool pairwise, F mixed) {
        auto mode = [&](int l) { return in_lane(first, l).mode; };
        if (t == 0) {
            m0.gather([&](int l) { return p.m0.at(b, mode(l)); });
            P0.gather([&](int l) { return p.P0.at(b, mode(l)); });
            copy(predicted.mean, m0), copy(predicted.cov, P0);
        } else {
            auto source = [&](int l) { return in_lane(first, l).source; };
            if (pairwise) filtered_at(t - 1).gather(state, source);
            else origins.mix(state, mode, [&](Index j) { return log_predicted[j]; });
            mixed(), predict(dynamics[pairwise ? 0 : first / W], first, t);
        }
    }

    // The same, and fill `residual` with H x + d. Returns (H, d, R).
    const Affine<V>& predict_group(size_t first, Index t, bool pairwise) {
        predict_states(first, t, pairwise, [] {});
        Affine<V>& observation = observations[pairwise ? 0 : first / W];
        observation.gather(p.H, p.d, p.R, modes_of(first, t));
        multiply_add(residual, observation.offset, observation.matrix, predicted.mean);
        return observation;
    }

    // The same for the IMM's hypotheses, and fill `expected`.
    const Affine<V>& expect_group(size_t first, Index t) {
        const Affine<V>& observation = predict_group(first, t, false);
        copy(expected.mean, residual);
        multiply(HP, observation.matrix, predicted.cov);
        symmetric_add(expected.cov, observation.noise, HP, observation.matrix.t());
        return observation;
    }

    // Fill `prediction` with the mean and covariance of y, calling visit() after each group.
    template <class F> void expect(Index t, F visit) {
        propose(t, false);
        predictions.clear(), prediction.clear();
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            expect_group(first, t);
            visit();
            for (int l = 0; l < used_lanes(first); ++l)
                predictions.add(0, hypotheses[first + l].log_weight, expected, l);
        }
        prediction.add_collapsed(0, predictions);
    }

    // Update a group that was just predicted, and return its log-densities.
    V update_group(const Affine<V>& observation, Index t) {
        const V failed = channels.update_cov(update, posterior.cov, predicted.cov,
                                             observation.matrix, observation.noise);
        channels.innovate(residual, y);
        const V density =
            update.update_mean(posterior.mean, predicted.mean, residual, channels.observed);
        if (sum(failed) != 0 || !std::isfinite(sum(density))) throw Breakdown{b, t};
        return density;
    }

    // Filter the frame that was read, and return its log-density.
    double filter(Index t) {
        const bool pairwise = p.pairwise && t > 0;
        propose(t, pairwise);
        channels.observe(y);
        Mixture& now = filtered_at(t);
        now.clear();
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            const V density = update_group(predict_group(first, t, pairwise), t);
            collect(now, posterior, first, log_weights(first) + density,
                    [](const Hypothesis& h) { return h.mode; });
        }
        now.prune(p.prune);
        return now.normalise();
    }
};

} // namespace ssm::switching
