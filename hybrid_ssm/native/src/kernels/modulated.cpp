// The exact filter for Markov-modulated linear prediction: a mode per lane, a sequence per job.
//
// In companion form the state is a delay line, so a step is one product with the transition matrix
// and one new row. A longer line holds older samples, and is thereby the fixed-lag smoother.
#include <memory>

#include "kernel.hpp"
#include "matrix.hpp"

namespace ssm {
namespace {

using V = Pack<double>;

// The root of the least normal number. Products of anything smaller would be slow subnormals.
constexpr double negligible = 0x1p-511;

// The fewest samples that go into the archive at once.
constexpr Index block = 12;

// Rows of one number for each mode, filled up with zeros to whole packs.
class Rows {
    Index width;
    std::vector<double> storage;
    double* numbers;

public:
    Rows(Index count, Index K)
        : width((K + lanes<V> - 1) / lanes<V> * lanes<V>), storage(count * width + 2 * lanes<V>) {
        // A pack that straddles two cache lines takes twice as long to load.
        void* start = storage.data();
        std::size_t space = storage.size() * sizeof(double);
        numbers = static_cast<double*>(std::align(sizeof(V), sizeof(V), start, space));
    }
    Rows(Rows&&) = default;
    Rows& operator=(Rows&&) = default;

    double* operator[](Index row) const { return numbers + row * width; }
    V pack(Index row, Index g) const { return load<V>((*this)[row] + g * lanes<V>); }
    void put(Index row, Index g, V value) { store((*this)[row] + g * lanes<V>, value); }

    double total(Index row) const {
        V packed{};
        for (Index g = 0; g * lanes<V> < width; ++g) packed += pack(row, g);
        return sum(packed);
    }
};

// Rows of the target from `first` on = `count` rows of the source times a K x K matrix, with the
// columns scaled by `weights` if there are any.
void product(Rows& target, Index first, const Rows& source, Index count, const Rows& matrix,
             Index K, const Rows* weights) {
    const Index packs = (K + lanes<V> - 1) / lanes<V>;
    for (Index r = 0; r < count; r += 3)
        for (Index g = 0; g < packs; g += 4)
            tiles::sized<3>(count - r, [&](auto height) {
                tiles::sized<4>(packs - g, [&](auto width) {
                    constexpr int H = decltype(height)::value, W = decltype(width)::value;
                    V total[H][W] = {};
                    for (Index k = 0; k < K; ++k)
                        for (int c = 0; c < W; ++c)
                            for (int i = 0; i < H; ++i)
                                total[i][c] += source[r + i][k] * matrix.pack(k, g + c);
                    for (int c = 0; c < W; ++c) {
                        const V weight = weights ? weights->pack(0, g + c) : splat<V>(1);
                        for (int i = 0; i < H; ++i)
                            target.put(first + r + i, g + c, weight * total[i][c]);
                    }
                });
            });
}

// The HMM filter of one sequence.
class Chain {
public:
    const Index K, packs = (K + lanes<V> - 1) / lanes<V>;
    Rows probs{1, K};

    Chain(const Call& call, Index sequence)
        : K(call.array<const double>("levels").shape[0]), b(sequence),
          noise(call.array<const double>("noise")(0)) {
        for (Index k = 0; k < K; ++k) {
            std::copy_n(call.array<const double>("transition").at(k), K, A[k]);
            levels[0][k] = call.array<const double>("levels")(k);
            prior[0][k] = call.array<const double>("initial")(k);
        }
    }

    // Take in the level of frame t, or NaN.
    void step(Index t, double y) {
        V tops = splat<V>(-infinity), total{};
        for (Index g = 0; g < packs; ++g) {
            const V error = std::isnan(y) ? V{} : (y - levels.pack(0, g)) * (1 / noise);
            const V score =
                prior.pack(0, g) > negligible ? -0.5 * error * error : splat<V>(-infinity);
            weights.put(0, g, score);
            tops = max(tops, score);
        }
        double top = -infinity;
        for (int l = 0; l < lanes<V>; ++l) top = max<double>(top, get(tops, l));
        if (top == -infinity) throw Breakdown{b, t};
        for (Index g = 0; g < packs; ++g) {
            const V gap = weights.pack(0, g) - top, weight = gap < -600.0 ? V{} : exp(gap);
            weights.put(0, g, weight);
            total += weight * prior.pack(0, g);
        }
        const double scale = 1 / sum(total);
        for (Index g = 0; g < packs; ++g) {
            const V weight = weights.pack(0, g) * scale, prob = weight * prior.pack(0, g);
            weights.put(0, g, prob < negligible ? V{} : weight);
            probs.put(0, g, prob < negligible ? V{} : prob);
        }
        product(prior, 0, probs, 1, A, K, nullptr);
    }

    // Take `count` rows of shares through the last step, into the target's rows from `first` on.
    void hold(Rows& target, Index first, const Rows& source, Index count) const {
        product(target, first, source, count, A, K, &weights);
    }

private:
    const Index b;
    const double noise;
    Rows A{K, K}, levels{1, K}, prior{1, K}, weights{1, K};
};

// The shares of samples that have left the delay line. They need not be taken through each step:
// the steps are multiplied together, and applied when the line has run through once.
class Archive {
    const Index K, size;
    Rows shares{size, K}, spare{size, K}, steps{K, K}, before{K, K};

public:
    Index pending = 0; // the steps that have not been applied

    Archive(Index modes, Index samples) : K(modes), size(samples) {}

    void follow(const Chain& chain) {
        std::swap(steps, before);
        chain.hold(steps, 0, before, K);
        ++pending;
    }

    // Catch up with the line, and take its `pending` newest samples.
    void file(const Chain& chain, const Rows& line) {
        std::swap(shares, spare);
        product(shares, pending, spare, size - pending, steps, K, nullptr);
        std::copy(line[0], line[pending], shares[0]);
        std::fill(steps[0], steps[K], 0.0);
        for (Index k = 0; k < K; ++k) steps[k][k] = chain.probs[0][k] > 0;
        pending = 0;
    }

    double mean(Index age) const {
        double total = 0;
        for (Index k = 0; k < K; ++k) total += shares[age - pending][k] * steps.total(k);
        return total;
    }
};

void follow_chain(const Call& call, Index b) {
    const auto y = call.array<const double>("y");
    const auto probs = call.optional<double>("probs");
    const auto likeliest = call.optional<Index>("likeliest");
    Chain chain(call, b);
    const double* row = chain.probs[0];
    for (Index t = 0, T = call.array<const Index>("lengths")(b); t < T; ++t) {
        poll(t);
        chain.step(t, y(b, t));
        if (probs) std::copy_n(row, chain.K, probs.at(b, t));
        if (likeliest) likeliest(b, t) = std::max_element(row, row + chain.K) - row;
    }
}

// The delay line stops moving after frame `point`, which makes it the fixed-point smoother.
void follow_state(const Call& call, Index b) {
    const auto y = call.array<const double>("y"), u = call.array<const double>("u");
    const auto C = call.array<const double>("C"), D = call.array<const double>("D");
    const auto means = call.array<double>("means");
    const Index lag = Index(call.number("lag")), point = Index(call.number("point"));
    const Index K = C.shape[0], n = C.shape[1], m = D.shape[2], kept = means.shape[2];
    const Index T = call.array<const Index>("lengths")(b), oldest = lag + kept - 1;
    // An archive costs as much as K more rows of the line, and a share of its own.
    const bool archived = oldest > std::max(n, block) + 2 * K;
    const Index depth = std::max(n, archived ? block : oldest);

    Chain chain(call, b);
    Archive archive(K, archived ? oldest : 0);
    Rows predictors(n, K), gains(m, K), line(depth + 1, K), before(depth + 1, K);
    for (Index k = 0; k < K; ++k) {
        for (Index i = 0; i < n; ++i) predictors[i][k] = C(k, 0, i);
        for (Index i = 0; i < m; ++i) gains[i][k] = D(k, 0, i);
    }
    // Lost levels tell nothing, so a run of them brings out the last estimates.
    for (Index t = 0; t < T + lag; ++t) {
        poll(t);
        chain.step(t, t < T ? y(b, t) : std::numeric_limits<double>::quiet_NaN());
        std::swap(line, before);
        chain.hold(line, t <= point, before, depth);
        if (archived) archive.follow(chain);
        for (Index g = 0; t <= point && t < T && g < chain.packs; ++g) {
            V sample{};
            for (Index i = 0; i < m; ++i) sample += gains.pack(i, g) * u(b, t, i);
            sample *= chain.probs.pack(0, g);
            for (Index i = 0; i < n; ++i) sample += predictors.pack(i, g) * line.pack(i + 1, g);
            line.put(0, g, abs(sample) < negligible ? V{} : sample);
        }
        for (Index i = 0; t >= lag && i < kept; ++i) {
            const double mean = lag + i > depth ? archive.mean(lag + i) : line.total(lag + i);
            if (!std::isfinite(mean)) throw Breakdown{b, t - lag};
            means(b, t - lag, i) = mean;
        }
        if (archive.pending == depth) archive.file(chain, line);
    }
}

void each_sequence(const Call& call, void (*follow)(const Call&, Index)) {
    call.parallel(call.array<const double>("y").shape[0],
                  [&] { return [&](Index b) { follow(call, b); }; });
}

} // namespace
} // namespace ssm

KERNEL(chain_filter) { ssm::each_sequence(call, ssm::follow_chain); }

KERNEL(modulated) { ssm::each_sequence(call, ssm::follow_state); }
