// A belief that is a mixture of Gaussians, one for each mode that has probability.
#pragma once

#include "gaussian.hpp"
#include "graph.hpp"

namespace ssm {

// Each component is stored as its mean followed by the lower triangle of its covariance.
class Mixture {
    using V = Pack<double>;
    Index n, width;
    std::vector<double> numbers;

public:
    struct Component {
        Index mode;
        double log_weight;
    };
    std::vector<Component> components;

    // Rows are padded, so that `mix` can read eight numbers at a time.
    explicit Mixture(Index n) : n(n), width((n + n * (n + 1) / 2 + 7) / 8 * 8) {}

    Index size() const { return Index(components.size()); }
    const double* operator[](Index c) const { return &numbers[c * width]; }
    void clear() { components.clear(), numbers.clear(); }

    double* add(Index mode, double log_weight) {
        components.push_back({mode, log_weight});
        numbers.resize(numbers.size() + width);
        return &numbers[numbers.size() - width];
    }

    void add(Index mode, double log_weight, const Gaussian<V>& state, int lane) {
        double* target = add(mode, log_weight);
        for (Index i = 0; i < n; ++i) *target++ = get(state.mean[i], lane);
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j <= i; ++j) *target++ = get(state.cov(i, j), lane);
    }

    // Put component which(l) in lane l.
    template <class F> void gather(Gaussian<V>& state, F which) const {
        const double* source[lanes<V>];
        for (int l = 0; l < lanes<V>; ++l) source[l] = (*this)[which(l)];
        unpack(state, [&](Index e) { return generate<V>([&](int l) { return source[l][e]; }); });
    }

    // Scale the weights to sum to one, and return the logarithm of what they summed to.
    double normalise() {
        const double total = log_sum(components, [](Component c) { return c.log_weight; });
        for (Component& c : components) c.log_weight -= total;
        return total;
    }

    // Drop the components whose weight is below `share` of the largest.
    void prune(double share) {
        if (share <= 0) return;
        double least = -infinity;
        for (Component c : components) least = max(least, c.log_weight + std::log(share));
        Index kept = 0;
        for (Index c = 0; c < size(); ++c) {
            if (components[c].log_weight < least) continue;
            if (kept < c) std::copy_n((*this)[c], width, &numbers[kept * width]);
            components[kept++] = components[c];
        }
        components.resize(kept), numbers.resize(kept * width);
    }

    // Add one component with the weight, mean and covariance of all of `parts`.
    void add_collapsed(Index mode, const Mixture& parts) {
        const double total = log_sum(parts.components, [](Component c) { return c.log_weight; });
        double* target = add(mode, total);
        thread_local std::vector<double> weights, gap;
        weights.resize(parts.size()), gap.resize(n);
        for (Index c = 0; c < parts.size(); ++c) {
            const double w = weights[c] = std::exp(parts.components[c].log_weight - total);
            for (Index e = 0; e < width; ++e) target[e] += w * parts[c][e];
        }
        for (Index c = 0; c < parts.size() && parts.size() > 1; ++c) {
            double* cov = target + n;
            for (Index i = 0; i < n; ++i) gap[i] = parts[c][i] - target[i];
            for (Index i = 0; i < n; ++i)
                for (Index j = 0; j <= i; ++j) *cov++ += weights[c] * gap[i] * gap[j];
        }
    }

    // Collapse in every lane at once: component which[s] has the weight weights[s] in each.
    void mix(Gaussian<V>& state, const std::vector<Index>& which, const V* weights,
             std::vector<V>& scratch) const {
        const Index count = Index(which.size());
        scratch.resize(width + 2 * n * count);
        V* mixed = scratch.data();
        for (Index e = 0; e < width; e += 8) {
            V total[8] = {};
            for (Index s = 0; s < count; ++s)
                for (int k = 0; k < 8; ++k) total[k] += weights[s] * (*this)[which[s]][e + k];
            std::copy_n(total, 8, mixed + e);
        }
        unpack(state, [&](Index e) { return mixed[e]; });
        const View<V> gaps = view(mixed + width, count, n), weighted = view(&gaps[count], count, n);
        for (Index s = 0; s < count; ++s)
            for (Index i = 0; i < n; ++i) {
                gaps(s, i) = (*this)[which[s]][i] - mixed[i];
                weighted(s, i) = weights[s] * gaps(s, i);
            }
        symmetric_add(state.cov, state.cov, weighted.t(), gaps);
    }

    // Write component c as row-major arrays. `cov` and `variances` may be null.
    void write(Index c, double* mean, double* cov, double* variances) const {
        const double* source = (*this)[c] + n;
        std::copy_n((*this)[c], n, mean);
        for (Index i = 0; i < n; source += ++i) {
            for (Index j = 0; cov && j <= i; ++j) cov[i * n + j] = cov[j * n + i] = source[j];
            if (variances) variances[i] = source[i];
        }
    }

private:
    template <class F> void unpack(Gaussian<V>& state, F element) const {
        Index e = 0;
        for (Index i = 0; i < n; ++i) state.mean[i] = element(e++);
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j <= i; ++j) state.cov(i, j) = state.cov(j, i) = element(e++);
    }
};

} // namespace ssm
