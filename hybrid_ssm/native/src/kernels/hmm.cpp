// Forward-backward and Viterbi passes of a hidden Markov model, a sequence per job.
#include "graph.hpp"
#include "kernel.hpp"
#include "matrix.hpp"

namespace ssm {
namespace {

using V = Pack<double>;

struct Problem {
    Array<const double> emissions, transition, initial, final;
    Array<const Index> lengths;
    Array<double> log_likelihood;
    Index batch, K;

    explicit Problem(const Call& call)
        : emissions(call.array<const double>("log_emissions")),
          transition(call.array<const double>("transition")),
          initial(call.array<const double>("initial")), final(call.array<const double>("final")),
          lengths(call.array<const Index>("lengths")),
          log_likelihood(call.array<double>("log_likelihood")), batch(emissions.shape[0]),
          K(emissions.shape[2]) {}
};

// Subtract the largest value from all, and return it.
double level(double* values, Index K, Index b, Index t) {
    const double top = *std::max_element(values, values + K);
    if (!std::isfinite(top)) throw Breakdown{b, t};
    for (Index k = 0; k < K; ++k) values[k] -= top;
    return top;
}

// Plain probabilities, rescaled at each frame, with a state per lane. That is exact while no
// transition is tiny, since then a state that underflows has no say in the next frame.
class Scaled {
    const Problem& p;
    const Index K = p.K, packs = (K + lanes<V> - 1) / lanes<V>;
    Matrix<V> A{K, packs}, At{K, packs}, flow{K, packs}, beta{packs}, ahead{packs};
    std::vector<V> alphas, emitted;

    V read(const double* row, Index g, double beyond, Index step = 1) const {
        return generate<V>(
            [&](int l) { return g * lanes<V> + l < K ? row[(g * lanes<V> + l) * step] : beyond; });
    }
    static double element(const V* row, Index k) { return get(row[k / lanes<V>], k % lanes<V>); }

    void push(V* target, const V* weights, const View<V>& matrix) const {
        for (Index g = 0; g < packs; g += 8)
            tiles::sized<8>(packs - g, [&](auto width) {
                V total[decltype(width)::value] = {};
                for (Index k = 0; k < K; ++k)
                    for (int c = 0; c < width; ++c)
                        total[c] += element(weights, k) * matrix(k, g + c);
                std::copy_n(total, int(width), target + g);
            });
    }

    double dot(const V* a, const V* b) const {
        V total{};
        for (Index g = 0; g < packs; ++g) total += a[g] * b[g];
        return sum(total);
    }

public:
    explicit Scaled(const Problem& problem) : p(problem) {}

    // False if this method cannot vouch for its result.
    bool run(Index b, const Array<double>& probs, const Array<double>& counts) {
        constexpr double tiny = 1e-100;
        const double* transition = p.transition.at(b, 0);
        if (p.transition.stride[1] || *std::min_element(transition, transition + K * K) < tiny)
            return false;
        const Index T = p.lengths(b);
        alphas.resize(T * packs), emitted.resize(T * packs);
        for (Index k = 0; k < K; ++k)
            for (Index g = 0; g < packs; ++g) {
                A(k, g) = read(transition + k * K, g, 0);
                At(k, g) = read(transition + k, g, 0, K);
                flow(k, g) = V{};
            }
        double total = 0;
        for (Index t = 0; t < T; ++t) {
            V *alpha = &alphas[t * packs], *e = &emitted[t * packs];
            const double* row = p.emissions.at(b, t);
            const double top = *std::max_element(row, row + K);
            for (Index g = 0; g < packs; ++g) {
                // What is dropped here is negligible, and would only breed slow subnormal numbers.
                const V gap = read(row, g, -infinity) - top;
                e[g] = gap < -600.0 ? V{} : exp(gap);
                if (t == 0) alpha[g] = read(p.initial.at(b), g, 0);
            }
            if (t > 0) push(alpha, alpha - packs, A);
            const double mass = dot(alpha, e);
            if (!(mass > tiny)) return false;
            for (Index g = 0; g < packs; ++g) alpha[g] *= e[g] *= 1 / mass;
            total += top + std::log(mass);
        }
        for (Index g = 0; g < packs; ++g) beta[g] = read(p.final.at(b), g, 0);
        const double mass = dot(&alphas[(T - 1) * packs], beta.data);
        if (!(mass > tiny)) return false;
        p.log_likelihood(b) = total + std::log(mass);
        for (Index g = 0; g < packs; ++g) beta[g] /= mass;
        for (Index t = T - 1; t >= 0; --t) {
            const V* alpha = &alphas[t * packs];
            for (Index k = 0; k < K; ++k)
                probs(b, t, k) = element(alpha, k) * element(beta.data, k);
            if (t == 0) break;
            for (Index g = 0; g < packs; ++g) ahead[g] = beta[g] * emitted[t * packs + g];
            for (Index k = 0; k < K; ++k)
                if (const double from = element(alpha - packs, k); from > 0)
                    for (Index g = 0; g < packs; ++g) flow(k, g) += from * ahead[g];
            push(beta.data, ahead.data, At);
        }
        for (Index i = 0; i < K; ++i)
            for (Index j = 0; j < K; ++j)
                counts(b, i, j) = transition[i * K + j] * element(&flow(i, 0), j);
        return true;
    }
};

// Logarithms throughout, along the transitions that exist.
class Logarithmic {
    const Problem& p;
    const Index K = p.K;
    Graph graph{K};
    std::vector<double> beta = std::vector<double>(K), ahead = beta, tops;

public:
    explicit Logarithmic(const Problem& problem) : p(problem) {}

    void run(Index b, const Array<double>& probs, const Array<double>& counts) {
        const Index T = p.lengths(b);
        tops.resize(T);
        double total = 0;
        for (Index t = 0; t < T; ++t) {
            double* alpha = probs.at(b, t);
            if (t > 0) graph.read(p.transition.at(b, t));
            for (Index j = 0; j < K; ++j) {
                auto arrival = [&](Edge e) { return probs(b, t - 1, e.state) + e.log_probability; };
                alpha[j] = p.emissions(b, t, j) +
                           (t == 0 ? std::log(p.initial(b, j)) : log_sum(graph.into[j], arrival));
            }
            total += tops[t] = level(alpha, K, b, t);
        }
        for (Index k = 0; k < K; ++k) {
            beta[k] = std::log(p.final(b, k));
            ahead[k] = beta[k] + probs(b, T - 1, k);
        }
        const double end = log_sum(ahead, [](double value) { return value; });
        if (end == -infinity) throw Breakdown{b, T - 1};
        p.log_likelihood(b) = total + end;
        for (double& value : beta) value -= end;

        auto probability = [](double log_value) {
            return log_value < -700 ? 0 : std::exp(log_value);
        };
        for (Index t = T - 1; t >= 0; --t) {
            for (Index k = 0; k < K; ++k) {
                probs(b, t, k) = probability(probs(b, t, k) + beta[k]);
                ahead[k] = beta[k] + p.emissions(b, t, k) - tops[t];
            }
            if (t == 0) break;
            graph.read(p.transition.at(b, t));
            auto departure = [&](Edge e) { return e.log_probability + ahead[e.state]; };
            for (Index i = 0; i < K; ++i) {
                const double alpha = probs(b, t - 1, i);
                beta[i] = log_sum(graph.out_of[i], departure);
                if (alpha + beta[i] < -700) continue;
                for (Edge e : graph.out_of[i])
                    counts(b, i, e.state) += probability(alpha + departure(e));
            }
        }
    }
};

void viterbi(const Problem& p, Graph& graph, Index b, Index* path) {
    const Index K = p.K, T = p.lengths(b);
    std::vector<double> score(K), next(K);
    std::vector<std::int32_t> from(T * K);
    double total = 0;
    for (Index t = 0; t < T; ++t) {
        if (t > 0) graph.read(p.transition.at(b, t));
        for (Index j = 0; j < K; ++j) {
            double best = t == 0 ? std::log(p.initial(b, j)) : -infinity;
            if (t > 0)
                for (Edge e : graph.into[j])
                    if (score[e.state] + e.log_probability > best)
                        best = score[e.state] + e.log_probability,
                        from[t * K + j] = std::int32_t(e.state);
            next[j] = best + p.emissions(b, t, j) + (t == T - 1 ? std::log(p.final(b, j)) : 0);
        }
        total += level(next.data(), K, b, t);
        score.swap(next);
    }
    p.log_likelihood(b) = total;
    path[T - 1] = std::max_element(score.begin(), score.end()) - score.begin();
    for (Index t = T - 1; t > 0; --t) path[t - 1] = from[t * K + path[t]];
}

} // namespace
} // namespace ssm

KERNEL(forward_backward) {
    const ssm::Problem p(call);
    const auto probs = call.array<double>("probs"), counts = call.array<double>("counts");
    call.parallel(p.batch, [&] {
        return
            [&, scaled = ssm::Scaled(p), logarithmic = ssm::Logarithmic(p)](ssm::Index b) mutable {
                if (!scaled.run(b, probs, counts)) logarithmic.run(b, probs, counts);
            };
    });
}

KERNEL(viterbi) {
    const ssm::Problem p(call);
    const auto path = call.array<ssm::Index>("path");
    call.parallel(p.batch, [&] {
        return [&, graph = ssm::Graph(p.K)](ssm::Index b) mutable {
            ssm::viterbi(p, graph, b, path.at(b));
        };
    });
}
