// From the gradients by one frame's affine map to those by what a recorded f or h made it from: a
// belief, the weights, and a row of the table.
#pragma once

#include "gradient/batch.hpp"
#include "program.hpp"

namespace ssm::gradient {

template <class V, class Plain = decltype(narrow(V{}))> class PullBack : Program<Plain> {
    using Base = Program<Plain>;
    using Base::take, Base::n, Base::m, Base::at, Base::which;

    const Slots<V>& slots;
    const View<Plain> by_matrix = take(m, n), by_offset = take(m), by_noise = take(m, m);
    const View<Plain> by_mean = take(n), by_cov = take(n, n), by_row = take(this->row.rows);
    const Array<double> d_weights, d_table; // zeroed, with a row for each stripe and each sequence

public:
    PullBack(const Slots<V>& all, const std::string& name, Totals<V>& totals)
        : Base(all.p.call, name, "_pull_back"), slots(all),
          d_weights(all.p.call.template array<double>("d_" + name + "_weights")),
          d_table(all.p.call.template optional<double>("d_" + name + "_table")) {
        totals.matrix.wanted = totals.offset.wanted = totals.noise.wanted = true;
    }

    // Adds to `a` and `B`, the gradients by the belief's mean and covariance.
    void operator()(Index t, const View<V>& x, const View<V>& P, const Totals<V>& by,
                    const View<V>& a, const View<V>& B) {
        // A lane that has ended has no gradients, and takes the first lane's point, where all is
        // finite.
        const Plain left = generate<Plain>([&](int l) { return slots.length[l] - t; });
        auto put = [&](const View<Plain>& target, const View<V>& source, bool point) {
            for (Index e = 0; e < target.rows * target.cols; ++e)
                target.data[e] = left > 0 ? narrow(source.data[e])
                                          : splat<Plain>(point ? get(source.data[e], 0) : 0);
        };
        put(this->mean, x, true), put(by_matrix, by.matrix, false);
        put(by_offset, by.offset, false), put(by_noise, by.noise, false);
        if (this->uses_spread) put(this->spread, P, true);
        this->by_weights = d_weights.at(slots.job % slots.p.stripes);
        this->run([&](int l) { return at(slots.sequence[t < slots.length[l] ? l : 0], t); });

        for (Index i = 0; i < n; ++i) a[i] += by_mean[i];
        for (Index e = 0; this->uses_spread && e < n * n; ++e) B.data[e] += by_cov.data[e];
        for (int l = 0; d_table && l < lanes<V> && t < slots.length[l]; ++l) {
            double* target = d_table.at(slots.sequence[l], which(slots.sequence[l], t));
            for (Index e = 0; e < by_row.rows; ++e) target[e] += get(by_row[e], l);
        }
    }
};

} // namespace ssm::gradient
