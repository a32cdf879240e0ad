// The covariance half of a filter and smoother, at its fastest: it carries covariances, and steps
// back as Rauch, Tung and Striebel do.
//
// It subtracts covariances and inverts the predicted one, so it is right only while the model is
// well conditioned. Each step therefore compares its result with the size of the numbers that went
// into it, and returns non-zero in the lanes that lost too many digits. The kernel then starts
// again in RootForm, which has the same methods.
#pragma once

#include "innovations.hpp"

namespace ssm {

// The largest factor by which a step may magnify rounding errors.
template <class V> constexpr Scalar<V> greatest_loss = sizeof(Scalar<V>) == 8 ? 1e7 : 1e3;

// Not zero if the result is lost in its inputs, or if either is NaN.
template <class V> V lost(V inputs, V result) {
    const V excess = inputs - greatest_loss<V> * result;
    return V{} > excess ? V{} : excess;
}

// Element i of the diagonal of A P A', were there no cancellation in it.
template <class V> inline V magnitude(const View<V> A, Index i, const View<V> variances) {
    V total{};
    for (Index j = 0; j < A.cols; ++j) total += A(i, j) * A(i, j) * variances[j];
    return total;
}

// Tells when a covariance, or its root, has stopped changing.
template <class V> class Convergence {
    static constexpr int interval = 4;
    Matrix<V> earlier;
    Index steps = 0;
    bool likely = false;

public:
    bool settled = false;
    explicit Convergence(Index n) : earlier(n, n) {}

    void restart() { steps = 0, likely = settled = false; }

    // scale(i, j) is the square of the size that element (i, j) is measured against.
    template <class F> void watch(const View<V>& A, F scale) {
        if (++steps % interval && !likely) return;
        using Plain = decltype(narrow(V{}));
        constexpr size_t bytes = sizeof(V) / lanes<V>;
        constexpr auto tolerance = Scalar<V>(bytes == 4 ? 2e-6 : bytes == 8 ? 3e-14 : 1e-28);
        bool same = steps > interval;
        for (Index i = 0; i < A.rows && same; ++i) {
            Plain moved{};
            for (Index j = 0; j < A.cols; ++j) {
                const Plain change = narrow(A(i, j) - earlier(i, j)) * (1 / tolerance);
                moved += change * change <= scale(i, j) ? Plain{} : splat<Plain>(1);
            }
            same = sum(moved) == 0;
        }
        // A seasonal model can cycle with the interval, so the next frame has to confirm it.
        settled = likely && same, likely = same;
        copy(earlier, A);
    }
};

template <class V> class CovarianceForm {
    const Index n;
    Matrix<V> scratch{n, n}, last{n, n}, before{n}; // the variances before the last update

public:
    using Step = Reversal<V>; // what the smoother keeps of the step into a frame

    Prediction<V> predicted{n};
    Update<V> update;
    Matrix<V> cov{n, n}, cross{n, n}; // filtered going forward, and smoothed going back

    CovarianceForm(Index states, Index m, Index /* columns */) : n(states), update(n, m) {}

    void start(const View<V>& P0) { copy(predicted.cov, P0); }

    // What a recorded function is told of the predicted or the filtered belief: here its
    // covariance.
    static constexpr bool factored = false;
    View<V> spread(bool of_prediction) { return of_prediction ? predicted.cov : cov; }

    // `step` is null in a filter.
    V predict(const View<V>& F, const View<V>& Q, Step* step) {
        predicted.predict_cov(cov, F, Q);
        V failed = step ? step->reverse(cov, predicted, scratch) : V{};
        for (Index i = 0; i < n; ++i) {
            const V inputs = magnitude<V>(F, i, before);
            failed += step
                          ? lost<V>((inputs + Q(i, i)) * scratch(i, i) * scratch(i, i), splat<V>(1))
                          : lost<V>(inputs, predicted.cov(i, i));
        }
        return failed;
    }

    void measure(Innovation<V>& innovation, const View<V>& y, const View<V>& expected,
                 const View<V>& H, const View<V>& R) const {
        innovation.measure(y, expected, predicted.cov, H, R);
    }

    // H and R come from Channels::masked.
    V observe(const View<V>& H, const View<V>& R, Step*) {
        V failed = drowned(H, R.diagonal()) + update.update_cov(cov, predicted.cov, H, R);
        for (Index k = 0; k < H.rows; ++k)
            failed += lost<V>(R(k, k) * update.L(k, k) * update.L(k, k), splat<V>(1));
        return failed + collapsed();
    }

    // The two checks of an update: whether the noise is lost in H P H' + R, and then whether the
    // posterior is lost in the prior.
    V drowned(const View<V>& H, const View<V>& noise) {
        for (Index i = 0; i < n; ++i) before[i] = predicted.cov(i, i);
        V failed{};
        for (Index k = 0; k < H.rows; ++k) failed += lost<V>(magnitude<V>(H, k, before), noise[k]);
        return failed;
    }
    V collapsed() const {
        V failed{};
        for (Index i = 0; i < n; ++i) failed += lost<V>(before[i], cov(i, i));
        return failed;
    }

    // Replace a frame's predicted means by what smooth_mean needs of it: here, those themselves.
    void note(const View<V>&, const View<V>& /* whitened innovations */) const {}

    void watch(Convergence<V>& convergence, bool /* going back */) const {
        convergence.watch(cov, [&](Index i, Index j) { return cov(i, i) * cov(j, j); });
    }

    // The filter has reached lane l's last frame, and later the smoother has come back to it.
    void end_lane(int l) { copy_lane<V>(last, cov, l); }
    void begin_lane(int l) { copy_lane<V>(cov, last, l); }

    // Step `mean` back to the frame whose filtered means are given. Spoils the later frame's note.
    void smooth_mean(const Step& step, const View<V>& mean, const View<V>& filtered,
                     const View<V>& noted) const {
        each(noted, mean, [](auto& note, const auto& smoothed) { note = smoothed - note; });
        step.smooth_mean(mean, filtered, noted);
    }

    V smooth_cov(const Step& step) {
        step.smooth_cov(cov, cross, cov);
        V failed{};
        for (Index i = 0; i < n; ++i) failed += lost<V>(step.variances[i], cov(i, i));
        return failed;
    }
};

} // namespace ssm
