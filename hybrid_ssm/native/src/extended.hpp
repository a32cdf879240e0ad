// Extended Kalman filter and smoother for linear dynamics, a sequence per lane.
//
// The observation model is a class template like NetworkBank. It is made from (call, m), and its
// evaluate_chosen(which, x) sets `output` and its Jacobian `H`.
#pragma once

#include <deque>
#include <numeric>

#include "linear.hpp"
#include "network.hpp"
#include "root_form.hpp"

namespace ssm {

struct ExtendedProblem {
    const Call& call;
    const Array<const double> F = call.array<const double>("F"), u = call.array<const double>("u"),
                              Q = call.array<const double>("Q"),
                              m0 = call.array<const double>("m0"),
                              P0 = call.array<const double>("P0"),
                              y = call.array<const double>("y"),
                              R = call.array<const double>("R"); // only its diagonal, if `diagonal`
    const Array<const Index> lengths = call.array<const Index>("lengths"),
                             which = call.array<const Index>("which");
    const Array<double> means = call.array<double>("means"), covs = call.optional<double>("covs"),
                        variances = call.optional<double>("variances"),
                        cross_covs = call.optional<double>("cross_covs"),
                        log_likelihood = call.array<double>("log_likelihood");
    const bool smooth = call.number("smooth") != 0, diagonal = call.number("diagonal") != 0;
    const bool square_root = call.number("square_root") != 0;
    const Array<const Index> angles = call.optional<const Index>("angles"); // channels of y
    const Diagnostics diagnostics{call};
    const Index batch = y.shape[0], n = means.shape[2], m = y.shape[2];
    std::vector<Index> order; // longest first, so that the lanes of a group end together

    explicit ExtendedProblem(const Call& arguments) : call(arguments), order(batch) {
        std::iota(order.begin(), order.end(), 0);
        std::stable_sort(order.begin(), order.end(),
                         [&](Index a, Index b) { return lengths(a) > lengths(b); });
    }
};

template <class V, class Form, template <class> class Observation> class ExtendedFilter {
    // What the smoother needs of a frame.
    struct Record {
        Matrix<V> predicted, filtered; // the means; the first becomes the form's note
        typename Form::Step step;      // into the frame
        explicit Record(Index n) : predicted(n), filtered(n), step(n) {}
    };

    const ExtendedProblem& p;
    const Index n = p.n, m = p.m;
    Affine<V> dynamics{n, n};
    Gathered<V> m0{n}, P0{n, n}, given_R{m, p.diagonal ? 1 : m};
    Matrix<V> y{m}, dense_R{m, m}, mean{n};
    const View<V> R = p.diagonal ? View<V>(dense_R) : View<V>(given_R);
    Observation<V> h{p.call, m};
    Form form{n, m, 1};
    DiagonalUpdate<V> small{n, m};
    Gaussian<V> posterior{n};
    Channels<V> channels{n, m};
    Innovation<V> measured{n, m};
    std::deque<Record> records;
    Index sequence[lanes<V>], length[lanes<V>];
    double total[lanes<V>];
    int used = 0;

    Record& record(Index t) {
        const size_t index = p.smooth ? size_t(t) : 0;
        if (index == records.size()) records.emplace_back(n);
        return records[index];
    }

    void check(V failed, Index t) const {
        if (sum(failed) == 0) return;
        for (int l = 0; l < used; ++l)
            if (get(failed, l) != 0 && t < length[l]) throw Breakdown{sequence[l], t};
    }

    void emit(const Array<double>& output, const View<V>& values, Index t) const {
        for (int l = 0; output && l < used; ++l)
            if (t < length[l]) scatter(output.at(sequence[l], t), values, l);
    }

    void emit_state(const View<V>& state, Index t) const {
        emit(p.means, state, t);
        emit(p.covs, form.cov, t);
        emit(p.variances, form.cov.diagonal(), t);
    }

    // Add whole turns to the angles in y, so that they are nearest to those of h.
    void unwrap() {
        for (Index a = 0; a < p.angles.shape[0]; ++a) {
            const Index k = p.angles(a);
            const V gap = y[k] - h.output[k];
            y[k] = h.output[k] +
                   generate<V>([&](int l) { return std::remainder(get(gap, l), two_pi); });
        }
    }

    // Report the innovation, and gate it.
    void diagnose(Index t) {
        form.measure(measured, y, h.output, h.H, R);
        const V outside = p.diagnostics.rejects(measured);
        for (int l = 0; l < used && t < length[l]; ++l)
            p.diagnostics.write(sequence[l], t, measured, outside, l);
        discard<V>(y, outside);
    }

    // Returns the log-density of y.
    V update(Record& now, Index t) {
        if constexpr (std::is_same_v<Form, CovarianceForm<V>>) {
            if (p.diagonal) {
                const V drowned = form.drowned(h.H, given_R);
                copy(form.predicted.mean, now.predicted);
                const V density = small.update(posterior, form.predicted, y, h.output, h.H);
                copy(now.filtered, posterior.mean), copy(form.cov, posterior.cov);
                check(drowned + small.singular + form.collapsed(), t);
                return density;
            }
        }
        const View<V>& e = h.output;
        channels.observe(y);
        const auto [seen_H, seen_R] = channels.masked(h.H, R);
        check(form.observe(seen_H, seen_R, p.smooth ? &now.step : nullptr), t);
        channels.innovate(e, y);
        const V density =
            form.update.update_mean(now.filtered, now.predicted, e, channels.observed);
        form.note(now.predicted, e);
        return density;
    }

    void forward() {
        for (Index t = 0; t < length[0]; ++t) {
            poll(t);
            // A lane that has ended repeats its last frame, and its results are ignored.
            auto where = [&](const auto& array, int l) {
                return array.at(sequence[l], std::min(t, length[l] - 1));
            };
            Record& now = record(t);
            if (t == 0) {
                copy(now.predicted, m0);
                form.start(P0);
            } else {
                dynamics.gather(p.F, p.u, p.Q, where);
                multiply_add(now.predicted, dynamics.offset, dynamics.matrix,
                             record(t - 1).filtered);
                check(form.predict(dynamics.matrix, dynamics.noise, p.smooth ? &now.step : nullptr),
                      t);
            }
            gather<V>(y, [&](int l) { return where(p.y, l); });
            if (given_R.gather([&](int l) { return where(p.R, l); }) && p.diagonal)
                small.set_noise(given_R), copy<V>(dense_R.diagonal(), given_R);
            h.evaluate_chosen([&](int l) { return *where(p.which, l); }, now.predicted);
            unwrap();
            if (p.diagnostics) diagnose(t);
            const V density = update(now, t);
            for (int l = 0; l < used && t < length[l]; ++l) {
                if (!std::isfinite(total[l] += get(density, l))) throw Breakdown{sequence[l], t};
                p.diagnostics.write_log_density(sequence[l], t, get(density, l));
                if (t + 1 == length[l]) form.end_lane(l);
            }
            if (!p.smooth) emit_state(now.filtered, t);
        }
    }

    void backward() {
        for (Index t = length[0] - 1; t >= 0; --t) {
            poll(t);
            if (t + 1 < length[0]) {
                const Record& next = record(t + 1);
                form.smooth_mean(next.step, mean, record(t).filtered, next.predicted);
                check(form.smooth_cov(next.step), t + 1);
                emit(p.cross_covs, form.cross, t + 1);
            }
            for (int l = 0; l < used; ++l)
                if (t + 1 == length[l])
                    copy_lane<V>(mean, record(t).filtered, l), form.begin_lane(l);
            emit_state(mean, t);
        }
    }

public:
    explicit ExtendedFilter(const ExtendedProblem& problem) : p(problem) {}

    void operator()(Index group) {
        used = int(std::min<Index>(lanes<V>, p.batch - group * lanes<V>));
        for (int l = 0; l < lanes<V>; ++l) {
            sequence[l] = p.order[group * lanes<V> + std::min(l, used - 1)];
            length[l] = p.lengths(sequence[l]);
            total[l] = 0;
        }
        m0.gather([&](int l) { return p.m0.at(sequence[l]); });
        P0.gather([&](int l) { return p.P0.at(sequence[l]); });
        forward();
        if (p.smooth) backward();
        for (int l = 0; l < used; ++l) p.log_likelihood(sequence[l]) = total[l];
    }
};

template <template <class> class Observation> class Extended {
    template <class V, class Form> using Filter = ExtendedFilter<V, Form, Observation>;

    template <class V> static void in_lanes(const ExtendedProblem& p) {
        p.call.parallel((p.batch + lanes<V> - 1) / lanes<V>,
                        [&] { return Guarded<V, Filter, ExtendedProblem>(p); });
    }

public:
    static void run(const Call& call) {
        const ExtendedProblem problem(call);
        // With a thread for every sequence, lanes would only multiply the memory.
        if (problem.batch <= call.threads) in_lanes<double>(problem);
        else in_lanes<Pack<double>>(problem);
    }
};

} // namespace ssm
