// The decomposition filter, a sequence per lane: the twin of inference/linear/decomposition.py.
#include "innovations.hpp"
#include "linear.hpp"

namespace ssm {
namespace {

struct Span {
    Index first, size;
};

struct Problem : LinearProblem<double> {
    std::vector<Span> states, channels; // of each block
    Diagnostics diagnostics;
    bool local;

    explicit Problem(const Call& call)
        : LinearProblem(call), diagnostics(call), local(call.number("local") != 0) {
        const auto sizes = call.array<const Index>("sizes");
        for (Index k = 0, i = 0, j = 0; k < sizes.shape[0]; i += sizes(k, 0), j += sizes(k, 1), ++k)
            states.push_back({i, sizes(k, 0)}), channels.push_back({j, sizes(k, 1)});
    }
};

template <class V> View<V> part(const View<V>& A, Span rows, Span cols = {0, 1}) {
    return A.block(rows.first, cols.first, rows.size, cols.size);
}

template <class V> class Worker {
    const Problem& p;
    const Index n = p.n, m = p.m;
    const Span all_states{0, n}, all_channels{0, m};
    Affine<V> dynamics{n, n}, observation{m, n};
    Gathered<V> m0{n}, P0{n, n};
    Gaussian<V> state{n}, predicted{n};
    Channels<V> channels{n, m};
    Innovation<V> measured{n, m};
    V outside{}; // the gate
    Matrix<V> y{m}, innovation{m}, FP{n, n}, HP{m, n}, S{m, m}, L{m, m}, Kt{m, n};

    // AP = A P, and result = A P A' + noise. If local, P is block-diagonal and so is the result.
    void project(const View<V>& result, const View<V>& AP, const Affine<V>& map, const View<V>& P,
                 const std::vector<Span>& outputs) const {
        const View<V>& A = map.matrix;
        if (!p.local) return multiply(AP, A, P), symmetric_add(result, map.noise, AP, A.t());
        const Span rows{0, A.rows};
        for (Span x : p.states) multiply(part(AP, rows, x), part(A, rows, x), part(P, x, x));
        for (Span o : outputs)
            symmetric_add(part(result, o, o), part(map.noise, o, o), part(AP, o, all_states),
                          part(A, o, all_states).t());
    }

    void drop_missing() {
        const View<V>& present = channels.present;
        for (Index i = 0; i < m; ++i) {
            for (Index j = 0; j < n; ++j) HP(i, j) *= present[i];
            for (Index j = 0; j < m; ++j) S(i, j) *= present[i] * present[j];
            S(i, i) += 1.0 - present[i];
        }
    }

    // Update each block from its own channels. Returns the log-density, NaN where that failed.
    V update_blocks() {
        V twice = channels.observed * log_two_pi, failed{};
        for (size_t k = 0; k < p.states.size(); ++k) {
            const Span x = p.states[k], c = p.channels[k];
            const View<V> root = part(L, c, c), W = part(Kt, c, x), e = part(innovation, c);
            copy(root, part(S, c, c));
            failed += cholesky(root, least_pivot<V>);
            solve_lower(W, root, part(HP, c, x));
            solve_lower(e, root, e);
            multiply_add(part(state.mean, x), part(predicted.mean, x), W.t(), e);
            if (p.local)
                symmetric_add(part(state.cov, x, x), part(predicted.cov, x, x), W.t(), W, -1);
            else solve_upper(W, root, W);
            twice += 2.0 * half_log_det(root);
        }
        for (Index i = 0; i < m; ++i) twice += innovation[i] * innovation[i];
        return failed == 0.0 ? -0.5 * twice : splat<V>(std::numeric_limits<double>::quiet_NaN());
    }

    // For any gain K, the covariance falls by K G + (K G)', where G = H P - S K' / 2.
    void update_whole_cov() {
        const View<V>&G = HP, &KG = FP;
        for (size_t k = 0; k < p.states.size(); ++k) {
            const View<V> columns = part(G, all_channels, p.states[k]);
            multiply_add(columns, columns, part(S, all_channels, p.channels[k]),
                         part(Kt, p.channels[k], p.states[k]), -0.5);
        }
        for (size_t k = 0; k < p.states.size(); ++k)
            multiply(part(KG, p.states[k], all_states), part(Kt, p.channels[k], p.states[k]).t(),
                     part(G, p.channels[k], all_states));
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j <= i; ++j)
                state.cov(i, j) = state.cov(j, i) = predicted.cov(i, j) - KG(i, j) - KG(j, i);
    }

    V step(Index t) {
        if (t == 0) {
            copy(predicted.mean, m0), copy(predicted.cov, P0);
        } else {
            multiply_add(predicted.mean, dynamics.offset, dynamics.matrix, state.mean);
            project(predicted.cov, FP, dynamics, state.cov, p.states);
        }
        project(S, HP, observation, predicted.cov, p.channels);
        multiply_add(innovation, observation.offset, observation.matrix, predicted.mean);
        if (p.diagnostics) {
            measured.measure(y, innovation, predicted.cov, observation.matrix, observation.noise);
            discard<V>(y, outside = p.diagnostics.rejects(measured));
        }
        channels.observe(y);
        if (!channels.complete) drop_missing();
        channels.innovate(innovation, y);
        const V density = update_blocks();
        if (!p.local) update_whole_cov();
        return density;
    }

public:
    explicit Worker(const Problem& problem) : p(problem) {}

    void operator()(Index group) {
        // Spare lanes repeat the last sequence, and a lane that has ended repeats its last frame.
        const Index first = group * lanes<V>, used = std::min<Index>(lanes<V>, p.batch - first);
        auto sequence = [&](int l) { return first + std::min<Index>(l, used - 1); };
        m0.gather([&](int l) { return p.m0.at(sequence(l)); });
        P0.gather([&](int l) { return p.P0.at(sequence(l)); });
        const Index longest = *std::max_element(p.lengths.at(first), p.lengths.at(first) + used);
        for (Index t = 0; t < longest; ++t) {
            poll(t);
            auto where = [&](const Array<const double>& array, int l) {
                return array.at(sequence(l), std::min(t, p.lengths(sequence(l)) - 1));
            };
            dynamics.gather(p.F, p.u, p.Q, where);
            observation.gather(p.H, p.d, p.R, where);
            for (Index i = 0; i < m; ++i)
                y[i] = generate<V>([&](int l) { return where(p.y, l)[i]; });
            const V density = step(t);
            for (int l = 0; l < used; ++l) {
                const Index b = sequence(l);
                if (t >= p.lengths(b)) continue;
                if (!std::isfinite(p.log_likelihood(b) += get(density, l))) throw Breakdown{b, t};
                if (p.diagnostics) p.diagnostics.write(b, t, measured, outside, l);
                p.diagnostics.write_log_density(b, t, get(density, l));
                scatter(p.means.at(b, t), state.mean, l);
                if (p.covs) scatter(p.covs.at(b, t), state.cov, l);
                else scatter(p.variances.at(b, t), state.cov.diagonal(), l);
            }
        }
    }
};

template <class V> void run(const Call& call, const Problem& problem) {
    call.parallel((problem.batch + lanes<V> - 1) / lanes<V>, [&] { return Worker<V>(problem); });
}

} // namespace
} // namespace ssm

KERNEL(decomposition) {
    const ssm::Problem problem(call);
    if (problem.batch <= call.threads) ssm::run<double>(call, problem);
    else ssm::run<ssm::Pack<double>>(call, problem);
}
