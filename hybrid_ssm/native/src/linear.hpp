// The arrays that every linear-Gaussian kernel takes and fills.
#pragma once

#include "gaussian.hpp"
#include "kernel.hpp"

namespace ssm {

// Parameters have the leading dimensions (B, T); m0 and P0 have no T.
// A recorded f or h leaves its three null.
template <class T> struct LinearProblem {
    Array<const T> F, u, Q, H, d, R, m0, P0, y;
    Array<const Index> lengths;
    Array<T> means, covs, variances; // zeroed if ragged; the caller passes covs or variances
    Array<double> log_likelihood;
    Index batch, n, m;
    bool smooth;

    explicit LinearProblem(const Call& call)
        : F(call.optional<const T>("F")), u(call.optional<const T>("u")),
          Q(call.optional<const T>("Q")), H(call.optional<const T>("H")),
          d(call.optional<const T>("d")), R(call.optional<const T>("R")),
          m0(call.array<const T>("m0")), P0(call.array<const T>("P0")), y(call.array<const T>("y")),
          lengths(call.array<const Index>("lengths")), means(call.array<T>("means")),
          covs(call.optional<T>("covs")), variances(call.optional<T>("variances")),
          log_likelihood(call.array<double>("log_likelihood")), batch(y.shape[0]),
          n(means.shape[2]), m(y.shape[2]), smooth(call.number("smooth") != 0) {}
};

// One affine map with its noise, (F, u, Q) or (H, d, R), in every lane.
template <class V> struct Affine {
    using Source = const Array<const Scalar<V>>&;
    Gathered<V> matrix, offset, noise;
    Affine(Index rows, Index cols) : matrix(rows, cols), offset(rows), noise(rows, rows) {}

    // where(array, l) is lane l's block of the array. True if the matrix or the noise changed.
    template <class F> bool gather(Source matrices, Source offsets, Source noises, F where) {
        offset.gather([&](int l) { return where(offsets, l); });
        const bool changed = matrix.gather([&](int l) { return where(matrices, l); });
        return noise.gather([&](int l) { return where(noises, l); }) || changed;
    }
};

} // namespace ssm
