// For each group of frames, the sum of z z' with z = (1, (left, right) - origin).
//
// Each job sums a fixed share of the frames into an output of its own, so that the result does not
// depend on the number of threads.
#include "kernel.hpp"
#include "matrix.hpp"

namespace ssm {
namespace {

constexpr Index depth = 64; // frames in one product, few enough to stay in the cache

class Worker {
    const Array<const double> left, right; // (B, T, a) and (B, T, b)
    const Array<const double> origin;      // (a + b,)
    const Array<const Index> groups;       // (B, T); a frame of no group has -1
    const Array<double> sums;              // (jobs, K, D, D), zeroed
    const Index a = left.shape[2], b = right.shape[2], D = 1 + a + b, K = sums.shape[1];
    Matrix<double> waiting{K * depth, D};
    std::vector<Index> counts = std::vector<Index>(K);

    void flush(Index job, Index k) {
        const View<double> z = waiting.block(k * depth, 0, std::exchange(counts[k], 0), D);
        const View<double> total = view(sums.at(job, k), D, D);
        tiles::product(total, total, 1, z.t(), z, true);
    }

    static void centre(double* z, const double* values, const double* origin, Index size) {
        using V = Pack<double>;
        Index i = 0;
        for (; i + lanes<V> <= size; i += lanes<V>)
            store(z + i, load<V>(values + i) - load<V>(origin + i));
        const FirstLanes rest(int(size - i));
        rest.store(z + i, rest.load(values + i) - rest.load(origin + i));
    }

public:
    explicit Worker(const Call& call)
        : left(call.array<const double>("left")), right(call.array<const double>("right")),
          origin(call.array<const double>("origin")), groups(call.array<const Index>("groups")),
          sums(call.array<double>("sums")) {}

    void operator()(Index job) {
        const Index T = groups.shape[1], N = groups.shape[0] * T, jobs = sums.shape[0];
        for (Index frame = N * job / jobs, end = N * (job + 1) / jobs; frame < end; ++frame) {
            const Index s = frame / T, t = frame % T, k = groups(s, t);
            if (k < 0) continue;
            double* z = &waiting(k * depth + counts.at(k)++, 0);
            z[0] = 1;
            centre(z + 1, left.at(s, t), origin.data, a);
            centre(z + 1 + a, right.at(s, t), origin.data + a, b);
            if (counts[k] == depth) flush(job, k);
        }
        for (Index k = 0; k < K; ++k) flush(job, k), mirror(view(sums.at(job, k), D, D));
    }
};

} // namespace
} // namespace ssm

KERNEL(moments) {
    call.parallel(call.array<double>("sums").shape[0], [&] { return ssm::Worker(call); });
}
