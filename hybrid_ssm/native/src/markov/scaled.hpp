// Forward-backward in plain probabilities, rescaled at each frame, with a state per lane. That is
// exact while no transition is tiny, since then a state that underflows has no say in the next
// frame.
#pragma once

#include "markov/problem.hpp"
#include "matrix.hpp"

namespace ssm::markov {

class Scaled {
    using V = Pack<double>;
    static constexpr int W = lanes<V>;
    static constexpr double tiny = 1e-100;

    const Problem& p;
    const Index K = p.K, packs = (K + W - 1) / W;
    const bool varying = p.transition.stride[1] != 0;
    Index b = 0, T = 0;
    Matrix<V> A{K, packs}, flow{K, packs}, beta{packs}, ahead{packs};
    std::vector<V> alphas, emitted;
    // For the gradient. `pasts` and `future` are alpha and beta times their expected scores.
    Matrix<V> C{K, packs}, AC{K, packs}, future{packs}, future_ahead{packs}, extra{packs};
    std::vector<V> pasts, scores;

    V read(const double* row, Index g, double beyond = 0, Index step = 1) const {
        if (step == 1 && (g + 1) * W <= K) return load<V>(row + g * W);
        return generate<V>([&](int l) { return g * W + l < K ? row[(g * W + l) * step] : beyond; });
    }
    static double element(const V* row, Index k) { return get(row[k / W], int(k % W)); }

    void read_matrix(const View<V>& target, const double* source, bool transposed) const {
        for (Index k = 0; k < K; ++k)
            for (Index g = 0; g < packs; ++g)
                target(k, g) = transposed ? read(source + k, g, 0, K) : read(source + k * K, g);
    }

    // Read the transitions into frame t, and their products with the scores `counts`.
    void read_transitions(Index t, bool transposed, const double* counts = nullptr) {
        read_matrix(A, p.transition.at(b, t), transposed);
        if (!counts) return;
        read_matrix(AC, counts, transposed);
        for (Index e = 0; e < A.size(); ++e) AC.data[e] *= A.data[e];
    }

    // target = weights' matrix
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

    // target = scored' A + plain' (A * C), if there are scores for the transitions.
    void push_scores(V* target, const V* scored, const V* plain, bool counted) {
        push(target, scored, A);
        if (!counted) return;
        push(extra.data, plain, AC);
        for (Index g = 0; g < packs; ++g) target[g] += extra[g];
    }

    double dot(const V* a, const V* c) const {
        V total{};
        for (Index g = 0; g < packs; ++g) total += a[g] * c[g];
        return sum(total);
    }

    // Add A * flow to a row-major matrix, and empty the flow.
    void drain(double* target, Index t) {
        const double* transition = p.transition.at(b, t);
        for (Index i = 0; i < K; ++i)
            for (Index j = 0; j < K; ++j)
                target[i * K + j] += transition[i * K + j] * element(&flow(i, 0), j);
        std::fill_n(flow.data, flow.size(), V{});
    }

    void score_pasts(const Gradients& by) {
        pasts.assign(T * packs, V{}), scores.resize(T * packs);
        for (Index t = 0; t < T; ++t) {
            poll(t);
            V *past = &pasts[t * packs], *score = &scores[t * packs];
            const V* alpha = &alphas[t * packs];
            if (t == 1 || (t > 1 && varying)) read_transitions(t, false, by.counts.at(b));
            if (t > 0) push_scores(past, past - packs, alpha - packs, bool(by.counts));
            V total{};
            for (Index g = 0; g < packs; ++g) {
                score[g] = by.probs ? read(by.probs.at(b, t), g) : V{};
                total += past[g] = past[g] * emitted[t * packs + g] + alpha[g] * score[g];
            }
            const double mean = sum(total);
            for (Index g = 0; g < packs; ++g) past[g] -= mean * alpha[g], score[g] -= mean;
        }
    }

public:
    double log_likelihood = 0;

    explicit Scaled(const Problem& problem) : p(problem) {}

    // The forward pass. False if this method cannot vouch for its result.
    bool filter(Index sequence) {
        b = sequence, T = p.lengths(b), log_likelihood = 0;
        alphas.resize(T * packs), emitted.resize(T * packs);
        for (Index t = 0; t < T; ++t) {
            poll(t);
            if (t == 1 || (t > 1 && varying)) {
                const double* transition = p.transition.at(b, t);
                if (*std::min_element(transition, transition + K * K) < tiny) return false;
                read_transitions(t, false);
            }
            V *alpha = &alphas[t * packs], *e = &emitted[t * packs];
            const double* row = p.emissions.at(b, t);
            const double top = *std::max_element(row, row + K);
            for (Index g = 0; g < packs; ++g) {
                // What is dropped here is negligible, and would only breed slow subnormal numbers.
                const V gap = read(row, g, -infinity) - top;
                e[g] = gap < -600.0 ? V{} : exp(gap);
                if (t == 0) alpha[g] = read(p.initial.at(b), g);
            }
            if (t > 0) push(alpha, alpha - packs, A);
            const double mass = dot(alpha, e);
            if (!(mass > tiny)) return false;
            for (Index g = 0; g < packs; ++g) alpha[g] *= e[g] *= 1 / mass;
            log_likelihood += top + std::log(mass);
        }
        for (Index g = 0; g < packs; ++g) beta[g] = read(p.final.at(b), g);
        const double mass = dot(&alphas[(T - 1) * packs], beta.data);
        if (!(mass > tiny)) return false;
        log_likelihood += std::log(mass);
        for (Index g = 0; g < packs; ++g) beta[g] /= mass;
        return true;
    }

    void smooth(const Array<double>& probs, const Array<double>& counts) {
        for (Index t = T - 1; t >= 0; --t) {
            poll(t);
            const V* alpha = &alphas[t * packs];
            for (Index k = 0; k < K; ++k)
                probs(b, t, k) = element(alpha, k) * element(beta.data, k);
            if (t == 0) break;
            if (t == T - 1 || varying) read_transitions(t, true);
            for (Index g = 0; g < packs; ++g) ahead[g] = beta[g] * emitted[t * packs + g];
            for (Index k = 0; k < K; ++k)
                if (const double from = element(alpha - packs, k); from > 0)
                    for (Index g = 0; g < packs; ++g) flow(k, g) += from * ahead[g];
            if (t == 1 || varying) drain(counts.at(b), t);
            push(beta.data, ahead.data, A);
        }
    }

    void differentiate(const Gradients& by) {
        score_pasts(by);
        if (by.counts) read_matrix(C, by.counts.at(b), false);
        const double end = (by.log_likelihood ? by.log_likelihood(b) : 0) -
                           dot(&pasts[(T - 1) * packs], beta.data);
        for (Index g = 0; g < packs; ++g) future[g] = end * beta[g];
        for (Index t = T - 1; t >= 0; --t) {
            poll(t);
            const V *alpha = &alphas[t * packs], *past = &pasts[t * packs];
            for (Index g = 0; g < packs; ++g) {
                const V e = emitted[t * packs + g];
                extra[g] = past[g] * beta[g] + alpha[g] * future[g];
                ahead[g] = e * beta[g];
                future_ahead[g] = e * future[g] + ahead[g] * scores[t * packs + g];
            }
            for (Index k = 0; k < K; ++k) by.emissions(b, t, k) = element(extra.data, k);
            if (t == 0) break;
            if (t == T - 1 || varying) read_transitions(t, true, by.counts.at(b));
            if (by.log_transition) {
                for (Index k = 0; k < K; ++k) {
                    const double from = element(alpha - packs, k), was = element(past - packs, k);
                    for (Index g = 0; g < packs; ++g)
                        flow(k, g) += (was + from * C(k, g)) * ahead[g] + from * future_ahead[g];
                }
                if (t == 1 || varying || by.log_transition.stride[1])
                    drain(by.log_transition.at(b, t), t);
            }
            push_scores(future.data, future_ahead.data, ahead.data, bool(by.counts));
            push(beta.data, ahead.data, A);
        }
    }
};

} // namespace ssm::markov
