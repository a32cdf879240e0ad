// Kalman filter and Rauch-Tung-Striebel smoother, a sequence per lane.
//
// Covariances do not depend on the values observed, which saves work in two ways. While the model
// and the pattern of missing channels stay the same they converge, and once they have done so to
// rounding error only the means are computed. And when the whole batch is `alike` (one model, one
// length, nothing missing) a thread computes them for its first group and replays them for the
// rest.
#include <deque>
#include <numeric>

#include "linear.hpp"

namespace ssm {
namespace {

template <class T> struct Problem : LinearProblem<T> {
    Array<T> cross_covs;
    bool alike;
    std::vector<Index> order; // longest first, so that the lanes of a group end together

    explicit Problem(const Call& call)
        : LinearProblem<T>(call), cross_covs(call.optional<T>("cross_covs")),
          alike(call.number("alike") != 0), order(this->batch) {
        std::iota(order.begin(), order.end(), 0);
        std::stable_sort(order.begin(), order.end(),
                         [&](Index a, Index b) { return this->lengths(a) > this->lengths(b); });
    }
};

// Tells when a covariance has stopped changing.
template <class V> class Convergence {
    static constexpr int interval = 4;
    Matrix<V> earlier;
    Index steps = 0;

public:
    bool settled = false;
    explicit Convergence(Index n) : earlier(n, n) {}

    void restart() { steps = 0, settled = false; }

    void watch(const View<V>& P) {
        if (++steps % interval) return;
        constexpr auto tolerance = 16 * std::numeric_limits<Scalar<V>>::epsilon();
        settled = steps > interval;
        for (Index i = 0; i < P.rows && settled; ++i) {
            V moved{};
            for (Index j = 0; j <= i; ++j) {
                const V change = P(i, j) - earlier(i, j);
                moved += change * change / (tolerance * tolerance) <= P(i, i) * P(j, j)
                             ? V{}
                             : splat<V>(1);
            }
            settled = sum(moved) == 0;
        }
        copy(earlier, P);
    }
};

// The steps of a pass, a run of frames sharing one. Their memory is reused by the next pass.
template <class Step> struct Tape {
    std::deque<Step> steps;
    size_t used = 0;
    template <class... Sizes> Step* add(Sizes... sizes) {
        if (used == steps.size()) steps.emplace_back(sizes...);
        return &steps[used++];
    }
};

template <class V> class Worker {
    using T = Scalar<V>;
    static constexpr bool single = sizeof(T) == 4;

    const Problem<T>& p;
    const Index n = p.n, m = p.m;
    const bool varying = p.F.stride[1] || p.u.stride[1] || p.Q.stride[1] || p.H.stride[1] ||
                         p.d.stride[1] || p.R.stride[1];
    Affine<V> dynamics{n, n}, sensor{m, n};
    Gathered<V> m0{n}, P0{n, n};
    Prediction<V> predicted{n};
    Gaussian<V> state{n};
    Channels<V> channels{n, m};
    Convergence<V> convergence{n};
    Matrix<V> y{m}, innovation{m}, scratch{n, n}, cross{n, n}, last_cov{n, n};
    Tape<Update<V>> updates;
    Tape<Reversal<V>> reversals;
    std::vector<const Update<V>*> update_at;
    std::vector<const Reversal<V>*> reversal_at; // [t] steps back from frame t
    std::vector<V> means;                        // per frame: predicted, then filtered
    Index sequence[lanes<V>], length[lanes<V>];
    int used = 0;
    bool replay = false;

    View<V> predicted_mean(Index t) { return view(&means[p.smooth ? 2 * n * t : 0], n); }
    View<V> filtered_mean(Index t) { return view(&predicted_mean(t)[0] + n, n); }

    void check(V failed, Index t) const {
        for (int l = 0; l < used; ++l)
            if (get(failed, l) != 0 && t < length[l]) throw Breakdown{sequence[l], t};
    }

    // The covariance half of frame t.
    void advance(Index t) {
        if (t == 0) copy(predicted.cov, P0);
        else predicted.predict_cov(state.cov, dynamics.matrix, dynamics.noise);
        if (t > 0 && p.smooth) {
            Reversal<V>* reversal = reversals.add(n);
            const V singular = reversal->reverse(state.cov, predicted, scratch);
            if (single) check(singular, t);
            reversal_at[t] = reversal;
        }
        if (!p.alike) updates.used = 0;
        Update<V>* update = updates.add(n, m);
        V failed =
            channels.update_cov(*update, state.cov, predicted.cov, sensor.matrix, sensor.noise);
        for (Index i = 0; single && i < n; ++i)
            failed += state.cov(i, i) >= least_pivot<V> * predicted.cov(i, i) ? V{} : splat<V>(1);
        check(failed, t);
        update_at[t] = update;
        convergence.watch(state.cov);
    }

    // A settled covariance is copied from the output of the neighbouring frame `same`.
    void emit(const Array<T>& output, const View<V>& values, Index t, Index same) const {
        for (int l = 0; output && l < used; ++l) {
            if (t >= length[l] || (p.alike && sequence[l] > 0)) continue;
            if (same < 0 || same >= length[l]) scatter(output.at(sequence[l], t), values, l);
            else
                std::copy_n(output.at(sequence[l], same), output.stride[1],
                            output.at(sequence[l], t));
        }
    }

    void emit_state(Index t, const View<V>& mean, Index same) const {
        for (int l = 0; l < used; ++l)
            if (t < length[l]) scatter(p.means.at(sequence[l], t), mean, l);
        if (replay) return;
        emit(p.covs, state.cov, t, same);
        emit(p.variances, View<V>{state.cov.data, n, 1, n + 1}, t, same);
    }

    void copy_lane(const Matrix<V>& target, const View<V>& source, int l) const {
        for (Index e = 0; e < target.size(); ++e) set(target.data[e], l, get(source.data[e], l));
    }

    void forward() {
        double total[lanes<V>] = {};
        for (Index t = 0; t < length[0]; ++t) {
            // A lane that has ended repeats its last frame, and its results are ignored.
            auto where = [&](const Array<const T>& array, int l) {
                return array.at(sequence[l], std::min(t, length[l] - 1));
            };
            const T* frame[lanes<V>];
            for (int l = 0; l < lanes<V>; ++l) frame[l] = where(p.y, l);
            for (Index i = 0; i < m; ++i) y[i] = generate<V>([&](int l) { return frame[l][i]; });
            bool changed = channels.observe(y) || t == 0;
            if (t == 0 || varying) {
                changed |= dynamics.gather(p.F, p.u, p.Q, where);
                changed |= sensor.gather(p.H, p.d, p.R, where);
            }
            if (changed) convergence.restart();

            const bool settled = convergence.settled;
            if (!replay && !settled) advance(t);
            else if (!replay) update_at[t] = update_at[t - 1], reversal_at[t] = reversal_at[t - 1];

            const View<V> prior = predicted_mean(t), posterior = filtered_mean(t);
            if (t == 0) copy(prior, m0);
            else multiply_add(prior, dynamics.offset, dynamics.matrix, filtered_mean(t - 1));
            multiply_add(innovation, sensor.offset, sensor.matrix, prior);
            channels.innovate(innovation, y);
            const V density =
                update_at[t]->update_mean(posterior, prior, innovation, channels.observed);

            for (int l = 0; l < lanes<V> && t < length[l]; ++l) {
                if (!std::isfinite(total[l] += get(density, l))) throw Breakdown{sequence[l], t};
                if (t + 1 < length[l]) continue;
                p.log_likelihood(sequence[l]) = total[l];
                copy_lane(last_cov, state.cov, l);
            }
            if (!p.smooth) emit_state(t, posterior, settled ? t - 1 : -1);
        }
    }

    void backward() {
        convergence.restart();
        for (Index t = length[0] - 1; t >= 0; --t) {
            bool settled = false;
            if (t + 1 < length[0]) {
                const Reversal<V>& back = *reversal_at[t + 1];
                const View<V> surprise = predicted_mean(t + 1);
                for (Index i = 0; i < n; ++i) surprise[i] = state.mean[i] - surprise[i];
                back.smooth_mean(state.mean, filtered_mean(t), surprise);
                if (t + 2 < length[0] && reversal_at[t + 2] != &back) convergence.restart();
                settled = convergence.settled;
                if (!replay && !settled) {
                    back.smooth_cov(state.cov, cross, state.cov);
                    convergence.watch(state.cov);
                }
                if (!replay) emit(p.cross_covs, cross, t + 1, settled ? t + 2 : -1);
            }
            for (int l = 0; l < lanes<V>; ++l) {
                if (t + 1 != length[l]) continue;
                copy_lane(state.mean, filtered_mean(t), l);
                copy_lane(state.cov, last_cov, l);
                convergence.restart();
            }
            emit_state(t, state.mean, settled ? t + 1 : -1);
        }
    }

public:
    explicit Worker(const Problem<T>& problem) : p(problem) {}

    void operator()(Index group) {
        used = int(std::min<Index>(lanes<V>, p.batch - group * lanes<V>));
        for (int l = 0; l < lanes<V>; ++l) {
            sequence[l] = p.order[group * lanes<V> + std::min(l, used - 1)];
            length[l] = p.lengths(sequence[l]);
        }
        m0.gather([&](int l) { return p.m0.at(sequence[l]); });
        P0.gather([&](int l) { return p.P0.at(sequence[l]); });
        update_at.resize(length[0]);
        reversal_at.resize(length[0]);
        means.resize(2 * n * (p.smooth ? length[0] : 1));
        updates.used = reversals.used = 0;
        forward();
        if (p.smooth) backward();
        replay = p.alike;
    }
};

template <class V> void run(const Call& call) {
    const Problem<Scalar<V>> problem(call);
    call.parallel((problem.batch + lanes<V> - 1) / lanes<V>, [&] { return Worker<V>(problem); });
}

} // namespace

KERNEL(kalman) {
    if (call.holds<float>("y")) run<Pack<float>>(call);
    // With a thread for every sequence, lanes would only multiply the memory.
    else if (call.array<const double>("y").shape[0] <= call.threads) run<double>(call);
    else run<Pack<double>>(call);
}

} // namespace ssm
