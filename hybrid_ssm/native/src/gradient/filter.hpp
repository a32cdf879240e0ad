// The filter, run again so that the way back finds its beliefs and gains.
//
//     S = H P H' + R     K = P H' S^-1     s = S^-1 (y - H m - d)     P+ = P - K H P
//
// S^-1 is zero in the rows and columns of missing channels, so no other formula needs a mask.
#pragma once

#include "covariance_form.hpp"
#include "gradient/batch.hpp"

namespace ssm::gradient {

// Frames whose covariances have settled share one of these.
template <class V> struct Gain {
    View<V> predicted, filtered, Kt, precision; // P, P+, K' and S^-1
};

template <class V> class Filter {
    using Plain = decltype(narrow(V{}));
    static constexpr bool wide = std::is_same_v<V, Wide>;

    const Slots<V>& slots;
    const Problem& p = slots.p;
    const Index n = p.n, m = p.m, columns = slots.columns, frames = p.lengths(p.order[0]);
    const bool keeps_predicted = p.by_cross_covs || p.by_innovation_covs || p.recorded_h;
    Tape<V> predicted_covs{keeps_predicted ? frames : 1, n, n}, filtered_covs{frames, n, n};
    Tape<V> gains{frames, m, n}, precisions{frames, m, m};
    Gathered<V> Q{n, n}, R{m, m};
    Matrix<V> u{n, columns}, y{m, columns}, e{m, columns}, L{m, m}, inverse{m, m};
    Matrix<Plain> present{m}, peak{n}, filtered_peak{n};
    Convergence<V> convergence{n};

    // Note which channels are present. True if they differ from those of the frame before.
    bool observe(Index t) {
        const Plain passed = generate<Plain>([&](int l) {
            return t < slots.length[l] && !(p.rejected && p.rejected(slots.sequence[l], t));
        });
        Plain changes{};
        for (Index k = 0; k < m; ++k) {
            const Plain value = narrow(y[k]), flag = value == value ? passed : Plain{};
            changes += abs(flag - present[k]), present[k] = flag;
        }
        return sum(changes) > 0;
    }

    // Rounding errors grow by the ratio of the largest variance that a state has had to that of
    // today's innovation, as after a vague prior. A `Tilt` squares the ratio of the filtered ones.
    void check_digits(const Gain<V>& now, Plain failed, bool tilted, Index t) {
        for (Index i = 0; i < n; ++i) peak[i] = max(peak[i], narrow(now.predicted(i, i)));
        for (Index k = 0; k < m; ++k) {
            Plain first = narrow(R(k, k)), second{};
            for (Index i = 0; i < n; ++i) {
                const Plain weight = narrow(H(k, i)) * narrow(H(k, i));
                first += weight * peak[i], second += weight * filtered_peak[i];
            }
            first *= narrow(now.precision(k, k)), second *= narrow(now.precision(k, k));
            const Plain growth = tilted ? first + second * second : first;
            failed += growth < (wide ? 1e26 : 1e6) ? Plain{} : splat<Plain>(1);
        }
        if (sum(failed) != 0) throw Breakdown{slots.sequence[0], t};
        for (Index i = 0; i < n; ++i)
            filtered_peak[i] = max(filtered_peak[i], narrow(now.filtered(i, i)));
    }

    void covariances(Index t, bool tilted) {
        const Gain<V> now = gain(t);
        if (t == 0) {
            gather(view(now.predicted.data, n * n), [&](int l) { return slots.at(P0, l, 0); });
        } else {
            multiply<V>(FP, F, gain(t - 1).filtered);
            symmetric_add<V>(now.predicted, Q, FP, F.t());
        }
        multiply<V>(HP, H, now.predicted);
        tiles::product<V>(L, R, 1, HP, H.t(), true);
        clear<V>(inverse);
        for (Index k = 0; k < m; ++k) {
            inverse(k, k) = present[k];
            if (sum(present[k]) == lanes<V>) continue;
            for (Index i = 0; i < n; ++i) HP(k, i) *= present[k];
            for (Index j = 0; j < m; ++j) L(std::max(j, k), std::min(j, k)) *= present[k];
            L(k, k) += 1.0 - present[k];
        }
        const V singular = cholesky<V>(L, 0);
        solve_lower<V>(now.Kt, L, HP);
        symmetric_add(now.filtered, now.predicted, now.Kt.t(), now.Kt, -1);
        solve_upper<V>(now.Kt, L, now.Kt);
        solve_lower<V>(inverse, L, inverse);
        symmetric_add<V>(now.precision, {}, inverse.t(), inverse);

        check_digits(now, narrow(singular), tilted, t);
        const View<V>& P = now.filtered;
        convergence.watch(P, [&](Index i, Index j) { return narrow(P(i, i)) * narrow(P(j, j)); });
    }

public:
    const Input m0 = timeless(p.m0), P0 = timeless(p.P0);
    Gathered<V> F{n, n}, H{m, n};
    Matrix<V> FP{n, n}, HP{m, n}; // of the last gain that was computed
    Tape<V> predicted{frames, n, columns}, filtered{frames, n, columns}, s{frames, m, columns};
    std::vector<Index> gain_index = std::vector<Index>(frames);

    explicit Filter(const Slots<V>& all) : slots(all) {}

    Gain<V> gain(Index t) const {
        const Index i = gain_index[t];
        return {predicted_covs[keeps_predicted ? i : 0], filtered_covs[i], gains[i], precisions[i]};
    }

    // The mean of frame t's prediction.
    void predict(Index t) {
        if (t == 0) {
            clear<Plain>(peak), clear<Plain>(filtered_peak), convergence.restart();
            return slots.read(predicted[0], m0, 0);
        }
        if (slots.read_matrix(F, p.F, t) + slots.read_matrix(Q, p.Q, t)) convergence.restart();
        slots.read(u, p.u, t);
        multiply_add<V>(predicted[t], u, F, filtered[t - 1]);
    }

    // The rest of frame t. True if it has a gain of its own.
    bool update(Index t, bool tilted) {
        slots.read(y, p.y, t), slots.read(e, p.d, t);
        const bool new_H = slots.read_matrix(H, p.H, t);
        if (slots.read_matrix(R, p.R, t) + observe(t) + new_H) convergence.restart();
        const bool fresh = !convergence.settled;
        gain_index[t] = t ? gain_index[t - 1] + fresh : 0;
        if (fresh) covariances(t, tilted);

        multiply_add<V>(e, e, H, predicted[t]);
        for (Index i = 0; i < e.size(); ++i) {
            const Plain value = narrow(y.data[i]);
            e.data[i] = V(value == value ? value : narrow(e.data[i])) - e.data[i];
        }
        multiply(s[t], gain(t).precision, e);
        multiply_add(filtered[t], predicted[t], gain(t).Kt.t(), e);
        return fresh;
    }
};

} // namespace ssm::gradient
