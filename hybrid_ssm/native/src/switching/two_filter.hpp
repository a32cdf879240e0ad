// The two-filter smoother's step back: the twin of inference/switching/two_filter.py, which has
// the equations. One mode is in each lane.
#pragma once

#include "switching/problem.hpp"

namespace ssm::switching {

// An observation 0 = C x + c + N(0, noise) of k channels, in one block of numbers.
struct Evidence {
    Matrix<V> numbers;
    View<V> C, c, noise;
    Evidence(Index k, Index n)
        : numbers(k * (n + 1 + k)), C(view(numbers.data, k, n)), c(view(&C[k], k)),
          noise(view(&c[k], k, k)) {}
};

// A Kalman update in units of its innovation's root L: W = L^-1 C, A = W P, and its move A' e.
struct Whitened {
    Matrix<V> W, A, e, move;
    Whitened(Index k, Index n) : W(k, n), A(k, n), e(k), move(n) {}

    // Returns the log-density up to a constant, or NaN. The noise is overwritten with L.
    V update(const Gaussian<V>& prior, const Evidence& seen) {
        const View<V>& L = seen.noise;
        multiply(A, seen.C, prior.cov);
        tiles::product<V>(L, L, 1, A, seen.C.t(), true);
        const V singular = cholesky<V>(L, least_pivot<V>);
        solve_lower(W, L, seen.C), solve_lower(A, L, A);
        multiply_add(e, seen.c, seen.C, prior.mean);
        solve_lower(e, L, e);
        V squares{};
        for (Index i = 0; i < e.rows; ++i) e[i] = -e[i], squares += e[i] * e[i];
        multiply(move, A.t(), e);
        const V nan = splat<V>(std::numeric_limits<double>::quiet_NaN());
        return singular == V{} ? -0.5 * squares - half_log_det(L) : nan;
    }
};

// A mixture of updates of one prior, and the one pseudo-observation that stands for it.
class Merger {
    const Index n;
    Matrix<V> M{n, n}, B{n, n}, move{n}, information{n}, S{n, n}, CP{n, n}, scaled{n, n}, all_gaps;
    View<V> gaps; // a column for each update: its move less the mean, times its weight's root

    static constexpr double eps = std::numeric_limits<double>::epsilon();

    // The diagonal of <W' W>, which tells an element that is known exactly from rounding.
    void add_information(const View<V>& white, V weight) {
        for (Index i = 0; i < n; ++i) {
            V squares{};
            for (Index k = 0; k < white.rows; ++k) squares += white(k, i) * white(k, i);
            information[i] += weight * squares;
        }
    }

public:
    Merger(Index n, Index most) : n(n), all_gaps(n, most) {}

    void take(const Whitened& only) {
        symmetric_add(M, View<V>{}, only.A.t(), only.A);
        multiply(B, only.A.t(), only.W);
        copy(move, only.move);
        std::fill_n(information.data, n, V{});
        add_information(only.W, splat<V>(1));
        gaps.cols = 0;
    }

    // In each lane the weights sum to one. The updates have n channels.
    void take(const Whitened* updates, const V* weights, Index count) {
        for (Matrix<V>* each : {&M, &B, &move, &information})
            std::fill_n(each->data, each->size(), V{});
        for (Index r = 0; r < count; ++r) {
            if (sum(weights[r]) == 0) continue;
            for (Index e = 0; e < n * n; ++e) scaled.data[e] = weights[r] * updates[r].A.data[e];
            tiles::product<V>(M, M, 1, scaled.t(), updates[r].A, true);
            multiply_add(B, B, scaled.t(), updates[r].W);
            add_information(updates[r].W, weights[r]);
            for (Index i = 0; i < n; ++i) move[i] += weights[r] * updates[r].move[i];
        }
        mirror(M);
        gaps = view(all_gaps.data, n, count);
        for (Index r = 0; r < count; ++r) {
            const V root = sqrt(weights[r]);
            for (Index i = 0; i < n; ++i) gaps(i, r) = root * (updates[r].move[i] - move[i]);
        }
    }

    void moments(Gaussian<V>& result, const Gaussian<V>& prior) const {
        for (Index i = 0; i < n; ++i) result.mean[i] = prior.mean[i] + move[i];
        for (Index e = 0; e < n * n; ++e) result.cov.data[e] = prior.cov.data[e] - M.data[e];
        symmetric_add(result.cov, result.cov, gaps, gaps.t());
    }

    // This uses up the sums, so it comes last.
    void evidence(const Evidence& result, const Gaussian<V>& prior) {
        const double tiny = std::sqrt(std::numeric_limits<double>::min());
        for (Index i = 0; i < n; ++i)
            M(i, i) +=
                4 * n * eps * M(i, i) + eps * std::sqrt(eps) / max(information[i], splat<V>(tiny));
        cholesky<V>(M, 0);
        solve_lower(result.C, M, B), solve_lower(move, M, move);
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j < n; ++j) S(i, j) = splat<V>(i == j);
        if (gaps.cols > 0) solve_lower(gaps, M, gaps), symmetric_add(S, S, gaps, gaps.t());
        multiply(result.c, result.C, prior.mean);
        multiply_add(result.c, result.c, S, move);
        for (Index i = 0; i < n; ++i) result.c[i] = -result.c[i];
        multiply(CP, result.C, prior.cov);
        symmetric_add(result.noise, S, CP, result.C.t(), -1);
        for (Index i = 0; i < n; ++i) result.noise(i, i) += n * eps * S(i, i);
    }
};

class TwoFilter {
    // From an earlier component to component `later` of the next frame.
    struct Pair {
        Index later;
        double log_weight;
    };

    const Problem& p;
    const Index n = p.n, m = p.m, width = n * (2 * n + 1);
    Origins origins{p.K};
    Affine<V> dynamics{n, n}, observation{m, n};
    Gaussian<V> state{n}, revised{n};
    Prediction<V> predicted{n};
    Evidence future{n, n}, passed{n, n}, both{m + n, n};
    Whitened frame{m + n, n};
    Merger merger{n, p.K};
    Matrix<V> CQ{n, n}, weights{p.K};
    Mixture earlier{n};
    // A pseudo-observation for each smoothed component: of its own state, or of the one before.
    std::vector<double> futures = std::vector<double>(p.K * width);
    std::vector<std::vector<Pair>> pairs{size_t(p.K)}; // by the earlier component
    std::vector<Index> sources;                        // the earlier components that have any
    std::vector<Whitened> updates;                     // by group of sources, then by pair
    std::vector<double> tops = std::vector<double>(p.K), totals = tops;

    template <class F> void load_future(F component) {
        gather<V>(future.numbers, [&](int l) { return &futures[component(l) * width]; });
    }

    // Spare lanes repeat the last source, and a lane that runs out of pairs repeats its last.
    Index source(size_t first, int l) const {
        return sources[std::min(first + l, sources.size() - 1)];
    }
    Index rounds(size_t first) const {
        size_t most = 0;
        for (int l = 0; l < W; ++l) most = std::max(most, pairs[source(first, l)].size());
        return Index(most);
    }

    // Stack y above the future. A missing channel gets a zero row, and unit noise of its own.
    void stack(const double* y) {
        auto seen = [=](Index i) { return y && y[i] == y[i]; };
        for (Index i = 0; i < m; ++i) {
            both.c[i] = seen(i) ? observation.offset[i] - y[i] : V{};
            for (Index j = 0; j < n; ++j) both.C(i, j) = seen(i) ? observation.matrix(i, j) : V{};
            for (Index j = 0; j <= i; ++j)
                both.noise(i, j) = seen(i) && seen(j) ? observation.noise(i, j) : splat<V>(i == j);
        }
        copy(both.C.block(m, 0, n, n), future.C), copy(both.c.block(m, 0, n, 1), future.c);
        for (Index i = m; i < m + n; ++i) std::fill_n(&both.noise(i, 0), m, V{});
        copy(both.noise.block(m, m, n, n), future.noise);
    }

    // Join frame t to each mode's future, and take that back through the mode's dynamics.
    void pass_back(const Mixture& smoothed, const double* y, Index b, Index t) {
        for (Index first = 0; first < smoothed.size(); first += W) {
            auto component = [&](int l) { return std::min(first + l, smoothed.size() - 1); };
            auto mode = [&](int l) { return smoothed.components[component(l)].mode; };
            auto where = [&](const Array<const double>& a, int l) { return a.at(b, t, mode(l)); };
            dynamics.gather(p.F, p.u, p.Q, where), observation.gather(p.H, p.d, p.R, where);
            origins.mix(state, mode, [&](Index j) { return origins.log_predicted(j); });
            predicted.predict_mean(state.mean, dynamics.matrix, dynamics.offset);
            predicted.predict_cov(state.cov, dynamics.matrix, dynamics.noise);

            load_future(component);
            stack(y);
            if (std::isnan(sum(frame.update(predicted, both)))) throw Breakdown{b, t};
            merger.take(frame);
            merger.evidence(future, predicted);

            multiply(passed.C, future.C, dynamics.matrix);
            multiply_add(passed.c, future.c, future.C, dynamics.offset);
            multiply(CQ, future.C, dynamics.noise);
            symmetric_add(passed.noise, future.noise, CQ, future.C.t());
            for (int l = 0; l < W && first + l < smoothed.size(); ++l)
                scatter<V>(&futures[(first + l) * width], passed.numbers, l);
        }
    }

    void list_pairs(const Mixture& filtered, const Mixture& smoothed) {
        for (auto& each : pairs) each.clear();
        for (Index c = 0; c < smoothed.size(); ++c)
            for (const Edge& e : origins.graph.into[smoothed.components[c].mode])
                if (origins.log_joint(e) > -infinity)
                    pairs[origins.component_of[e.state]].push_back({c, origins.log_joint(e)});
        sources.clear();
        for (Index c = 0; c < filtered.size(); ++c)
            if (!pairs[c].empty()) sources.push_back(c);
    }

    // Update the earlier belief of each pair by the later mode's future, and weigh it by the fit.
    void update_pairs(const Mixture& filtered, Index b, Index t) {
        size_t used = 0;
        for (size_t first = 0; first < sources.size(); first += W) {
            filtered.gather(state, [&](int l) { return source(first, l); });
            for (size_t r = 0, count = rounds(first); r < count; ++r, ++used) {
                if (used == updates.size()) updates.emplace_back(n, n);
                load_future([&](int l) {
                    const auto& own = pairs[source(first, l)];
                    return own[std::min(r, own.size() - 1)].later;
                });
                const V log_density = updates[used].update(state, future);
                if (!std::isfinite(sum(log_density))) throw Breakdown{b, t};
                for (int l = 0; l < W && first + l < sources.size(); ++l)
                    if (auto& own = pairs[sources[first + l]]; r < own.size())
                        own[r].log_weight += get(log_density, l);
            }
        }
    }

    // Share each later mode's probability among its pairs. Returns the least weight worth keeping.
    double share_out(const Mixture& smoothed) {
        auto each_pair = [&](auto body) {
            for (Index c : sources)
                for (Pair& pair : pairs[c]) body(pair.later, pair.log_weight);
        };
        std::fill(tops.begin(), tops.end(), -infinity), std::fill(totals.begin(), totals.end(), 0);
        each_pair([&](Index c, double& weight) { tops[c] = max(tops[c], weight); });
        each_pair([&](Index c, double& weight) { totals[c] += std::exp(weight -= tops[c]); });
        double top = -infinity;
        for (Index c = 0; c < smoothed.size(); ++c) {
            totals[c] = smoothed.components[c].log_weight - std::log(totals[c]);
            top = max(top, totals[c]);
        }
        each_pair([&](Index c, double& weight) { weight += totals[c]; });
        return top + std::log(max(p.prune, negligible));
    }

    // Fill `earlier` and its futures, from the pairs whose log-weights reach `least`.
    void merge_pairs(const Mixture& filtered, double least) {
        earlier.clear();
        const Whitened* group = updates.data();
        for (size_t first = 0; first < sources.size(); first += W) {
            const Index count = rounds(first);
            V total{};
            for (Index r = 0; r < count; ++r)
                total += weights[r] = generate<V>([&](int l) {
                    const auto& own = pairs[source(first, l)];
                    const bool kept = r < Index(own.size()) && own[r].log_weight >= least;
                    return kept ? std::exp(own[r].log_weight) : 0;
                });
            const Whitened* own = std::exchange(group, group + count);
            if (sum(total) == 0) continue;
            for (Index r = 0; r < count; ++r) weights[r] /= total > V{} ? total : splat<V>(1);
            filtered.gather(state, [&](int l) { return source(first, l); });
            merger.take(own, weights.data, count);
            merger.moments(revised, state);
            merger.evidence(future, state);
            for (int l = 0; l < W && first + l < sources.size(); ++l) {
                if (get(total, l) == 0) continue;
                scatter<V>(&futures[earlier.size() * width], future.numbers, l);
                const Index mode = filtered.components[sources[first + l]].mode;
                earlier.add(mode, std::log(get(total, l)), revised, l);
            }
        }
    }

public:
    explicit TwoFilter(const Problem& problem) : p(problem) {}

    // At the last frame nothing follows: C = 0, c = 0, and unit noise.
    void start() {
        std::fill(futures.begin(), futures.end(), 0);
        for (Index c = 0; c < p.K; ++c)
            for (Index i = 0; i < n; ++i) futures[c * width + n * (n + 1) + i * (n + 1)] = 1;
    }

    // Take `smoothed` from frame t to that of `filtered`, t - 1. y is null if it was rejected.
    void step(Mixture& smoothed, const Mixture& filtered, const double* y, Index b, Index t) {
        origins.read(filtered, p.transition.at(b, t));
        pass_back(smoothed, y, b, t);
        list_pairs(filtered, smoothed);
        update_pairs(filtered, b, t);
        const double least = share_out(smoothed);
        merge_pairs(filtered, least);
        const double log_total = earlier.normalise();
        for (size_t s = 0; p.transitions && s < sources.size(); ++s)
            for (const Pair& pair : pairs[sources[s]]) {
                const Index i = filtered.components[sources[s]].mode;
                const Index j = smoothed.components[pair.later].mode;
                if (pair.log_weight >= least)
                    p.transitions(b, i, j) += std::exp(pair.log_weight - log_total);
            }
        std::swap(smoothed, earlier);
    }
};

} // namespace ssm::switching
