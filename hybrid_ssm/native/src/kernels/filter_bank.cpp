// The bank of filters that cleans noisy cepstra, a filter per lane: the twin of
// tasks/robust_asr/enhancement/filter_bank.py. The state stacks the latest frames, and only the
// first is observed.
#include "log_add.hpp"

namespace ssm {
namespace {

using V = Pack<double>;
using Input = Array<const double>;

class Filters {
    const Call& call;
    const Input y = call.array<const double>("y"), all_lags = call.array<const double>("lags");
    const Array<const Index> focus = call.optional<const Index>("focus");
    const Array<double> means = call.array<double>("means");
    const Array<double> log_densities = call.array<double>("log_densities");
    const Index T = y.shape[0], n = y.shape[1], K = all_lags.shape[0], N = all_lags.shape[1] * n;
    const Index settled = std::min(T, Index(call.number("settled")));
    const bool unscented = call.number("unscented") != 0, smoothed = call.number("smoothed") != 0;

    Index first = 0; // the component in lane 0
    Gathered<V> mean{n}, cov{n, n}, lags{N}, drive{n}, process_noise{n, n};
    LogAdd<V> observation{call, n};
    Linearised<V> fixed{n}, moved{n};
    Gaussian<V> prior{N}, posterior{N};
    Matrix<V> L{n, n}, W{n, N}, e{n}, scratch{n}, speech{n}, noise{n}, adjoint{N};
    V log_scale{};
    // For the smoother: each frame's predicted speech and whitened innovation, and each gain's
    // L^-1 H, W, and the rows of the predicted covariance that belong to the speech.
    Matrix<V> frames{smoothed ? T : 0, 2 * n}, gains{smoothed ? settled * n : 0, n + 2 * N};

    Index component(int lane) const { return std::min(first + lane, K - 1); }
    static View<V> head(const View<V>& vector, Index size) { return vector.block(0, 0, size, 1); }

    // Each filter writes its own run of memory, so that threads share no cache line.
    void write(const Array<double>& target, Index t, const View<V>& values) const {
        for (int l = 0; l < lanes<V> && first + l < K; ++l)
            scatter(target.at(first + l, t), values, l);
    }

    void start() {
        auto take = [&](Gathered<V>& target, const char* name) {
            const Input source = call.array<const double>(name);
            target.gather([&](int l) { return source.at(component(l)); });
        };
        take(mean, "mean"), take(cov, "cov"), take(lags, "lags");
        take(drive, "drive"), take(process_noise, "process_noise");
        observation.linearise(fixed, mean, observation.noise_mean);
        for (Index i = 0; i < N; ++i) {
            prior.mean[i] = mean[i % n];
            for (Index j = 0; j < N; ++j)
                prior.cov(i, j) = i / n == j / n ? cov(i % n, j % n) : V{};
        }
    }

    // Element i of the newest frame, from a stack of the earlier ones.
    V recur(const View<V>& stack, Index i) const {
        V total{};
        for (Index j = i; j < N; j += n) total += lags[j] * stack[j];
        return total;
    }

    void predict_mean() {
        for (Index i = 0; i < n; ++i) prior.mean[i] = drive[i] + recur(posterior.mean, i);
        for (Index i = n; i < N; ++i) prior.mean[i] = posterior.mean[i - n];
    }

    void predict_cov() {
        const View<V> P = prior.cov, before = posterior.cov;
        for (Index j = 0; j < N; ++j)
            for (Index i = 0; i < n; ++i) W(i, j) = recur(view(&before(j, 0), N), i);
        for (Index i = 0; i < n; ++i) {
            for (Index j = 0; j <= i; ++j)
                P(i, j) = process_noise(i, j) + recur(view(&W(i, 0), N), j);
            for (Index j = n; j < N; ++j) P(j, i) = W(i, j - n);
        }
        for (Index i = n; i < N; ++i)
            for (Index j = n; j <= i; ++j) P(i, j) = before(i - n, j - n);
        mirror(P);
    }

    // L L' = H P H' + R, and W = H P, for the first `width` elements of the state.
    void factor(const Linearised<V>& linear, Index width, Index t) {
        multiply(W.block(0, 0, n, width), linear.H, prior.cov.block(0, 0, n, width));
        tiles::product<V>(L, linear.R, 1, W.block(0, 0, n, n), linear.H.t(), true);
        if (sum(cholesky(L, least_pivot<V>)) > 0) throw Breakdown{0, t};
    }

    void whiten_innovation(const Linearised<V>& linear, Index t) {
        for (Index i = 0; i < n; ++i) e[i] = y(t, i) - linear.d[i];
        multiply_add(e, e, linear.H, head(prior.mean, n), -1);
        solve_lower(e, L, e);
    }

    const Linearised<V>& linearise_for(Index t) {
        if (unscented) {
            observation.regress(moved, head(prior.mean, n), prior.cov.block(0, 0, n, n));
            return moved;
        }
        const V wanted = focus ? generate<V>([&](int l) { return focus(t, component(l)); }) : V{};
        if (sum(wanted) == 0) return fixed;
        factor(fixed, n, t);
        whiten_innovation(fixed, t);
        solve_upper(e, L, e);
        multiply_add(speech, head(prior.mean, n), W.block(0, 0, n, n).t(), e);
        multiply_add(scratch, e, fixed.H.t(), e, -1);
        multiply_add(noise, observation.noise_mean, observation.noise_cov, scratch);
        for (Index i = 0; i < n; ++i) {
            speech[i] = wanted > 0 ? speech[i] : mean[i];
            noise[i] = wanted > 0 ? noise[i] : observation.noise_mean[i];
        }
        observation.linearise(moved, speech, noise);
        return moved;
    }

    void update_cov(const Linearised<V>& linear, Index t) {
        factor(linear, N, t);
        solve_lower(W, L, W);
        symmetric_add(posterior.cov, prior.cov, W.t(), W, -1);
        log_scale = half_log_det(L);
        if (!smoothed) return;
        solve_lower(gains.block(t * n, 0, n, n), L, linear.H);
        copy(gains.block(t * n, n, n, N), W);
        copy(gains.block(t * n, n + N, n, N), prior.cov);
    }

    void update_mean(const Linearised<V>& linear, Index t) {
        whiten_innovation(linear, t);
        multiply_add(posterior.mean, prior.mean, W.t(), e);
        V squares = splat<V>(double(n) * log_two_pi);
        for (Index i = 0; i < n; ++i) {
            squares += e[i] * e[i];
            if (smoothed) frames(t, i) = prior.mean[i], frames(t, n + i) = e[i];
        }
        V log_density = -0.5 * squares - log_scale;
        write(log_densities, t, view(&log_density, 1));
        if (!smoothed) write(means, t, head(posterior.mean, n));
    }

    // The Bryson-Frazier smoother gives the means of Rauch, Tung and Striebel with no inverse.
    void smooth() {
        for (Index i = 0; i < N; ++i) adjoint[i] = V{};
        for (Index t = T - 1; t >= 0; --t) {
            const View<V> gain = gains.block(std::min(t, settled - 1) * n, 0, n, n + 2 * N);
            multiply_add(e, view(&frames(t, n), n), gain.block(0, n, n, N), adjoint, -1);
            multiply_add(head(adjoint, n), head(adjoint, n), gain.block(0, 0, n, n).t(), e);
            multiply_add(speech, view(&frames(t, 0), n), gain.block(0, n + N, n, N), adjoint);
            write(means, t, speech);
            copy(scratch, adjoint);
            for (Index lag = 0; lag < N; lag += n)
                for (Index i = 0, j = lag; i < n; ++i, ++j)
                    adjoint[j] = lags[j] * scratch[i] + (j + n < N ? adjoint[j + n] : V{});
        }
    }

public:
    explicit Filters(const Call& call) : call(call) {}

    void operator()(Index pack) {
        first = pack * lanes<V>;
        start();
        for (Index t = 0; t < T; ++t) {
            if (t > 0) predict_mean();
            if (t > 0 && t < settled) predict_cov();
            const Linearised<V>& linear = linearise_for(t);
            if (t < settled) update_cov(linear, t);
            update_mean(linear, t);
        }
        if (smoothed) smooth();
    }
};

} // namespace
} // namespace ssm

KERNEL(filter_bank) {
    const ssm::Index K = call.array<const double>("mean").shape[0], width = ssm::lanes<ssm::V>;
    call.parallel((K + width - 1) / width, [&] { return ssm::Filters(call); });
}

// Each component's Gaussian over a single noisy frame.
KERNEL(noisy_components) {
    using namespace ssm;
    const auto means = call.array<const double>("mean"), covs = call.array<const double>("cov");
    const auto jacobians = call.array<double>("jacobians"), centres = call.array<double>("means");
    const auto precisions = call.array<double>("precisions");
    const auto log_scales = call.array<double>("log_scales");
    const Index K = means.shape[0], n = means.shape[1];
    LogAdd<V> observation(call, n);
    Linearised<V> linear(n);
    Gathered<V> mean(n), cov(n, n);
    Matrix<V> W(n, n), L(n, n), identity(n, n);
    for (Index i = 0; i < n; ++i) identity(i, i) = splat<V>(1);
    for (Index first = 0; first < K; first += lanes<V>) {
        mean.gather([&](int l) { return means.at(std::min(first + l, K - 1)); });
        cov.gather([&](int l) { return covs.at(std::min(first + l, K - 1)); });
        observation.linearise(linear, mean, observation.noise_mean);
        multiply_add(linear.d, linear.d, linear.H, mean);
        multiply(W, linear.H, cov);
        symmetric_add(L, linear.R, W, linear.H.t());
        if (sum(cholesky(L, least_pivot<V>)) > 0) throw Breakdown{0, 0};
        solve_lower(W, L, identity);
        solve_upper(W, L, W);
        const V log_scale = half_log_det(L);
        for (int l = 0; l < lanes<V> && first + l < K; ++l) {
            scatter(jacobians.at(first + l), linear.H, l);
            scatter(centres.at(first + l), linear.d, l);
            scatter(precisions.at(first + l), W, l);
            log_scales(first + l) = get(log_scale, l);
        }
    }
}
