// Extended Kalman filters and smoothers that see resonances through their LPC cepstra.
#include "resonances.hpp"

#include "extended.hpp"

namespace ssm {
namespace {

// Given `points`, lane l is linearised at the row which(l) of them, and not at x.
template <class V> struct ResonanceObservation {
    const Resonances resonances;
    const Array<const double> points;
    Matrix<V> output, H, point{H.cols};

    ResonanceObservation(const Call& call, Index m)
        : resonances(call), points(call.optional<const double>("points")), output(m),
          H(m, call.array<double>("means").shape[2]) {}

    template <class F> void evaluate_chosen(F which, const View<V>& x) {
        std::fill_n(output.data, output.size(), V{});
        std::fill_n(H.data, H.size(), V{});
        if (!points) return resonances.add<V>(output, H, x);
        gather<V>(point, [&](int l) { return points.at(which(l)); });
        resonances.add<V>(output, H, point);
        for (Index i = 0; i < point.rows; ++i) point[i] = x[i] - point[i];
        multiply_add(output, output, H, point);
    }
};

} // namespace
} // namespace ssm

KERNEL(resonance_filter) { ssm::Extended<ssm::ResonanceObservation>::run(call); }

KERNEL(residual_network_filter) { ssm::Extended<ssm::ResidualNetworks>::run(call); }
