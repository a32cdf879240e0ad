// The adjoints of a switching filter's steps. Each turns the gradient by a step's result into the
// gradients by its arguments. The gradient by a covariance is a symmetric matrix.
#pragma once

#include "switching/problem.hpp"

namespace ssm::switching {

// The gradient by a parameter: the reverse of Gathered. It is summed in the lanes for as long as
// they stand for the same blocks of the array. It tests false if nobody wants it.
class Scattered : public Matrix<V> {
    const Array<double> target;
    std::array<double*, W> held{};

public:
    Scattered(const Call& call, const char* name, Index rows, Index cols = 1)
        : Matrix<V>(rows, cols), target(call.optional<double>(name)) {}

    explicit operator bool() const { return bool(target); }

    // where(array, l) is the block that lane l stands for from now on.
    template <class F> void aim(F where) {
        if (!target) return;
        std::array<double*, W> wanted;
        for (int l = 0; l < W; ++l) wanted[l] = where(target, l);
        if (wanted != held) flush();
        held = wanted;
    }

    void add(const View<V>& gradient, double sign = 1) {
        for (Index e = 0; target && e < size(); ++e) data[e] += sign * gradient.data[e];
    }

    void flush() {
        if (!held[0]) return;
        for (int l = 0; l < W; ++l)
            for (Index e = 0; e < size(); ++e) held[l][e] += get(data[e], l);
        std::fill_n(data, size(), V{});
        held = {};
    }
};

// The gradients by (F, u, Q) or (H, d, R).
struct ByAffine {
    Scattered matrix, offset, noise;

    ByAffine(const Call& call, std::array<const char*, 3> names, Index rows, Index cols)
        : matrix(call, names[0], rows, cols), offset(call, names[1], rows),
          noise(call, names[2], rows, rows) {}

    template <class F> void aim(F where) { matrix.aim(where), offset.aim(where), noise.aim(where); }
    void flush() { matrix.flush(), offset.flush(), noise.flush(); }

    // The adjoint of (x, P) -> (A x + b, A P A' + C), from the gradient (g, G) by the result:
    //
    //     by_x = A' g    by_P = A' G A    by_A = g x' + 2 G A P    by_b = g    by_C = G
    void adjoint(Gaussian<V>& by_input, const Gaussian<V>& by, const View<V>& A, const View<V>& x,
                 const View<V>& AP, const View<V>& scratch) {
        offset.add(by.mean), noise.add(by.cov);
        if (matrix) {
            multiply_add<V>(matrix, matrix, by.cov, AP, 2);
            multiply_add<V>(matrix, matrix, by.mean, x.t());
        }
        multiply<V>(by_input.mean, A.t(), by.mean);
        multiply<V>(scratch, by.cov, A);
        symmetric_add<V>(by_input.cov, {}, A.t(), scratch);
    }
};

// The adjoint of a Kalman update, with the innovation e, its covariance S and the gain K. From the
// gradients (g, G) by the posterior and c by the log-density, with v = S^-1 e and k = K' g:
//
//     by_e = k - c v        by_S = K' G K - (k v' + v k') / 2 + c (v v' - S^-1) / 2
//     by_HP = v g' - 2 K' G
//
// The rest follows from e = y - H x - d and S = H P H' + R.
class UpdateAdjoint {
    const Index n, m;
    Matrix<V> Kt{m, n}, v{m}, k{m}, root{m, m}, precision{m, m}, by_S{m, m};
    Matrix<V> by_HP{m, n}, factor{m, n};

public:
    Matrix<V> by_e{m};
    UpdateAdjoint(Index n, Index m) : n(n), m(m) {}

    // `white` is the whitened innovation, and H has zero rows where a channel is not `present`.
    void run(Gaussian<V>& by_prior, ByAffine& by_model, const Gaussian<V>& by, V c,
             const Gaussian<V>& prior, const Update<V>& update, const View<V>& white,
             const View<V>& H, const View<V>& present) {
        solve_upper<V>(Kt, update.L, update.W);
        solve_upper<V>(v, update.L, white);
        std::fill_n(root.data, root.size(), V{});
        copy<V>(root.diagonal(), present);
        solve_lower<V>(root, update.L, root);
        tiles::product<V>(precision, {}, 1, root.t(), root, true);
        multiply<V>(k, Kt, by.mean);
        multiply<V>(by_HP, Kt, by.cov);
        tiles::product<V>(by_S, {}, 1, by_HP, Kt.t(), true);
        for (Index i = 0; i < m; ++i) {
            by_e[i] = k[i] - c * v[i];
            for (Index j = 0; j <= i; ++j)
                by_S(j, i) = by_S(i, j) -=
                    0.5 * (by_e[i] * v[j] + v[i] * k[j] + c * precision(i, j));
            for (Index j = 0; j < n; ++j) by_HP(i, j) = v[i] * by.mean[j] - 2 * by_HP(i, j);
        }
        by_model.offset.add(by_e, -1), by_model.noise.add(by_S);

        multiply_add<V>(by_prior.mean, by.mean, H.t(), by_e, -1);
        multiply_add<V>(factor, by_HP, by_S, H);
        multiply_add<V>(by_prior.cov, by.cov, H.t(), factor);
        const View<V> G = by_prior.cov;
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j < i; ++j) G(i, j) = G(j, i) = 0.5 * (G(i, j) + G(j, i));

        if (!by_model.matrix) return;
        // by_H = (by_HP + 2 by_S H) P - by_e x'
        for (Index e = 0; e < m * n; ++e) factor.data[e] = 2 * factor.data[e] - by_HP.data[e];
        multiply_add<V>(by_model.matrix, by_model.matrix, factor, prior.cov);
        multiply_add<V>(by_model.matrix, by_model.matrix, by_e, prior.mean.t(), -1);
    }
};

// The adjoint of collapsing a mixture to one Gaussian (m, P), for the part (x, X) that has `share`
// of the weight. From the gradient (g, G) by the whole, with the gap z = x - m:
//
//     by_x += share (g + 2 G z)    by_X += share G
//
// Returns the gradient by the part's log-weight, share (g' z + <G, X + z z' - P>). Gaussians are
// packed as in a Mixture; T is a pack or a double, and `gap` is room for 2 n of them.
template <class T, class Part, class Whole>
T collapse_adjoint(T* by_part, const Part* part, const Whole* whole, const Whole* by_whole, T share,
                   Index n, T* gap) {
    T *Gz = gap + n, on_diagonal{}, off_diagonal{};
    for (Index i = 0; i < n; ++i) gap[i] = part[i] - whole[i];
    for (Index i = 0, e = n; i < n; ++i, ++e) {
        T row{}, inner{};
        const T z = gap[i];
        for (Index j = 0; j < i; ++j, ++e) {
            const Whole G = by_whole[e];
            row += G * gap[j], Gz[j] += G * z;
            inner += G * (part[e] - whole[e]), by_part[e] += share * G;
        }
        Gz[i] = row + by_whole[e] * z, off_diagonal += inner;
        on_diagonal += by_whole[e] * (part[e] - whole[e]), by_part[e] += share * by_whole[e];
    }
    T total = on_diagonal + 2 * off_diagonal;
    for (Index i = 0; i < n; ++i) {
        by_part[i] += share * (by_whole[i] + 2 * Gz[i]);
        total += (by_whole[i] + Gz[i]) * gap[i];
    }
    return share * total;
}

} // namespace ssm::switching
