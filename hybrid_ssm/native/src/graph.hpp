// A Markov chain as lists of the transitions that exist.
#pragma once

#include <vector>

#include "simd.hpp"

namespace ssm {

struct Edge {
    Index state; // the other end
    double log_probability, probability;
};

class Graph {
    const double* held = nullptr;

public:
    std::vector<std::vector<Edge>> into, out_of;
    Index edges = 0;
    explicit Graph(Index states) : into(states), out_of(states) {}

    // Read a row-major matrix A[i, j] = P(j | i), unless it is the one held. True if it was read.
    bool read(const double* A) {
        if (A == held) return false;
        held = A, edges = 0;
        const Index K = Index(into.size());
        for (Index i = 0; i < K; ++i) into[i].clear(), out_of[i].clear();
        for (Index i = 0; i < K; ++i)
            for (Index j = 0; j < K; ++j) {
                if (A[i * K + j] <= 0) continue;
                const double log_probability = std::log(A[i * K + j]);
                into[j].push_back({i, log_probability, A[i * K + j]});
                out_of[i].push_back({j, log_probability, A[i * K + j]});
                ++edges;
            }
        return true;
    }
};

// log of the sum of exp(term(item)), without overflow; minus infinity for nothing.
template <class Items, class F> double log_sum(const Items& items, F term) {
    double top = -infinity, total = 0;
    for (const auto& item : items) top = max<double>(top, term(item));
    if (top == -infinity) return top;
    for (const auto& item : items) {
        const double gap = term(item) - top;
        total += gap == 0 ? 1 : gap < -40 ? 0 : std::exp(gap);
    }
    return total == 1 ? top : top + std::log(total);
}

} // namespace ssm
