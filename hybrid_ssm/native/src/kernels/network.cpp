// Extended Kalman filter and smoother for linear dynamics seen through an MLP, a sequence per lane.
#include "network.hpp"

#include <deque>
#include <numeric>

#include "linear.hpp"

namespace ssm {
namespace {

using Input = Array<const double>;

struct NetworkProblem {
    const Call& call;
    const Input F = call.array<const double>("F"), u = call.array<const double>("u"),
                Q = call.array<const double>("Q"), m0 = call.array<const double>("m0"),
                P0 = call.array<const double>("P0"), y = call.array<const double>("y"),
                R = call.array<const double>("R"); // only its diagonal, if `diagonal`
    const Array<const Index> lengths = call.array<const Index>("lengths"),
                             which = call.array<const Index>("which");
    const Array<double> means = call.array<double>("means"), covs = call.optional<double>("covs"),
                        variances = call.optional<double>("variances"),
                        cross_covs = call.optional<double>("cross_covs"),
                        log_likelihood = call.array<double>("log_likelihood");
    const bool smooth = call.number("smooth") != 0, diagonal = call.number("diagonal") != 0;
    const Index batch = y.shape[0], n = means.shape[2], m = y.shape[2];
    std::vector<Index> order; // longest first, so that the lanes of a group end together

    explicit NetworkProblem(const Call& arguments) : call(arguments), order(batch) {
        std::iota(order.begin(), order.end(), 0);
        std::stable_sort(order.begin(), order.end(),
                         [&](Index a, Index b) { return lengths(a) > lengths(b); });
    }
};

template <class V> class NetworkFilter {
    // What the smoother needs of a frame.
    struct Record {
        Gaussian<V> filtered;
        Matrix<V> predicted_mean;
        Reversal<V> back; // to the frame before
        explicit Record(Index n) : filtered(n), predicted_mean(n), back(n) {}
    };

    const NetworkProblem& p;
    const Index n = p.n, m = p.m;
    Affine<V> dynamics{n, n};
    Gathered<V> m0{n}, P0{n, n}, y{m}, R{m, p.diagonal ? 1 : m};
    NetworkBank<V> network{p.call, m};
    DiagonalUpdate<V> small{n, m};
    Update<V> general{n, m};
    Channels<V> channels{n, m};
    Prediction<V> predicted{n};
    Gaussian<V> smoothed{n};
    Matrix<V> scratch{n, n}, cross{n, n};
    std::deque<Record> records;
    Index sequence[lanes<V>], length[lanes<V>];
    double total[lanes<V>];
    int used = 0;

    Record& record(Index t) {
        const size_t index = p.smooth ? size_t(t) : 0;
        if (index == records.size()) records.emplace_back(n);
        return records[index];
    }

    void emit(const Array<double>& output, const View<V>& values, Index t) const {
        for (int l = 0; output && l < used; ++l)
            if (t < length[l]) scatter(output.at(sequence[l], t), values, l);
    }

    void emit(const Gaussian<V>& state, Index t) const {
        emit(p.means, state.mean, t);
        emit(p.covs, state.cov, t);
        emit(p.variances, View<V>{state.cov.data, n, 1, n + 1}, t);
    }

    // Returns the log-density of y, which is not finite where the update failed.
    V update(Gaussian<V>& state) {
        if (p.diagonal) return small.update(state, predicted, y, network.output, network.H);
        channels.observe(y);
        const V failed = channels.update_cov(general, state.cov, predicted.cov, network.H, R);
        channels.innovate(network.output, y);
        const V density =
            general.update_mean(state.mean, predicted.mean, network.output, channels.observed);
        return failed > 0.0 ? splat<V>(infinity) : density;
    }

    void forward() {
        for (Index t = 0; t < length[0]; ++t) {
            // A lane that has ended repeats its last frame, and its results are ignored.
            auto where = [&](const auto& array, int l) {
                return array.at(sequence[l], std::min(t, length[l] - 1));
            };
            Record& now = record(t);
            if (t == 0) {
                copy(predicted.mean, m0);
                copy(predicted.cov, P0);
            } else {
                const Gaussian<V>& before = record(t - 1).filtered;
                dynamics.gather(p.F, p.u, p.Q, where);
                predicted.predict_mean(before.mean, dynamics.matrix, dynamics.offset);
                predicted.predict_cov(before.cov, dynamics.matrix, dynamics.noise);
                if (p.smooth) now.back.reverse(before.cov, predicted, scratch);
                copy(now.predicted_mean, predicted.mean);
            }
            y.gather([&](int l) { return where(p.y, l); });
            if (R.gather([&](int l) { return where(p.R, l); }) && p.diagonal) small.set_noise(R);
            network.evaluate_chosen([&](int l) { return *where(p.which, l); }, predicted.mean);
            const V density = update(now.filtered);
            for (int l = 0; l < used && t < length[l]; ++l)
                if (!std::isfinite(total[l] += get(density, l))) throw Breakdown{sequence[l], t};
            if (!p.smooth) emit(now.filtered, t);
        }
    }

    void backward() {
        const V last = generate<V>([&](int l) { return length[l] - 1; });
        for (Index t = length[0] - 1; t >= 0; --t) {
            const Gaussian<V>& filtered = record(t).filtered;
            if (t + 1 < length[0]) {
                const Record& next = record(t + 1);
                const View<V>& surprise = next.predicted_mean;
                for (Index i = 0; i < n; ++i) surprise[i] = smoothed.mean[i] - surprise[i];
                next.back.smooth_mean(smoothed.mean, filtered.mean, surprise);
                next.back.smooth_cov(smoothed.cov, cross, smoothed.cov);
                emit(p.cross_covs, cross, t + 1);
            }
            auto start_here = [&](const Matrix<V>& target, const Matrix<V>& source) {
                for (Index e = 0; e < target.size(); ++e)
                    target.data[e] = last > double(t) ? target.data[e] : source.data[e];
            };
            start_here(smoothed.mean, filtered.mean);
            start_here(smoothed.cov, filtered.cov);
            emit(smoothed, t);
        }
    }

public:
    explicit NetworkFilter(const NetworkProblem& problem) : p(problem) {}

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

template <class V> void filter_in_lanes(const NetworkProblem& p) {
    p.call.parallel((p.batch + lanes<V> - 1) / lanes<V>, [&] { return NetworkFilter<V>(p); });
}

} // namespace
} // namespace ssm

KERNEL(network_filter) {
    const ssm::NetworkProblem problem(call);
    // With a thread for every sequence, lanes would only multiply the memory.
    if (problem.batch <= call.threads) ssm::filter_in_lanes<double>(problem);
    else ssm::filter_in_lanes<ssm::Pack<double>>(problem);
}
