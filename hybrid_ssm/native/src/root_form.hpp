// The covariance half of a filter and smoother that inverts no covariance of the state, and
// subtracts none: the twin of inference/unimodal/roots.py, which has the equations.
//
// A belief is x = mean + S z with z ~ N(0, I). Each step rotates z, and the smoother undoes the
// rotations. The methods are those of CovarianceForm.
#pragma once

#include <optional>

#include "covariance_form.hpp"

namespace ssm {

template <class V> V squared_norm(const View<V>& A, Index row) {
    V total{};
    for (Index j = 0; j < A.cols; ++j) total += A(row, j) * A(row, j);
    return total;
}

template <class V> void set_identity(const View<V>& A) {
    for (Index i = 0; i < A.rows; ++i)
        for (Index j = 0; j < A.cols; ++j) A(i, j) = splat<V>(i == j);
}

// A root of a covariance of any rank, by Cholesky's method with the pivots of gaussian.py.
template <class V> class PivotedRoot {
    Matrix<V> held, left, root;

    void factor() {
        const Index n = root.rows;
        copy(left, held), mirror(left);
        singular = V{};
        for (Index j = 0; j < n; ++j) {
            V best{}, where{};
            for (Index i = 0; i < n; ++i) {
                const V size = abs(held(i, i));
                const V score = left(i, i) > least_pivot<V> * size ? left(i, i) / sqrt(size) : V{};
                where = score > best ? splat<V>(double(i)) : where, best = max(score, best);
            }
            auto pivotal = [&](auto row) {
                return generate<V>([&](int l) {
                    const Index k = Index(get(where, l));
                    return get(left(row(k), k), l);
                });
            };
            const V scale = best > 0.0 ? 1.0 / sqrt(pivotal([](Index k) { return k; })) : V{};
            singular += best > 0.0 ? V{} : splat<V>(1);
            for (Index i = 0; i < n; ++i) {
                const V element = scale * pivotal([i](Index) { return i; });
                const V most = max(left(i, i), V{}) + least_pivot<V> * abs(held(i, i));
                root(i, j) = element * element <= 4.0 * most ? element : V{};
            }
            multiply_add(left, left, root.column(j), root.column(j).t(), -1);
        }
    }

public:
    V singular = splat<V>(1);
    explicit PivotedRoot(Index n) : held(n, n), left(n, n), root(n, n) {}

    // Reads the lower triangle, and works only if that has changed.
    const View<V>& of(const View<V>& C) {
        V changes{};
        for (Index i = 0; i < C.rows; ++i)
            for (Index j = 0; j <= i; ++j)
                changes += abs(C(i, j) - held(i, j)), held(i, j) = C(i, j);
        if (sum(changes) != 0) factor();
        return root;
    }
};

// Rotate the columns of A until its first `count` rows are lower triangular, with no negative
// element on the diagonal. Householder's reflections keep the digits of small columns only if each
// pivots on the largest element of its row (Powell and Reid 1969).
template <class V> void triangularise(const View<V>& A, Index count, const View<V>& scratch) {
    for (Index i = 0; i < count; ++i) {
        const View<V> rest = A.block(i, i, A.rows - i, A.cols - i), v = rest.t().column(0);
        V largest{}, where{};
        for (Index j = 0; j < v.rows; ++j) {
            where = abs(v[j]) > largest ? splat<V>(double(j)) : where;
            largest = max(abs(v[j]), largest);
        }
        for (int l = 0; l < lanes<V>; ++l)
            for (Index r = 0, j = Index(get(where, l)); j > 0 && r < rest.rows; ++r) {
                const double first = get(rest(r, 0), l);
                set(rest(r, 0), l, get(rest(r, j), l)), set(rest(r, j), l, first);
            }
        // A variance that only ever shrinks ends at zero, not among the slow subnormal numbers.
        const V inverse = largest > 1e-150 ? 1.0 / v[0] : V{};
        for (Index j = 0; j < v.rows; ++j) v[j] *= inverse;
        const V norm = sqrt(squared_norm(rest, 0));
        if (rest.rows > 1) {
            const View<V> below = rest.block(1, 0, rest.rows - 1, rest.cols);
            const View<V> w = scratch.block(0, 0, below.rows, 1);
            const V weight = norm > 0.0 ? 1.0 / (norm * (norm + 1.0)) : V{};
            v[0] += norm;
            multiply(w, below, v);
            for (Index r = 0; r < w.rows; ++r) w[r] *= weight;
            multiply_add(below, below, w, v.t(), -1);
            for (Index r = 0; r < w.rows; ++r) below[r] = inverse > 0.0 ? -below[r] : below[r];
        }
        for (Index j = 1; j < v.rows; ++j) v[j] = V{};
        v[0] = norm * largest;
    }
}

template <class V> class RootForm {
    const Index n, m;
    PivotedRoot<V> prior_root{n}, Q_root{n}, R_root{m};
    Matrix<V> moved{2 * n, 2 * n}, seen{m + n, m + n}, scratch{2 * n + m}, before{n};
    Matrix<V> HS{m, n}, identity{n, n}, carried{n, n}, product{n, n}, widened{n, 2 * n};
    Matrix<V> S{n, n}, last{n, n};          // the root of `cov`, and that of each lane's last frame
    Matrix<V> z, z_root{n, n}, z_predicted; // the smoothed belief about z
    const View<V> predicted = moved.block(0, 0, n, n);
    const View<V> by_innovation = seen.block(m, 0, n, m), kept = seen.block(m, m, n, n);

public:
    // z of the frame before is `gain` times the predicted z, plus `rest` times noise. The predicted
    // z is the frame's note, plus `kept` times its filtered z.
    struct Step {
        Matrix<V> earlier_root, gain, rest, kept;
        explicit Step(Index n) : earlier_root(n, n), gain(n, n), rest(n, n), kept(n, n) {}
    };

    Update<V> update{n, m};
    Matrix<V> cov{n, n}, cross{n, n};

    RootForm(Index states, Index channels, Index columns)
        : n(states), m(channels), z(n, columns), z_predicted(n, columns) {
        set_identity<V>(identity);
    }

    void start(const View<V>& P0) { copy(predicted, prior_root.of(P0)); }

    static constexpr bool factored = true;
    // Half of the digits are given up, so that even a singular covariance has one lower root.
    View<V> spread(bool of_prediction) {
        clear<V>(widened), copy<V>(widened.block(0, 0, n, n), of_prediction ? predicted : S);
        for (Index i = 0; i < n; ++i)
            widened(i, n + i) = 1e-8 * sqrt(squared_norm<V>(widened, i)) + 1e-100;
        return triangularise<V>(widened, n, scratch), widened.block(0, 0, n, n);
    }

    V predict(const View<V>& F, const View<V>& Q, Step* step) {
        multiply<V>(predicted, F, S);
        copy(moved.block(0, n, n, n), Q_root.of(Q));
        set_identity(moved.block(n, 0, n, 2 * n));
        triangularise<V>(moved.block(0, 0, step ? 2 * n : n, 2 * n), n, scratch);
        if (step) {
            copy(step->earlier_root, S);
            copy(step->gain, moved.block(n, 0, n, n)), copy(step->rest, moved.block(n, n, n, n));
        }
        return V{};
    }

    void measure(Innovation<V>& innovation, const View<V>& y, const View<V>& expected,
                 const View<V>& H, const View<V>& R) {
        multiply<V>(HS, H, predicted);
        innovation.measure(y, expected, identity, HS, R);
    }

    V observe(const View<V>& H, const View<V>& R, Step* step) {
        multiply(seen.block(0, 0, m, n), H, predicted);
        copy(seen.block(0, n, m, m), R_root.of(R));
        set_identity(seen.block(m, 0, n, m + n));
        triangularise<V>(seen, m, scratch);
        if (step) copy(step->kept, kept);

        for (Index i = 0; i < n; ++i) before[i] = squared_norm(predicted, i);
        copy(update.L, seen.block(0, 0, m, m));
        V failed{};
        for (Index k = 0; k < m; ++k) {
            const V pivot = seen(k, k), inputs = magnitude<V>(H, k, before) + R(k, k);
            failed += pivot * pivot > 1e-24 * inputs ? V{} : splat<V>(1);
            update.L(k, k) = 1.0 / pivot;
        }
        update.log_scale = half_log_det<V>(update.L);
        multiply(update.W, by_innovation.t(), predicted.t());

        multiply<V>(S, predicted, kept);
        // What is observed without noise is known exactly, not to rounding error.
        for (Index i = 0; i < n; ++i) {
            const V least = R_root.singular > 0.0 ? 1e-29 * before[i] : V{};
            const V uncertain = squared_norm<V>(S, i) > least ? splat<V>(1) : V{};
            for (Index j = 0; j < n; ++j) S(i, j) *= uncertain;
        }
        symmetric_add(cov, View<V>{}, S, S.t());
        return failed;
    }

    void note(const View<V>& target, const View<V>& whitened) const {
        multiply(target, by_innovation, whitened);
    }

    void watch(Convergence<V>& convergence, bool going_back) const {
        const View<V>& root = going_back ? z_root : S;
        convergence.watch(root, [&](Index i, Index) { return squared_norm(root, i); });
    }

    void end_lane(int l) { copy_lane<V>(last, S, l); }
    void begin_lane(int l) {
        copy_lane<V>(S, last, l), copy_lane<V>(z_root, identity, l);
        for (Index e = 0; e < z.size(); ++e) set(z.data[e], l, 0);
        symmetric_add(cov, View<V>{}, S, S.t());
    }

    void smooth_mean(const Step& step, const View<V>& mean, const View<V>& filtered,
                     const View<V>& noted) {
        multiply_add<V>(z_predicted, noted, step.kept, z);
        multiply<V>(z, step.gain, z_predicted);
        multiply_add<V>(mean, filtered, step.earlier_root, z);
    }

    V smooth_cov(const Step& step) {
        const View<V> both = moved.block(0, 0, n, 2 * n), from_later = both.block(0, 0, n, n);
        multiply<V>(product, step.kept, z_root);
        multiply<V>(from_later, step.gain, product);
        multiply<V>(carried, step.earlier_root, from_later);
        multiply<V>(cross, S, carried.t());
        copy<V>(both.block(0, n, n, n), step.rest);
        triangularise<V>(both, n, scratch);
        copy<V>(z_root, from_later);
        multiply<V>(S, step.earlier_root, z_root);
        symmetric_add(cov, View<V>{}, S, S.t());
        return V{};
    }
};

// Runs each job in the covariance form, and again in the root form if that breaks down.
// C is the covariances' type.
template <class V, template <class, class> class Worker, class Problem, class C = V> class Guarded {
    const Problem& problem;
    std::optional<Worker<V, CovarianceForm<C>>> fast;
    std::optional<Worker<V, RootForm<C>>> sound;

public:
    explicit Guarded(const Problem& p) : problem(p) {}

    void operator()(Index job) {
        if (!problem.square_root) {
            if (!fast) fast.emplace(problem);
            try {
                return (*fast)(job);
            } catch (const Breakdown&) {
            }
        }
        if (!sound) sound.emplace(problem);
        (*sound)(job);
    }
};

} // namespace ssm
