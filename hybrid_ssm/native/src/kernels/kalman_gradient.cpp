// The gradient of the Kalman filter and smoother, and of the extended and unscented ones.
//
// One pass goes forward and one back. Each part in gradient/ runs only if the loss needs it. Where
// doubles would lose too many digits it breaks down, and the caller asks again for `wide` numbers.
#include <optional>

#include "gradient/linearisation.hpp"
#include "gradient/tilt.hpp"

namespace ssm::gradient {
namespace {

template <class V> class Worker {
    const Problem& p;
    const Index n = p.n, m = p.m;
    Slots<V> slots{p};
    Totals<V> prior{slots, {"", "m0", "P0"}, n}, step{slots, {"F", "u", "Q"}, n};
    Totals<V> observation{slots, {"H", "d", "R"}, m};
    Filter<V> filter{slots};
    Adjoint<V> adjoint{slots, filter};
    ScoreVectors<V> vectors{slots, filter};
    ScoreMatrices<V> matrices{filter, n, m};
    std::optional<Tilt<V>> tilt;
    std::optional<PullBack<V>> f, h;
    // The log-likelihoods' weights go to the adjoint if that runs anyway, and else to the score.
    Matrix<V> weights{1, slots.columns}, none{1, slots.columns};
    const bool scored = p.by_log_likelihood && !adjoint.has_means;
    const bool with_vectors = scored || (p.smooth && p.by_means);
    bool with_matrices = false, with_adjoint = false, tilted = false;

    void forward(Index t) {
        filter.predict(t);
        const bool fresh = filter.update(t, tilted);
        vectors.forward(t);
        if (tilted) tilt->forward(t, fresh);
    }

    // From the prediction of frame t + 1 to that of frame t.
    void backward(Index t, const View<V>& w, V total) {
        const auto& index = filter.gain_index;
        const bool repeats = t + 2 < slots.length[0] && index[t] == index[t + 2];
        const bool stepped = t + 1 < slots.length[0];
        slots.read_matrix(filter.F, p.F, t + 1);
        if (with_vectors) vectors.through_step(t, w, step);
        if (with_matrices) matrices.through_step(t, repeats, total, step);
        if (tilted) tilt->at_prediction(t, matrices.B, adjoint);
        if (with_adjoint) adjoint.at_prediction(step), adjoint.through_step(t, step.matrix);
        if (tilted) tilt->at_filtered(t, matrices.B, adjoint, step.matrix);
        if (f && stepped)
            (*f)(t + 1, filter.filtered[t], filter.gain(t).filtered, step, adjoint.after,
                 adjoint.B.after);
        if (stepped) step.finish(t + 1);

        slots.read_matrix(filter.H, p.H, t);
        if (with_vectors) vectors.through_update(t, w, observation);
        if (with_matrices) matrices.through_update(t, total, observation);
        if (tilted) tilt->at_update(t, matrices.B, observation.matrix);
        if (with_adjoint) adjoint.through_update(t, weights, observation);
        if (h)
            (*h)(t, filter.predicted[t], filter.gain(t).predicted, observation, adjoint.a,
                 adjoint.B.before);
        observation.finish(t);
    }

public:
    explicit Worker(const Problem& problem) : p(problem) {
        if (p.recorded_f) f.emplace(slots, "f", step);
        if (p.recorded_h) h.emplace(slots, "h", observation);
    }

    void operator()(Index stripe) {
        for (Index job = stripe; job * slots.size < p.batch; job += p.stripes) work(job);
    }

    void work(Index job) {
        slots.take(job);
        const bool by_covs = slots.has_once(p.by_covs) || slots.has_once(p.by_variances) ||
                             slots.has_once(p.by_cross_covs);
        const bool for_matrices = step.matrix.wanted || step.noise.wanted || prior.noise.wanted ||
                                  observation.matrix.wanted || observation.noise.wanted;
        tilted = p.smooth && by_covs && for_matrices;
        with_matrices = tilted || (scored && for_matrices);
        with_adjoint = adjoint.has_means || ((by_covs || p.by_innovation_covs) && for_matrices);
        if (tilted && !tilt)
            tilt.emplace(slots, filter, step.matrix.wanted, observation.matrix.wanted);
        for (Index t = 0; t < slots.length[0]; ++t) forward(t);

        slots.read(weights, timeless(p.by_log_likelihood), 0);
        const View<V> w = scored ? weights : none;
        V total{};
        for (Index c = 0; c < w.cols; ++c) total += w(0, c);
        vectors.start(), matrices.start(), adjoint.start();
        for (Index t = slots.length[0] - 1; t >= 0; --t) backward(t, w, total);

        if (with_vectors) vectors.at_prediction(w, prior);
        if (with_matrices) matrices.at_prediction(total, prior);
        if (with_adjoint) adjoint.at_prediction(prior);
        step.finish(0), prior.finish(0);
    }
};

template <class V> void run(const Problem& p) {
    const Index size = Slots<V>{p}.size;
    p.call.parallel(std::min(p.stripes, (p.batch + size - 1) / size), [&] { return Worker<V>(p); });
}

} // namespace
} // namespace ssm::gradient

KERNEL(kalman_gradient) {
    using namespace ssm;
    const gradient::Problem problem{call};
    if (call.number("wide") != 0) gradient::run<Wide>(problem);
    // Lanes would repeat the covariances, or stay empty. Products of doubles fill them along rows.
    else if (problem.alike || problem.batch <= call.threads) gradient::run<double>(problem);
    else gradient::run<Pack<double>>(problem);
}
