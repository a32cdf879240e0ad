// Kalman filter and smoother, a sequence per lane. A Form does the covariance half of each frame.
// With a recorded f or h in place of a matrix, they are the extended or the unscented ones.
//
// Covariances do not depend on the values observed, which saves work in two ways. While the model
// and the pattern of missing channels stay the same they converge, and once they have done so to
// rounding error only the means are computed. And when the whole batch is `alike` (one model, one
// length, nothing missing) one covariance serves many columns of means.
#include <deque>
#include <memory>

#include "linear.hpp"
#include "program.hpp"
#include "root_form.hpp"

namespace ssm {
namespace {

Index parts(Index total, Index size) { return (total + size - 1) / size; }

template <class T> struct Problem : LinearProblem<T> {
    const Call& call;
    const Array<T> cross_covs = call.optional<T>("cross_covs");
    const Diagnostics diagnostics{call};
    const bool alike = call.number("alike") != 0, complete = call.number("complete") != 0;
    const bool square_root = call.number("square_root") != 0;
    Index columns = 1; // of means, for each covariance
    const std::vector<Index> order = longest_first(this->lengths, this->batch);

    explicit Problem(const Call& given) : LinearProblem<T>(given), call(given) {}
};

template <class V, class Form> class Worker {
    using T = Scalar<V>;
    using C = std::decay_t<decltype(Form::cov[0])>; // V, or one number that serves all its lanes
    static constexpr bool single = sizeof(T) == 4;
    static constexpr bool general = !single && std::is_same_v<C, V>; // it serves every option
    static constexpr int W = lanes<V>;
    using Recorded = Linearisation<std::conditional_t<general, V, double>>;

    const Problem<T>& p;
    const Index columns = p.columns, n = p.n, m = p.m;
    Gathered<C> F{n, n}, Q{n, n}, H{m, n}, R{m, m}, P0{n, n};
    Matrix<V> u{n, columns}, d{m, columns}, y{m, columns}, innovation{m, columns}, mean{n, columns};
    Form form{n, m, columns * W / lanes<C>};
    const std::unique_ptr<Recorded> f = Recorded::of(p.call, "f"), h = Recorded::of(p.call, "h");
    // Many independent channels are taken in at the size of the state.
    std::optional<DiagonalUpdate<V>> small;
    Channels<C> channels{n, m};
    Innovation<V> measured{n, m};
    Convergence<C> convergence{n};
    std::deque<typename Form::Step> steps; // a run of settled frames shares one
    std::vector<size_t> steps_until;       // [t]: the last of these leads into frame t
    std::unique_ptr<V[]> means; // per frame: predicted (then the form's note), and filtered
    // By slot, which is lane s % W of column s / W. Spare slots repeat the last that is used.
    std::vector<Index> sequence, length;
    Index used = 0;
    const bool by_frame = bool(p.diagnostics.frame_log_likelihoods);

    View<V> predicted_mean(Index t) {
        return view(&means[p.smooth ? 2 * n * columns * t : 0], n, columns);
    }
    View<V> filtered_mean(Index t) { return view(&predicted_mean(t)[n], n, columns); }

    // Means as the covariances see them: if those have one lane, every slot is a column.
    static View<C> spread(const View<V>& A) {
        return view(reinterpret_cast<C*>(A.data), A.rows, A.cols * W / lanes<C>);
    }

    // A slot that has ended repeats its last frame, and its results are ignored.
    const T* at(const Array<const T>& array, Index slot, Index t) const {
        return array.at(sequence[slot], std::min(t, length[slot] - 1));
    }

    // Fill `target` with every slot's vector, unless that is still the one of the frame before.
    void read(const View<V>& target, const Array<const T>& array, Index t) const {
        for (Index c = 0; c < columns && (t == 0 || array.stride[1]); ++c)
            gather(target.column(c), [&](int l) { return at(array, c * W + l, t); });
    }

    // The same for a matrix. True if it changed.
    bool read_matrix(Gathered<C>& target, const Array<const T>& array, Index t) const {
        return (t == 0 || array.stride[1]) && target.gather([&](int l) { return at(array, l, t); });
    }

    void check(C failed, Index t, bool is_cause = false) const {
        if (sum(failed) == 0) return;
        for (int l = 0; l < lanes<C>; ++l)
            if (get(failed, l) != 0 && t < length[l])
                throw Breakdown{sequence[l], t, is_cause ? Index(get(failed, l)) : 0};
    }

    // Have a map's three views show the results of the recorded function.
    void bind(Recorded* map, View<C>& matrix, View<V>& offset, View<C>& noise) {
        if (!map) return;
        map->factored[0] = splat<V>(Form::factored);
        matrix = map->matrix, offset = map->offset, noise = map->noise;
    }

    // If gradients will be wanted, the caller gives the map's three arrays to be filled.
    void linearise(Recorded* map, const View<V>& x, bool predicted, Index t) {
        if constexpr (general) {
            if (!map) return;
            map->around(x, map->uses_spread ? form.spread(predicted) : x,
                        [&](int l) { return map->at(sequence[l], std::min(t, length[l] - 1)); });
            check(map->fault, t, true);
            auto keep = [&](const Array<const T>& array, const View<V>& values) {
                if (!array || (t > 1 && !array.stride[1])) return;
                scatter_lanes(values, [&](int l) {
                    return l < used && t < length[l] ? const_cast<T*>(at(array, l, t)) : nullptr;
                });
            };
            keep(predicted ? p.H : p.F, map->matrix), keep(predicted ? p.d : p.u, map->offset);
            keep(predicted ? p.R : p.Q, map->noise);
        }
    }

    // The whole update, where `small` serves. Returns the log-density.
    V update_small(const View<V>& posterior, const View<V>& prior, Index t) {
        if constexpr (general && !Form::factored) {
            const V drowned = form.drowned(H, R.diagonal());
            const V density = small->update(posterior, form.cov, prior, form.predicted.cov, y,
                                            innovation, H, R.diagonal());
            return check(drowned + small->singular + form.collapsed(), t), density;
        }
        return V{};
    }

    // Floats hold a mean only to seven digits, so it must not be many standard deviations large.
    void check_offsets(const View<V>& state, Index t) const {
        V largest{};
        for (Index c = 0; c < columns; ++c) {
            for (Index i = 0; i < n; ++i)
                largest = max<V>(state(i, c) * state(i, c) - T(1e5) * form.cov(i, i), largest);
            for (Index k = 0; k < m; ++k)
                largest = max<V>(abs(y(k, c)) * form.update.L(k, k) * channels.present[k] - T(300),
                                 largest);
        }
        check(largest, t);
    }

    // Where the form is to keep what the smoother needs of the step into frame t.
    typename Form::Step* step_into(Index t) {
        if (!p.smooth || t == 0) return nullptr;
        steps_until[t] = steps_until[t - 1] + 1;
        if (steps_until[t] > steps.size()) steps.emplace_back(n);
        return &steps[steps_until[t] - 1];
    }

    void predict_cov(Index t) {
        if (t == 0) form.start(P0);
        else check(form.predict(F, Q, step_into(t)), t);
    }

    void update_cov(Index t) {
        const auto [seen_H, seen_R] = channels.masked(H, R);
        check(form.observe(seen_H, seen_R, step_into(t)), t);
        form.watch(convergence, false);
    }

    // Report the innovation of y from the `expected` observation, and gate it.
    void diagnose(const View<V>& expected, Index t) {
        if constexpr (general) {
            form.measure(measured, y, expected, H, R);
            const V outside = p.diagnostics.rejects(measured);
            for (int l = 0; l < used && t < length[l]; ++l)
                p.diagnostics.write(sequence[l], t, measured, outside, l);
            discard<V>(y, outside);
        }
    }

    // A settled covariance is copied from the output of the neighbouring frame `same`.
    void emit(const Array<T>& output, const View<C>& values, Index t, Index same) const {
        const Index count = !output ? 0 : p.alike ? sequence[0] == 0 : used;
        auto target = [&](int l) {
            return l < count && t < length[l] ? output.at(sequence[l], t) : nullptr;
        };
        if (same < 0 && count > 1) return scatter_lanes(values, target);
        for (int l = 0; l < lanes<C> && target(l); ++l) {
            if (same < 0 || same >= length[l]) scatter(target(l), values, l);
            else std::copy_n(output.at(sequence[l], same), output.stride[1], target(l));
        }
    }

    void emit_state(Index t, const View<V>& state, Index same) const {
        for (Index c = 0; c < columns; ++c)
            scatter_lanes(state.column(c), [&](int l) {
                const Index s = c * W + l;
                return s < used && t < length[s] ? p.means.at(sequence[s], t) : nullptr;
            });
        emit(p.covs, form.cov, t, same);
        emit(p.variances, form.cov.diagonal(), t, same);
    }

    void forward() {
        std::vector<double> total(sequence.size());
        for (Index t = 0; t < length[0]; ++t) {
            poll(t);
            int changes = t == 0 || f || h;
            read(y, p.y, t);
            if (!f) read(u, p.u, t), changes += read_matrix(F, p.F, t) + read_matrix(Q, p.Q, t);
            if (!h) read(d, p.d, t), changes += read_matrix(H, p.H, t) + read_matrix(R, p.R, t);
            if (changes) convergence.restart();
            if (p.smooth) steps_until[t] = t ? steps_until[t - 1] : 0;

            const View<V> prior = predicted_mean(t), posterior = filtered_mean(t);
            if (t > 0) linearise(f.get(), filtered_mean(t - 1), false, t);
            if (t > 0) multiply_add(spread(prior), spread(u), F, spread(filtered_mean(t - 1)));
            for (Index c = 0; t == 0 && c < columns; ++c)
                gather(prior.column(c), [&](int l) { return p.m0.at(sequence[c * W + l]); });

            // The gate needs the prediction, and can change the channels that are present.
            const bool was_settled = convergence.settled;
            if (!was_settled) predict_cov(t);
            linearise(h.get(), prior, true, t);
            multiply_add(spread(innovation), spread(d), H, spread(prior));
            if (p.diagnostics) diagnose(innovation, t);
            if ((t == 0 || !p.complete) && channels.observe(spread(y))) convergence.restart();
            const bool settled = convergence.settled;
            if (was_settled && !settled) predict_cov(t);
            if (!small) {
                if (!settled) update_cov(t);
                Channels<V>::innovate(innovation, y);
                form.update.correct(spread(posterior), spread(prior), spread(innovation));
                if (p.smooth) form.note(spread(prior), spread(innovation));
            }
            if constexpr (single) check_offsets(posterior, t);

            for (Index c = 0; c < columns; ++c) {
                const V density =
                    small ? update_small(posterior, prior, t)
                          : form.update.log_density(innovation.column(c), channels.observed);
                for (Index s = c * W; s < (c + 1) * W && t < length[s]; ++s)
                    if (!std::isfinite(total[s] += get(density, int(s - c * W))))
                        throw Breakdown{sequence[s], t};
                for (int l = 0; by_frame && l < used && t < length[l]; ++l)
                    p.diagnostics.write_log_density(sequence[l], t, get(density, l));
            }
            for (int l = 0; l < lanes<C>; ++l)
                if (t + 1 == length[l]) form.end_lane(l);
            if (!p.smooth) emit_state(t, posterior, settled ? t - 1 : -1);
        }
        for (Index s = 0; s < used; ++s) p.log_likelihood(sequence[s]) = total[s];
    }

    void backward() {
        for (Index t = length[0] - 1; t >= 0; --t) {
            poll(t);
            bool settled = false;
            if (t + 1 < length[0]) {
                const auto& step = steps[steps_until[t + 1] - 1];
                form.smooth_mean(step, spread(mean), spread(filtered_mean(t)),
                                 spread(predicted_mean(t + 1)));
                if (t + 2 < length[0] && steps_until[t + 2] != steps_until[t + 1])
                    convergence.restart();
                settled = convergence.settled;
                if (!settled) {
                    check(form.smooth_cov(step), t + 1);
                    form.watch(convergence, true);
                }
                emit(p.cross_covs, form.cross, t + 1, settled ? t + 2 : -1);
            }
            for (int l = 0; l < lanes<C>; ++l) {
                if (t + 1 != length[l]) continue;
                copy_lane(spread(mean), spread(filtered_mean(t)), l);
                form.begin_lane(l);
                convergence.restart();
            }
            emit_state(t, mean, settled ? t + 1 : -1);
        }
    }

public:
    explicit Worker(const Problem<T>& problem)
        : p(problem), sequence(columns * W), length(columns * W) {
        steps_until.resize(p.smooth ? p.lengths(p.order[0]) : 1);
        means.reset(new V[2 * n * columns * steps_until.size()]);
        if constexpr (general) bind(f.get(), F, u, Q), bind(h.get(), H, d, R);
        if (h && h->diagonal && m > n && !Form::factored) small.emplace(n, m);
    }

    void operator()(Index group) {
        const Index slots = columns * W;
        used = std::min(slots, p.batch - group * slots);
        for (Index s = 0; s < slots; ++s) {
            sequence[s] = p.order[group * slots + std::min(s, used - 1)];
            length[s] = p.lengths(sequence[s]);
        }
        P0.gather([&](int l) { return p.P0.at(sequence[l]); });
        forward();
        if (p.smooth) backward();
    }
};

template <class V, class C = V> void run(const Call& call) {
    Problem<Scalar<V>> problem(call);
    const Index packs = parts(problem.batch, lanes<V>);
    if (problem.alike) problem.columns = std::min<Index>(32, parts(packs, call.threads));
    call.parallel(parts(packs, problem.columns), [&] {
        // What breaks down in floats, the caller repeats in doubles.
        if constexpr (sizeof(Scalar<V>) == 4) return Worker<V, CovarianceForm<V>>(problem);
        else return Guarded<V, Worker, Problem<double>, C>(problem);
    });
}

} // namespace

KERNEL(kalman) {
    if (call.holds<float>("y")) run<Pack<float>>(call);
    // With a thread for every sequence, lanes would only multiply the memory.
    else if (call.array<const double>("y").shape[0] <= call.threads) run<double>(call);
    else if (call.number("alike") != 0) run<Pack<double>, double>(call);
    else run<Pack<double>>(call);
}

} // namespace ssm
