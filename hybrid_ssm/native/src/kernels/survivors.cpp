// Viterbi search with an extended Kalman filter on each surviving path, a path per lane: the twin
// of tasks/hdm/survivors.py.
#include "network.hpp"

namespace ssm {
namespace {

class Search {
    using V = Pack<double>;

    const Call& call;
    const Array<const double> y = call.array<const double>("y"),
                              phi = call.array<const double>("phi"),
                              targets = call.array<const double>("targets"),
                              z0 = call.array<const double>("z0"),
                              Q = call.array<const double>("Q"), R = call.array<const double>("R");
    const Array<const Index> network_of = call.array<const Index>("network_of"),
                             transcriptions = call.array<const Index>("transcriptions");
    const bool loop = call.number("loop") != 0;
    const double entry = call.number("entry");
    const Index n = phi.shape[1], m = y.shape[2], width = n + n * n;

    const Array<const double> firsts = call.array<const double>("first"),
                              seconds = call.array<const double>("second");
    Network<V> network{call, m};
    const Resonances resonances{call};
    Gathered<V> first{network.J, n + 1}, second{m, network.J + 1};
    DiagonalUpdate<V> kalman{n, m};
    Gathered<V> decay{n}, target{n}, noise{m};
    Gaussian<V> prior{n}, posterior{n};
    Matrix<V> frame{m};

    // For each node: the score of its path, and that path's mean followed by its covariance.
    std::vector<double> score, belief, next_score, next_belief;
    std::vector<std::int32_t> origins; // (frames, nodes)
    std::vector<Index> alive;
    Index nodes = 0, least = 0;

    Index best_end() const {
        Index best = least - 1;
        for (Index s = best; s < nodes; s += least)
            if (score[s] > score[best]) best = s;
        return best;
    }

    // Select the path into each node at frame t, with `left` frames to come.
    void select_survivors(Index t, Index left) {
        const Index ended = loop ? best_end() : 0;
        alive.clear();
        for (Index s = 0; s < nodes; ++s) {
            const bool opens = s % least == 0, last = s % least == least - 1;
            const Index before = loop && opens ? ended : s - 1;
            double arriving = before < 0 ? -infinity : score[before] + (opens ? entry : 0);
            if (t == 0) arriving = (loop ? opens : s == 0) ? entry : -infinity;
            const bool stays = t == 0 || (last && score[s] >= arriving);
            origins[t * nodes + s] = std::int32_t(stays ? s : before);
            next_score[s] = stays && t > 0 ? score[s] : arriving;
            if (!loop && nodes - 1 - s > left) next_score[s] = -infinity;
            if (next_score[s] > -infinity) alive.push_back(s);
        }
    }

    // Take the paths into the nodes alive[start ...] through frame t.
    void extend(Index b, Index t, Index start) {
        const int used = int(std::min<Index>(lanes<V>, Index(alive.size()) - start));
        Index node[lanes<V>], phone[lanes<V>];
        const double* from[lanes<V>];
        for (int l = 0; l < lanes<V>; ++l) {
            node[l] = alive[start + std::min(l, used - 1)];
            phone[l] = transcriptions(b, node[l] / least);
            from[l] = &belief[origins[t * nodes + node[l]] * width];
        }
        auto earlier = [&](Index e) { return generate<V>([&](int l) { return from[l][e]; }); };
        auto which = [&](int l) { return network_of(phone[l]); };
        decay.gather([&](int l) { return phi.at(phone[l]); });
        target.gather([&](int l) { return targets.at(phone[l]); });
        for (Index i = 0; i < n; ++i) {
            prior.mean[i] = target[i] + decay[i] * (earlier(i) - target[i]);
            for (Index j = 0; j < n; ++j)
                prior.cov(i, j) = decay[i] * decay[j] * earlier(n + i * n + j);
            prior.cov(i, i) += Q(i);
        }
        noise.gather([&](int l) { return R.at(which(l)); });
        first.gather([&](int l) { return firsts.at(which(l)); });
        second.gather([&](int l) { return seconds.at(which(l)); });
        network.evaluate(first, second, prior.mean);
        resonances.add<V>(network.output, network.H, prior.mean);
        const V density = kalman.update(posterior.mean, posterior.cov, prior.mean, prior.cov, frame,
                                        network.output, network.H, noise);
        for (int l = 0; l < used; ++l) {
            if (!std::isfinite(next_score[node[l]] += get(density, l))) throw Breakdown{b, t};
            scatter(&next_belief[node[l] * width], posterior.mean, l);
            scatter(&next_belief[node[l] * width + n], posterior.cov, l);
        }
    }

public:
    explicit Search(const Call& arguments) : call(arguments) {}

    void operator()(Index b) {
        const Index length = call.array<const Index>("lengths")(b);
        least = call.array<const Index>("least")(b);
        nodes = least * call.array<const Index>("counts")(b);
        origins.resize(length * nodes);
        score.assign(nodes, -infinity);
        belief.assign(nodes * width, 0);
        for (Index s = 0; s < nodes; ++s) std::copy_n(z0.data, n, &belief[s * width]);
        next_score = score, next_belief = belief;

        for (Index t = 0; t < length; ++t) {
            poll(t);
            for (Index k = 0; k < m; ++k) frame[k] = splat<V>(y(b, t, k));
            select_survivors(t, length - 1 - t);
            for (Index start = 0; start < Index(alive.size()); start += lanes<V>)
                extend(b, t, start);
            score.swap(next_score), belief.swap(next_belief);
        }

        Index node = loop ? best_end() : nodes - 1;
        call.array<double>("log_likelihood")(b) = score[node];
        const auto places = call.array<Index>("places");
        for (Index t = length - 1; t >= 0; --t) {
            places(b, t) = node / least;
            node = origins[t * nodes + node];
        }
    }
};

} // namespace
} // namespace ssm

KERNEL(survivors) {
    call.parallel(call.array<const double>("y").shape[0], [&] { return ssm::Search(call); });
}
