// For each group of rows, the sum of z z' with z = (1, (left, right) - origin): a row per lane.
//
// Each job sums a fixed share of the rows into an output of its own, so that the result does not
// depend on the number of threads.
#include "kernel.hpp"
#include "matrix.hpp"

namespace ssm {
namespace {

using V = Pack<double>;
constexpr Index depth = 32; // packs of rows in one product, few enough to stay in the cache

class Worker {
    const Array<const double> left, right; // (N, a) and (N, b)
    const Array<const double> origin;      // (a + b,)
    const Array<const Index> groups;       // (N,); a row of no group has -1
    const Array<double> sums;              // (jobs, K, D, D)
    const Index a = left.shape[1], b = right.shape[1], D = 1 + a + b;
    Matrix<V> z{depth, D}, total{D, D};
    std::vector<std::vector<Index>> rows_of = std::vector<std::vector<Index>>(sums.shape[1]);

    void add(const Index* rows, Index count) {
        const Index packs = (count + lanes<V> - 1) / lanes<V>;
        for (Index k = 0; k < packs; ++k) {
            auto real = [&](int l) { return k * lanes<V> + l < count; };
            auto load = [&](const Array<const double>& part, Index first) {
                const double* centre = origin.data + first;
                const double* from[lanes<V>];
                for (int l = 0; l < lanes<V>; ++l)
                    from[l] = real(l) ? part.at(rows[k * lanes<V> + l]) : centre;
                for (Index i = 0, size = part.shape[1]; i < size; ++i)
                    z(k, 1 + first + i) =
                        generate<V>([&](int l) { return from[l][i]; }) - centre[i];
            };
            z(k, 0) = generate<V>([&](int l) { return real(l) ? 1.0 : 0.0; });
            load(left, 0), load(right, a);
        }
        const View<V> filled = z.block(0, 0, packs, D);
        tiles::product<V>(total, total, 1, filled.t(), filled, true);
    }

public:
    explicit Worker(const Call& call)
        : left(call.array<const double>("left")), right(call.array<const double>("right")),
          origin(call.array<const double>("origin")), groups(call.array<const Index>("groups")),
          sums(call.array<double>("sums")) {}

    void operator()(Index job) {
        const Index N = groups.shape[0], jobs = sums.shape[0], run = depth * lanes<V>;
        for (auto& rows : rows_of) rows.clear();
        for (Index row = N * job / jobs; row < N * (job + 1) / jobs; ++row)
            if (groups(row) >= 0) rows_of.at(groups(row)).push_back(row);
        for (Index k = 0; k < sums.shape[1]; ++k) {
            std::fill_n(total.data, total.size(), V{});
            for (Index first = 0, count = Index(rows_of[k].size()); first < count; first += run)
                add(&rows_of[k][first], std::min(run, count - first));
            for (Index i = 0; i < D; ++i)
                for (Index j = 0; j <= i; ++j)
                    sums(job, k, i, j) = sums(job, k, j, i) = sum(total(i, j));
        }
    }
};

} // namespace
} // namespace ssm

KERNEL(moments) {
    call.parallel(call.array<double>("sums").shape[0], [&] { return ssm::Worker(call); });
}
