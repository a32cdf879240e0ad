// A belief that is a mixture of Gaussians, one for each mode that has probability.
#pragma once

#include "gaussian.hpp"
#include "graph.hpp"

namespace ssm {

// A packed Gaussian is its mean, followed by the lower triangle of its covariance.
inline Index packed_size(Index n) { return n + n * (n + 1) / 2; }

template <class V> void pack(V* target, const Gaussian<V>& state) {
    const Index n = state.mean.rows;
    target = std::copy_n(state.mean.data, n, target);
    for (Index i = 0; i < n; ++i)
        for (Index j = 0; j <= i; ++j) *target++ = state.cov(i, j);
}

template <class V, class F> void unpack(Gaussian<V>& state, F element) {
    const Index n = state.mean.rows;
    const View<V> cov = state.cov;
    Index e = 0;
    for (Index i = 0; i < n; ++i) state.mean[i] = element(e++);
    for (Index i = 0; i < n; ++i)
        for (Index j = 0; j <= i; ++j) cov(i, j) = cov(j, i) = element(e++);
}

// Each component is stored packed.
class Mixture {
    using V = Pack<double>;
    static constexpr Index W = lanes<V>;
    Index n, width;
    std::vector<double> numbers;

    // Room that every mixture of a thread shares.
    static V* scratch(Index size) {
        thread_local std::vector<V> room;
        if (Index(room.size()) < size) room.resize(size);
        return room.data();
    }

public:
    struct Component {
        Index mode;
        double log_weight;
    };
    std::vector<Component> components;

    // Rows are padded, so that `mix` can read eight numbers at a time.
    explicit Mixture(Index n) : n(n), width((packed_size(n) + 7) / 8 * 8) {}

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
        scatter(target, state.mean, lane);
        target += n;
        for (Index i = 0; i < n; target += ++i) scatter(target, view(&state.cov[i], i + 1), lane);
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
        const Index count = parts.size(), size = n, step = width;
        const Index packs = (size + W - 1) / W;
        V* shares = scratch(count * (1 + size + packs) + size * packs);
        const double* first = parts[0];
        for (Index c = 0; c < count; ++c)
            shares[c] = splat<V>(std::exp(parts.components[c].log_weight - total));
        for (Index e = 0; e < step; e += 8) {
            V sums[8 / W] = {};
            for (Index c = 0; c < count; ++c)
                for (Index k = 0; k < 8 / W; ++k)
                    sums[k] += shares[c] * load<V>(first + c * step + e + k * W);
            for (Index k = 0; k < 8 / W; ++k) store(target + e + k * W, sums[k]);
        }
        // The spread of the means, with a run of each row's elements in the lanes.
        const View<V> weighted = view(shares + count, count, size);
        const View<V> gaps = view(&weighted[count], count, packs);
        const View<V> spread = view(&gaps[count], size, packs);
        for (Index c = 0; c < count; ++c) {
            const double* part = first + c * step;
            for (Index i = 0; i < size; ++i) weighted(c, i) = shares[c] * (part[i] - target[i]);
            for (Index k = 0; k < packs; ++k)
                gaps(c, k) = load<V>(part + k * W) - load<V>(target + k * W);
        }
        multiply(spread, weighted.t(), gaps);
        double* cov = target + size;
        for (Index i = 0; i < size; ++i)
            for (Index j = 0; j <= i; ++j) *cov++ += get(spread(i, j / W), int(j % W));
    }

    // Collapse in every lane at once: component which[s] has the weight shares[s] in each.
    void mix(Gaussian<V>& state, const std::vector<Index>& which, const V* shares) const {
        const Index count = Index(which.size()), size = n, step = width;
        V* mixed = scratch(step + 2 * size * count);
        for (Index e = 0; e < step; e += 8) {
            V total[8];
            for (int k = 0; k < 8; ++k) total[k] = shares[0] * (*this)[which[0]][e + k];
            for (Index s = 1; s < count; ++s) {
                const double* part = (*this)[which[s]] + e;
                for (int k = 0; k < 8; ++k) total[k] += shares[s] * part[k];
            }
            for (int k = 0; k < 8; ++k) mixed[e + k] = total[k];
        }
        unpack(state, [&](Index e) { return mixed[e]; });
        const View<V> gaps = view(mixed + step, count, size);
        const View<V> weighted = view(&gaps[count], count, size);
        for (Index s = 0; s < count; ++s) {
            const double* part = (*this)[which[s]];
            const V share = shares[s];
            for (Index i = 0; i < size; ++i) {
                const V gap = part[i] - mixed[i];
                gaps(s, i) = gap, weighted(s, i) = share * gap;
            }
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
};

} // namespace ssm
