// What the gradient kernel reads and writes, and how a job's sequences lie in lanes and columns.
#pragma once

#include <memory>

#include "kernel.hpp"
#include "wide.hpp"

namespace ssm::gradient {

using Input = Array<const double>;

// An array (B, ...) as (B, 1, ...).
inline Input timeless(Input array) { return array.stride[1] = 0, array; }

struct Problem {
    const Call& call;
    Input input(const char* name) const { return call.optional<const double>(name); }

    // A recorded f or h has left its linearisations. "by_" is the loss's gradient by an output, if
    // any.
    const Input y = input("y"), F = input("F"), u = input("u"), Q = input("Q"), H = input("H"),
                d = input("d"), R = input("R"), m0 = input("m0"), P0 = input("P0");
    const Input by_means = input("by_means"), by_covs = input("by_covs"),
                by_variances = input("by_variances"), by_cross_covs = input("by_cross_covs"),
                by_log_likelihood = input("by_log_likelihood"),
                by_innovations = input("by_innovations"),
                by_innovation_covs = input("by_innovation_covs"),
                by_frame_log_likelihoods = input("by_frame_log_likelihoods");
    const Array<const Index> lengths = call.array<const Index>("lengths"),
                             rejected = call.optional<const Index>("rejected");
    const bool recorded_f = call.holds<Index>("f_pull_back"),
               recorded_h = call.holds<Index>("h_pull_back");
    // One thread does a stripe's jobs in order, so that no sum depends on the threads' timing.
    const Index stripes = Index(call.number("stripes"));
    const Index batch = y.shape[0], n = m0.shape[1], m = y.shape[2];
    const bool smooth = call.number("smooth") != 0;
    const Index alike = Index(call.number("alike")); // sequences in a job that share covariances
    const std::vector<double> zeros = std::vector<double>((n + m) * (n + m));
    const std::vector<Index> order = longest_first(lengths, batch);
};

// The sequences of one job. Slot s is lane s % W of column s / W; a column has means of its own.
//
// Past its end a sequence reads zeros and observes nothing, so it adds nothing to any gradient.
template <class V> struct Slots {
    static constexpr int W = lanes<V>;
    const Problem& p;
    const Index size = p.alike ? p.alike : W, columns = (size + W - 1) / W;
    std::vector<Index> sequence = std::vector<Index>(columns * W), length = sequence;
    Index job = 0;

    void take(Index next) {
        job = next;
        for (Index s = 0; s < columns * W; ++s) {
            const bool used = s < size && job * size + s < p.batch;
            sequence[s] = p.order[job * size + (used ? s : 0)];
            length[s] = used ? p.lengths(sequence[s]) : 0;
        }
    }

    const double* at(const Input& array, Index s, Index t) const {
        return array && t < length[s] ? array.at(sequence[s], t) : p.zeros.data();
    }

    // A vector in each column.
    void read(const View<V>& target, const Input& array, Index t) const {
        for (Index c = 0; c < columns; ++c)
            gather(target.column(c), [&](int l) { return at(array, c * W + l, t); });
    }

    // A matrix that the columns share. True if it changed.
    bool read_matrix(Gathered<V>& target, const Input& array, Index t) const {
        return target.gather([&](int l) { return at(array, l, t); });
    }

    // The gradient by a covariance. If the batch shares that, it counts for the first sequence
    // only.
    void read_once(Gathered<V>& target, const Input& array, Index t) const {
        target.gather([&](int l) { return p.alike && l ? p.zeros.data() : at(array, l, t); });
    }
    bool has_once(const Input& array) const { return array && !(p.alike && job); }
};

// The gradient by one parameter, if it is wanted, on its way to the zeroed array "d_<name>".
//
// The array has a row for each sequence, or for each job if the sequences are alike and this is a
// matrix. Its second dimension is T or 1.
template <class V> class Total : public Matrix<V> {
    const Slots<V>& slots;
    const Array<double> out;
    const char kind;

public:
    bool wanted = bool(out);

    // The kind is 'v' for a vector in each column, 'm' for a matrix and 's' for a symmetric one.
    Total(const Slots<V>& all, const std::string& name, char which, Index rows, Index cols)
        : Matrix<V>(rows, cols), slots(all), out(all.p.call.template optional<double>("d_" + name)),
          kind(which) {}

    // Frame t is done, and frames come last to first.
    void finish(Index t) {
        if (!wanted || (out && t > 0 && !out.stride[1])) return;
        if (out && kind == 's') symmetrize<V>(*this);
        if (out && kind != 'v' && slots.p.alike)
            for (Index e = 0; e < this->size(); ++e) out.at(slots.job, t)[e] = sum(this->data[e]);
        else if (out)
            for (Index c = 0; c < (kind == 'v' ? slots.columns : 1); ++c)
                scatter_lanes(kind == 'v' ? this->column(c) : View<V>(*this), [&](int l) {
                    const Index s = c * lanes<V> + l;
                    return t < slots.length[s] ? out.at(slots.sequence[s], t) : nullptr;
                });
        clear<V>(*this);
    }
};

// The gradients by one affine map with its noise: (F, u, Q), (H, d, R), or the prior (-, m0, P0).
template <class V> struct Totals {
    Total<V> matrix, offset, noise;

    Totals(const Slots<V>& slots, std::array<const char*, 3> names, Index rows)
        : matrix(slots, names[0], 'm', rows, slots.p.n),
          offset(slots, names[1], 'v', rows, slots.columns),
          noise(slots, names[2], 's', rows, rows) {}

    void finish(Index t) { matrix.finish(t), offset.finish(t), noise.finish(t); }
};

// A matrix for each frame. The memory is not touched before it is used.
template <class V> class Tape {
    const Index rows, cols;
    const std::unique_ptr<V[]> numbers;

public:
    Tape(Index frames, Index height, Index width)
        : rows(height), cols(width), numbers(new V[frames * height * width]) {}
    View<V> operator[](Index t) const { return view(&numbers[t * rows * cols], rows, cols); }
};

} // namespace ssm::gradient
