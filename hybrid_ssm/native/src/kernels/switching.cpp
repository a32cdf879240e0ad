// IMM and GPB2 filters and their smoothers, a sequence per job.
#include <optional>

#include "program.hpp"
#include "switching/filter.hpp"
#include "switching/two_filter.hpp"

namespace ssm::switching {
namespace {

class Worker : Filter {
    // The outputs come zeroed. The caller passes covs or variances, and the modes' moments for EM.
    using Output = const Array<double>;
    Output means = output("means"), mode_probs = output("mode_probs");
    Output covs = optional("covs"), variances = optional("variances");
    Output log_likelihood = output("log_likelihood"), last_log_probs = output("last_log_probs");
    Output last_means = output("last_means"), last_covs = output("last_covs");
    Output mode_means = optional("mode_means"), mode_covs = optional("mode_covs");
    const Diagnostics diagnostics{p.call};
    const bool smooth = p.call.number("smooth") != 0;
    const bool kim = p.call.number("kim") != 0; // Kim's backward pass, not the two-filter one

    using Recorded = Linearisation<V>;
    const std::unique_ptr<Recorded> f = Recorded::of(p.call, "f"), h = Recorded::of(p.call, "h");
    Gaussian<V> later{n};
    Reversal<V> back{n};
    Innovation<V> innovation{n, m};
    Matrix<V> scratch{n, n};
    Mixture smoothed{n}, earlier{n};
    std::optional<TwoFilter> two_filter;

    Array<double> output(const char* name) const { return p.call.array<double>(name); }
    Array<double> optional(const char* name) const { return p.call.optional<double>(name); }

    // Write each possible mode's linearisation into the model's arrays, where all else finds it.
    void linearise(Index t) {
        propose(t, false, false);
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            auto write = [&](Recorded* map, const Gaussian<V>& at, auto A, auto c, auto C) {
                if (!map) return;
                auto row = [&](int l) { return map->at(b, t, in_lane(first, l).mode); };
                map->around(at.mean, at.cov, row);
                for (int l = 0; l < W; ++l) {
                    if (const auto cause = Index(get(map->fault, l))) throw Breakdown{b, t, cause};
                    for (auto [array, values] :
                         {std::pair(A, map->matrix), {c, map->offset}, {C, map->noise}})
                        scatter(const_cast<double*>(modes_of(first, t)(array, l)), values, l);
                }
            };
            predict_states(first, t, false, [&] { write(f.get(), state, p.F, p.u, p.Q); });
            write(h.get(), predicted, p.H, p.d, p.R);
        }
    }

    // Write the whole mixture's innovation, and discard y if it lies outside every mode's gate.
    void diagnose(Index t) {
        bool outside = true;
        expect(t, [&] {
            for (Index i = 0; i < m; ++i) innovation.e[i] = y[i] - expected.mean[i];
            copy(innovation.S, expected.cov);
            outside = outside && sum(diagnostics.rejects(innovation)) == W;
        });
        if (diagnostics.innovations) {
            double* e = diagnostics.innovations.at(b, t);
            prediction.write(0, e, diagnostics.innovation_covs.at(b, t), nullptr);
            for (Index i = 0; i < m; ++i) e[i] = p.y(b, t, i) - e[i];
        }
        diagnostics.rejected(b, t) = outside;
        discard<V>(y, splat<V>(outside));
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
            for (Index i = 0; i < n; ++i) {
                const V ridge = predicted.cov(i, i) * 1e-13; // as in mixture.py
                predicted.cov(i, i) += ridge;
                later.cov(i, i) += ridge;
            }
            back.reverse(state.cov, predicted, scratch);
            for (Index i = 0; i < n; ++i) later.mean[i] -= predicted.mean[i];
            back.smooth_mean(state.mean, state.mean, later.mean);
            back.smooth_cov(state.cov, scratch, later.cov);
            collect(earlier, state, first, log_weights(first),
                    [&](const Hypothesis& h) { return before.components[h.source].mode; });
        }
        earlier.normalise();
        std::swap(smoothed, earlier);
    }

    void emit(const Mixture& belief, Index t) {
        for (Index c = 0; c < belief.size(); ++c) {
            const auto [mode, log_weight] = belief.components[c];
            mode_probs(b, t, mode) = std::exp(log_weight);
            if (mode_means)
                belief.write(c, mode_means.at(b, t, mode), mode_covs.at(b, t, mode), nullptr);
        }
        overall.clear();
        overall.add_collapsed(0, belief);
        overall.write(0, means.at(b, t), covs.at(b, t), variances.at(b, t));
    }

public:
    explicit Worker(const Problem& problem) : Filter(problem) {
        if (smooth && !kim) two_filter.emplace(p);
    }

    void operator()(Index sequence) {
        const Index T = begin(sequence, smooth);
        for (Index t = 0; t < T; ++t) {
            poll(t);
            read_frame(t);
            if (f || h) linearise(t);
            if (diagnostics) diagnose(t);
            const double log_density = filter(t);
            log_likelihood(b) += log_density;
            diagnostics.write_log_density(b, t, log_density);
            if (!smooth) emit(filtered_at(t), t);
        }
        smoothed = filtered_at(T - 1);
        for (Index c = 0; c < smoothed.size(); ++c) {
            const auto [mode, log_weight] = smoothed.components[c];
            smoothed.write(c, last_means.at(b, mode), last_covs.at(b, mode), nullptr);
            last_log_probs(b, mode) = log_weight;
        }
        if (!smooth) return;
        if (two_filter) two_filter->start();
        for (Index t = T - 1; t > 0; --t) {
            poll(t);
            emit(smoothed, t);
            const bool rejected = diagnostics && diagnostics.rejected(b, t);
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
