// The gradient of the IMM and GPB2 filters: a sequence per job, and lanes as in the filter.
//
// The filter runs again and keeps each frame's mixture. Going back, a frame's steps are repeated
// from the mixture before it, and their adjoints run in reverse. What was pruned has no gradient.
#include "switching/adjoints.hpp"
#include "switching/filter.hpp"

namespace ssm::switching {
namespace {

// Less is taken as zero, which skips the dead modes and keeps slow subnormal numbers out.
constexpr double vanishing = 1e-250;

// The gradients by the outputs that were used, and those by the inputs that have no lanes.
struct Gradients {
    Array<const double> means, covs, variances, mode_probs, log_likelihood, frame_log_likelihoods;
    Array<const double> last_means, last_covs, last_log_probs, innovations, innovation_covs;
    Array<double> y, log_weights, log_transition, log_initial;

    explicit Gradients(const Call& call) {
        auto given = [&](const std::string& name) {
            return call.optional<const double>("by_" + name);
        };
        auto wanted = [&](const std::string& name) { return call.optional<double>("by_" + name); };
        means = given("means"), covs = given("covs"), variances = given("variances");
        mode_probs = given("mode_probs"), log_likelihood = given("log_likelihood");
        frame_log_likelihoods = given("frame_log_likelihoods");
        last_means = given("last_means"), last_covs = given("last_covs");
        last_log_probs = given("last_log_probs");
        innovations = given("innovations"), innovation_covs = given("innovation_covs");
        y = wanted("y"), log_weights = wanted("log_weights");
        log_transition = wanted("log_transition"), log_initial = wanted("log_initial");
    }
};

// Pack the gradient by a Gaussian, from row-major arrays of which any may be null.
void read(double* packed, Index n, const double* mean, const double* cov,
          const double* variances = nullptr) {
    for (Index i = 0; i < n; ++i) *packed++ = mean ? mean[i] : 0;
    for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j <= i; ++j) *packed++ = cov ? (cov[i * n + j] + cov[j * n + i]) / 2 : 0;
        if (variances) packed[-1] += variances[i];
    }
}

class Worker : Filter {
    const Gradients by{p.call};
    const Index size = packed_size(n), widest = std::max(n, m), longest = packed_size(widest) + 1;
    // By mode: the gradient by its Gaussian, packed, and then by its log-weight.
    Matrix<double> by_now{K, size + 1}, by_before{K, size + 1};
    Matrix<V> by_sources{K, size + 1}; // by earlier component, still to be summed over the lanes
    std::vector<ByAffine> by_dynamics, by_observations;
    Scattered by_m0{p.call, "by_m0", n}, by_P0{p.call, "by_P0", n, n};
    UpdateAdjoint update_adjoint{n, m};
    Gaussian<V> by_posterior{n}, by_predicted{n}, by_state{n}, by_expected{m};
    Matrix<V> part{longest}, whole{longest}, by_part{longest}, by_whole{longest};
    Matrix<V> gaps{2 * widest}, scratch{widest, n};
    Matrix<double> by_overall{longest}, room{2 * n}, probs{K}, nothing{size + 1};
    std::vector<double> log_densities;
    std::vector<Index> component_of = std::vector<Index>(K); // in the frame at hand

    // The weights of a group's hypotheses from their logarithms, and zero in the spare lanes.
    V shares_of(size_t first, V log_shares) const {
        return exp(generate<V>(
            [&](int l) { return l < used_lanes(first) ? get(log_shares, l) : -infinity; }));
    }

    // Add what the frame's outputs give to `by_now`, and go back through the normalisation.
    void receive(Index t) {
        const Mixture& now = filtered[t];
        const bool moments = by.means || by.covs || by.variances;
        if (moments) {
            overall.clear();
            overall.add_collapsed(0, now);
            read(by_overall.data, n, by.means.at(b, t), by.covs.at(b, t), by.variances.at(b, t));
        }
        double by_total = by.log_likelihood ? by.log_likelihood(b) : 0;
        if (by.frame_log_likelihoods) by_total += by.frame_log_likelihoods(b, t);
        for (Index c = 0; c < now.size(); ++c) {
            const auto [j, log_weight] = now.components[c];
            const double share = probs[c] = std::exp(log_weight);
            if (by.mode_probs) by_now(j, size) += share * by.mode_probs(b, t, j);
            if (moments && share > vanishing)
                by_now(j, size) += collapse_adjoint(&by_now[j], now[c], overall[0], by_overall.data,
                                                    share, n, room.data);
            by_total -= by_now(j, size);
            component_of[j] = c;
        }
        for (Index c = 0; c < now.size(); ++c)
            by_now(now.components[c].mode, size) += probs[c] * by_total;
    }

    // From the gradients by a group's prediction and log-weights to those by the frame before.
    void retreat(size_t first, Index t, bool pairwise, V by_log_weight) {
        const int used = used_lanes(first);
        auto mode = [&](int l) { return in_lane(first, l).mode; };
        for (int l = 0; by.log_weights && l < used; ++l)
            by.log_weights(b, t, mode(l)) += get(by_log_weight, l);
        if (t == 0) {
            auto where = [&](const auto& array, int l) { return array.at(b, mode(l)); };
            by_m0.aim(where), by_m0.add(by_predicted.mean);
            by_P0.aim(where), by_P0.add(by_predicted.cov);
            for (int l = 0; by.log_initial && l < used; ++l)
                by.log_initial(b, mode(l)) += get(by_log_weight, l);
            return;
        }
        const size_t slot = pairwise ? 0 : first / W;
        by_dynamics[slot].aim(modes_of(first, t));
        by_dynamics[slot].adjoint(by_state, by_predicted, dynamics[slot].matrix, state.mean,
                                  predicted.FP, scratch.block(0, 0, n, n));
        pack(by_whole.data, by_state);
        by_whole[size] = by_log_weight;
        const auto& sources = filtered[t - 1].components;
        if (pairwise) {
            for (int l = 0; l < used; ++l) {
                const Index i = sources[in_lane(first, l).source].mode;
                for (Index e = 0; e <= size; ++e) by_before(i, e) += get(by_whole[e], l);
                if (by.log_transition) by.log_transition(b, t, i, mode(l)) += get(by_log_weight, l);
            }
            return;
        }
        pack(whole.data, state);
        for (Index c = 0; c < Index(sources.size()); ++c) {
            const V share = origins.shares[c] > vanishing ? origins.shares[c] : V{};
            if (sum(share) == 0) continue;
            const V by_pair = share * by_log_weight +
                              collapse_adjoint(&by_sources[c], filtered[t - 1][c], whole.data,
                                               by_whole.data, share, n, gaps.data);
            by_sources(c, size) += by_pair;
            for (int l = 0; by.log_transition && l < used; ++l)
                by.log_transition(b, t, sources[c].mode, mode(l)) += get(by_pair, l);
        }
    }

    // GPB2 merges the pairs that end alike. Turns `by_whole`, the gradient by what each pair went
    // into, into that by the pair.
    void unmerge(size_t first, Index t, V density) {
        const Mixture& now = filtered[t];
        auto merged = [&](int l) { return component_of[in_lane(first, l).mode]; };
        const V total = generate<V>([&](int l) { return now.components[merged(l)].log_weight; });
        const V share = shares_of(first, log_weights(first) + density - log_densities[t] - total);
        gather(view(whole.data, size), [&](int l) { return now[merged(l)]; });
        pack(part.data, posterior);
        std::fill_n(by_part.data, size, V{});
        by_part[size] =
            share * by_whole[size] + collapse_adjoint(by_part.data, part.data, whole.data,
                                                      by_whole.data, share, n, gaps.data);
        std::copy_n(by_part.data, size + 1, by_whole.data);
    }

    void update_back(Index t) {
        const bool pairwise = p.pairwise && t > 0;
        propose(t, pairwise);
        drop([&](const Hypothesis& h) {
            return std::all_of(&by_now[h.mode], &by_now[h.mode] + size + 1,
                               [](double value) { return std::abs(value) < vanishing; });
        });
        channels.observe(y);
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            const Affine<V>& observation = predict_group(first, t, pairwise);
            const V density = update_group(observation, t);
            gather(view(by_whole.data, size + 1), [&](int l) {
                return l < used_lanes(first) ? &by_now[in_lane(first, l).mode] : nothing.data;
            });
            if (pairwise) unmerge(first, t, density);
            const V by_log_weight = by_whole[size];
            unpack(by_posterior, [&](Index e) { return by_whole[e]; });
            ByAffine& by_observation = by_observations[pairwise ? 0 : first / W];
            by_observation.aim(modes_of(first, t));
            const View<V>& H =
                channels.complete ? View<V>(observation.matrix) : View<V>(channels.H);
            update_adjoint.run(by_predicted, by_observation, by_posterior, by_log_weight, predicted,
                               update, residual, H, channels.present);
            for (Index i = 0; by.y && i < m; ++i) by.y(b, t, i) += sum(update_adjoint.by_e[i]);
            retreat(first, t, pairwise, by_log_weight);
        }
    }

    // The innovation is y less the mean of the modes' predictions. The caller sees to y itself.
    void innovation_back(Index t) {
        expect(t, [] {});
        read(by_overall.data, m, by.innovations.at(b, t), by.innovation_covs.at(b, t));
        for (Index i = 0; i < m; ++i) by_overall[i] = -by_overall[i];
        for (size_t first = 0; first < hypotheses.size(); first += W) {
            const Affine<V>& observation = expect_group(first, t);
            const V share =
                shares_of(first, log_weights(first) - prediction.components[0].log_weight);
            pack(part.data, expected);
            std::fill_n(by_part.data, longest, V{});
            const V by_log_weight = collapse_adjoint(by_part.data, part.data, prediction[0],
                                                     by_overall.data, share, m, gaps.data);
            unpack(by_expected, [&](Index e) { return by_part[e]; });
            ByAffine& by_observation = by_observations[first / W];
            by_observation.aim(modes_of(first, t));
            by_observation.adjoint(by_predicted, by_expected, observation.matrix, predicted.mean,
                                   HP, scratch.block(0, 0, m, n));
            retreat(first, t, false, by_log_weight);
        }
    }

public:
    explicit Worker(const Problem& problem) : Filter(problem) {
        for (Index j = 0; j < K; j += W) {
            by_dynamics.push_back({p.call, {"by_F", "by_u", "by_Q"}, n, n});
            by_observations.push_back({p.call, {"by_H", "by_d", "by_R"}, m, n});
        }
    }

    void operator()(Index sequence) {
        const Index T = begin(sequence, true);
        log_densities.resize(T);
        for (Index t = 0; t < T; ++t) read_frame(t), log_densities[t] = filter(t);

        std::fill_n(by_now.data, by_now.size(), 0);
        for (const auto& [j, log_weight] : filtered[T - 1].components) {
            read(&by_now[j], n, by.last_means.at(b, j), by.last_covs.at(b, j));
            if (by.last_log_probs) by_now(j, size) = by.last_log_probs(b, j);
        }
        for (Index t = T - 1; t >= 0; --t) {
            poll(t);
            std::fill_n(by_before.data, by_before.size(), 0);
            read_frame(t);
            receive(t);
            update_back(t);
            if (by.innovations || by.innovation_covs) innovation_back(t);
            for (Index c = 0; t > 0 && c < filtered[t - 1].size(); ++c)
                for (Index e = 0, i = filtered[t - 1].components[c].mode; e <= size; ++e)
                    by_before(i, e) += sum(std::exchange(by_sources(c, e), V{}));
            std::copy_n(by_before.data, by_before.size(), by_now.data);
        }
        by_m0.flush(), by_P0.flush();
        for (ByAffine& each : by_dynamics) each.flush();
        for (ByAffine& each : by_observations) each.flush();
    }
};

} // namespace
} // namespace ssm::switching

KERNEL(switching_gradient) {
    const ssm::switching::Problem problem(call);
    call.parallel(problem.batch, [&] { return ssm::switching::Worker(problem); });
}
