// One frame of an IMM filter, which with one mode is a Kalman filter. It serves streams, whose
// calls are too small to fill lanes or threads. It gives up at anything unusual.
#include "covariance_form.hpp"
#include "program.hpp"
#include "switching/mixture.hpp"

using namespace ssm;

KERNEL(next_frame) {
    // Both lead with (B, K). A mode's row of `model` holds its F, u, Q, H, d and R. The other
    // arrays are contiguous, and may lack their dimensions of size one.
    const auto model = call.array<double>("model"),
               transition = call.optional<double>("transition");
    auto numbers = [&](const char* name) { return call.optional<double>(name).data; };
    double *y = numbers("y"), *mean = numbers("mean"), *cov = numbers("cov"),
           *log_probs = numbers("log_probs"), *log_weights = numbers("log_weights"),
           *next_mean = numbers("next_mean"), *next_cov = numbers("next_cov"),
           *next_log_probs = numbers("next_log_probs"), *mode_probs = numbers("mode_probs"),
           *means = numbers("means"), *covs = numbers("covs"),
           *log_likelihood = numbers("log_likelihood");
    const Diagnostics diagnostics(call);
    const Index B = model.shape[0], K = model.shape[1];
    const Index n = Index(call.number("n")), m = Index(call.number("m"));

    const auto f = Linearisation<double>::of(call, "f"), h = Linearisation<double>::of(call, "h");
    CovarianceForm<double> form(n, m, 1);
    Channels<double> channels(n, m);
    Matrix<double> x(n), seen(m), e(m);
    Mixture parts(n), merged(n);
    // Merge a sequence's K beliefs into one, and return the logarithm of their total weight.
    auto merge = [&](const double* from_mean, const double* from_cov, auto log_weight,
                     double* to_mean, double* to_cov) {
        if (K == 1) {
            std::copy_n(from_mean, n, to_mean), std::copy_n(from_cov, n * n, to_cov);
            return log_weight(0);
        }
        parts.clear(), merged.clear();
        for (Index k = 0; k < K; ++k) {
            double* part = std::copy_n(from_mean + k * n, n, parts.add(k, log_weight(k)));
            for (Index i = 0; i < n; ++i)
                part = std::copy_n(from_cov + (k * n + i) * n, i + 1, part);
        }
        merged.add_collapsed(0, parts);
        merged.write(0, to_mean, to_cov, nullptr);
        return merged.components[0].log_weight;
    };

    std::vector<double> weights(K);
    for (Index b = 0; b < B; ++b) {
        const Index first = b * K;
        for (Index k = 0; k < K; ++k) {
            double* unread = model.at(b, k);
            auto next = [&](Index rows, Index cols) {
                return view(std::exchange(unread, unread + rows * cols), rows, cols);
            };
            auto F = next(n, n), u = next(n, 1), Q = next(n, n);
            auto H = next(m, n), d = next(m, 1), R = next(m, m);
            // A recorded function stands in for these.
            auto linearise = [&](auto& map, const View<double>& point, const View<double>& P) {
                map.around(point, P, [&](int) { return map.at(b, 0, k); });
                if (map.fault != 0) throw Breakdown{b, 0};
                return std::tuple(map.matrix, map.offset, map.noise);
            };
            auto arriving = [&](Index i) {
                return transition ? log_probs[first + i] + std::log(transition(b, i, k)) : 0.0;
            };
            weights[k] =
                merge(mean + first * n, cov + first * n * n, arriving, x.data, form.cov.data);
            if (f) std::tie(F, u, Q) = linearise(*f, x, form.cov);
            double failed = form.predict(F, Q, nullptr);
            form.predicted.predict_mean(x, F, u);

            if (h) std::tie(H, d, R) = linearise(*h, form.predicted.mean, form.predicted.cov);
            multiply_add<double>(e, d, H, form.predicted.mean);
            copy<double>(seen, view(y + b * m, m));
            if (diagnostics) {
                Innovation<double> innovation(n, m);
                form.measure(innovation, seen, e, H, R);
                if (!std::isfinite(innovation.distance())) throw Breakdown{b, 0};
                const double outside = diagnostics.rejects(innovation);
                diagnostics.write(b, 0, innovation, outside, 0);
                discard<double>(seen, outside);
            }
            channels.observe(seen);
            channels.innovate(e, seen);
            const auto [seen_H, seen_R] = channels.masked(H, R);
            failed += form.observe(seen_H, seen_R, nullptr);
            weights[k] += form.update.update_mean(view(next_mean + (first + k) * n, n),
                                                  form.predicted.mean, e, channels.observed);
            if (log_weights) weights[k] += log_weights[first + k];
            if (failed != 0 || !(abs(weights[k]) < 1e300)) throw Breakdown{b, 0};
            std::copy_n(form.cov.data, n * n, next_cov + (first + k) * n * n);
        }
        log_likelihood[b] = merge(
            next_mean + first * n, next_cov + first * n * n, [&](Index k) { return weights[k]; },
            means + b * n, covs + b * n * n);
        diagnostics.write_log_density(b, 0, log_likelihood[b]);
        for (Index k = 0; transition && k < K; ++k) {
            next_log_probs[first + k] = weights[k] - log_likelihood[b];
            mode_probs[first + k] = std::exp(next_log_probs[first + k]);
        }
    }
}
