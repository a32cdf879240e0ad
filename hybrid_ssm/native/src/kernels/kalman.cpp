// Kalman filter and Rauch-Tung-Striebel smoother, a sequence per lane.
//
// Covariances do not depend on the values observed, which saves work in two ways. While the model
// and the pattern of missing channels stay the same they converge, and once they have done so to
// rounding error only the means are computed. And when the whole batch is `alike` (one model, one
// length, nothing missing) one covariance serves many columns of means.
#include <deque>
#include <memory>
#include <numeric>

#include "linear.hpp"

namespace ssm {
namespace {

Index parts(Index total, Index size) { return (total + size - 1) / size; }

template <class T> struct Problem : LinearProblem<T> {
    Array<T> cross_covs;
    bool alike, complete;
    std::vector<Index> order; // longest first, so that the lanes of a group end together

    explicit Problem(const Call& call)
        : LinearProblem<T>(call), cross_covs(call.optional<T>("cross_covs")),
          alike(call.number("alike") != 0), complete(call.number("complete") != 0),
          order(this->batch) {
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
        constexpr auto tolerance = Scalar<V>(sizeof(Scalar<V>) == 8 ? 3e-14 : 2e-6);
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

template <class V> class Worker {
    using T = Scalar<V>;
    static constexpr bool single = sizeof(T) == 4;
    static constexpr int W = lanes<V>;

    const Problem<T>& p;
    const Index columns, n = p.n, m = p.m;
    Gathered<V> F{n, n}, Q{n, n}, H{m, n}, R{m, m}, P0{n, n};
    Matrix<V> u{n, columns}, d{m, columns}, y{m, columns}, innovation{m, columns};
    Matrix<V> mean{n, columns}, cov{n, n}, scratch{n, n}, cross{n, n}, last_cov{n, n};
    Prediction<V> predicted{n};
    Update<V> update{n, m};
    Channels<V> channels{n, m};
    Convergence<V> convergence{n};
    std::deque<Reversal<V>> reversals; // a run of settled frames shares one
    std::vector<size_t> reversal_at;   // [t] steps back from frame t
    std::unique_ptr<V[]> means;        // per frame: predicted, then filtered
    // By slot, which is lane s % W of column s / W. Spare slots repeat the last that is used.
    std::vector<Index> sequence, length;
    Index used = 0;

    View<V> predicted_mean(Index t) {
        return view(&means[p.smooth ? 2 * n * columns * t : 0], n, columns);
    }
    View<V> filtered_mean(Index t) { return view(&predicted_mean(t)[n], n, columns); }

    // A slot that has ended repeats its last frame, and its results are ignored.
    const T* at(const Array<const T>& array, Index slot, Index t) const {
        return array.at(sequence[slot], std::min(t, length[slot] - 1));
    }

    // Fill `target` with every slot's vector, unless that is still the one of the frame before.
    void read(const View<V>& target, const Array<const T>& array, Index t) const {
        for (Index c = 0; c < columns && (t == 0 || array.stride[1]); ++c)
            gather(target.column(c), [&](int l) { return at(array, c * W + l, t); });
    }

    // The same for a matrix. True if it changed.
    bool read_matrix(Gathered<V>& target, const Array<const T>& array, Index t) const {
        return (t == 0 || array.stride[1]) && target.gather([&](int l) { return at(array, l, t); });
    }

    void check(V failed, Index t) const {
        for (int l = 0; l < W; ++l)
            if (get(failed, l) != 0 && t < length[l]) throw Breakdown{sequence[l], t};
    }

    // The covariance half of frame t.
    void advance(Index t) {
        if (t == 0) copy(predicted.cov, P0);
        else predicted.predict_cov(cov, F, Q);
        if (t > 0 && p.smooth) {
            if (++reversal_at[t] > reversals.size()) reversals.emplace_back(n);
            const V singular = reversals[reversal_at[t] - 1].reverse(cov, predicted, scratch);
            if (single) check(singular, t);
        }
        V failed = channels.update_cov(update, cov, predicted.cov, H, R);
        for (Index i = 0; single && i < n; ++i)
            failed += cov(i, i) >= least_pivot<V> * predicted.cov(i, i) ? V{} : splat<V>(1);
        check(failed, t);
        convergence.watch(cov);
    }

    // A settled covariance is copied from the output of the neighbouring frame `same`.
    void emit(const Array<T>& output, const View<V>& values, Index t, Index same) const {
        const Index count = !output ? 0 : p.alike ? sequence[0] == 0 : used;
        for (int l = 0; l < count && t < length[l]; ++l) {
            T* target = output.at(sequence[l], t);
            if (same < 0 || same >= length[l]) scatter(target, values, l);
            else std::copy_n(output.at(sequence[l], same), output.stride[1], target);
        }
    }

    void emit_state(Index t, const View<V>& state, Index same) const {
        for (Index s = 0; s < used && t < length[s]; ++s)
            scatter(p.means.at(sequence[s], t), state.column(s / W), int(s % W));
        emit(p.covs, cov, t, same);
        emit(p.variances, View<V>{cov.data, n, 1, n + 1}, t, same);
    }

    static void copy_lane(const View<V>& target, const View<V>& source, int l) {
        for (Index i = 0; i < target.rows; ++i)
            for (Index j = 0; j < target.cols; ++j) set(target(i, j), l, get(source(i, j), l));
    }

    void forward() {
        std::vector<double> total(sequence.size());
        for (Index t = 0; t < length[0]; ++t) {
            read(y, p.y, t), read(u, p.u, t), read(d, p.d, t);
            int changes = t == 0 || !p.complete ? channels.observe(y) : 0;
            changes += read_matrix(F, p.F, t) + read_matrix(Q, p.Q, t);
            changes += read_matrix(H, p.H, t) + read_matrix(R, p.R, t);
            if (changes || t == 0) convergence.restart();
            const bool settled = convergence.settled;
            if (p.smooth) reversal_at[t] = t ? reversal_at[t - 1] : 0;
            if (!settled) advance(t);

            const View<V> prior = predicted_mean(t), posterior = filtered_mean(t);
            if (t > 0) multiply_add(prior, u, F, filtered_mean(t - 1));
            for (Index c = 0; t == 0 && c < columns; ++c)
                gather(prior.column(c), [&](int l) { return p.m0.at(sequence[c * W + l]); });
            multiply_add(innovation, d, H, prior);
            channels.innovate(innovation, y);
            update.correct(posterior, prior, innovation);

            for (Index c = 0; c < columns; ++c) {
                const V density = update.log_density(innovation.column(c), channels.observed);
                for (Index s = c * W; s < (c + 1) * W && t < length[s]; ++s)
                    if (!std::isfinite(total[s] += get(density, int(s - c * W))))
                        throw Breakdown{sequence[s], t};
            }
            for (int l = 0; l < W; ++l)
                if (t + 1 == length[l]) copy_lane(last_cov, cov, l);
            if (!p.smooth) emit_state(t, posterior, settled ? t - 1 : -1);
        }
        for (Index s = 0; s < used; ++s) p.log_likelihood(sequence[s]) = total[s];
    }

    void backward() {
        for (Index t = length[0] - 1; t >= 0; --t) {
            bool settled = false;
            if (t + 1 < length[0]) {
                const Reversal<V>& back = reversals[reversal_at[t + 1] - 1];
                const View<V> surprise = predicted_mean(t + 1);
                for (Index e = 0; e < mean.size(); ++e)
                    surprise.data[e] = mean.data[e] - surprise.data[e];
                back.smooth_mean(mean, filtered_mean(t), surprise);
                if (t + 2 < length[0] && reversal_at[t + 2] != reversal_at[t + 1])
                    convergence.restart();
                settled = convergence.settled;
                if (!settled) {
                    back.smooth_cov(cov, cross, cov);
                    convergence.watch(cov);
                }
                emit(p.cross_covs, cross, t + 1, settled ? t + 2 : -1);
            }
            for (int l = 0; l < W; ++l) {
                if (t + 1 != length[l]) continue;
                copy_lane(mean, filtered_mean(t), l);
                copy_lane(cov, last_cov, l);
                convergence.restart();
            }
            emit_state(t, mean, settled ? t + 1 : -1);
        }
    }

public:
    Worker(const Problem<T>& problem, Index columns)
        : p(problem), columns(columns), sequence(columns * W), length(columns * W) {
        reversal_at.resize(p.smooth ? p.lengths(p.order[0]) : 1);
        means.reset(new V[2 * n * columns * reversal_at.size()]);
    }

    void operator()(Index group) {
        const Index slots = columns * W;
        used = std::min(slots, p.batch - group * slots);
        for (Index s = 0; s < slots; ++s) {
            sequence[s] = p.order[group * slots + std::min(s, used - 1)];
            length[s] = p.lengths(sequence[s]);
        }
        P0.gather([&](int l) { return p.P0.at(sequence[l]); });
        forward();
        if (p.smooth) backward();
    }
};

template <class V> void run(const Call& call) {
    const Problem<Scalar<V>> problem(call);
    const Index packs = parts(problem.batch, lanes<V>);
    const Index columns = problem.alike ? std::min<Index>(32, parts(packs, call.threads)) : 1;
    call.parallel(parts(packs, columns), [&] { return Worker<V>(problem, columns); });
}

} // namespace

KERNEL(kalman) {
    if (call.holds<float>("y")) run<Pack<float>>(call);
    // With a thread for every sequence, lanes would only multiply the memory.
    else if (call.array<const double>("y").shape[0] <= call.threads) run<double>(call);
    else run<Pack<double>>(call);
}

} // namespace ssm
