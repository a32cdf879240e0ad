// J'J and J'r of a hidden dynamic model, without ever forming the Jacobian J.
#include "sensitivity.hpp"

namespace ssm {
namespace {

// Each job adds its share of the sequences to a slab of its own, so the sums have a fixed order.
class NormalEquations : Sensitivity {
    const Array<const double> states = call.optional<const double>("states");
    const Array<double> normal = call.array<double>("normal"), // lower triangles
        gradient = call.array<double>("gradient");
    const Index begin = Index(call.number("begin")), end = begin + gradient.shape[2];
    Matrix<double> gram{nodes, nodes}, node_gradient{nodes}, rows{nodes, end};
    std::vector<Index> filled; // how far each of `rows` has been computed

    void add_frame(Index slab) {
        symmetric_add(gram, View<double>{}, C.t(), C);
        multiply(node_gradient, C.t(), residual);
        filled.assign(nodes, begin);
        for (Index e = begin; e < end; ++e) {
            if (gain[e] == 0) continue;
            // Parameters that feed the same node have the same row of J'J, up to their gains.
            const Index r = node[e];
            double* const row = &rows(r, 0);
            const double* const products = &gram(r, 0);
            for (Index f = filled[r]; f <= e; ++f) row[f] = products[node[f]] * gain[f];
            filled[r] = e + 1;
            add_scaled(normal.at(slab, which, e - begin), gain[e], row + begin, e + 1 - begin);
            gradient(slab, which, e - begin) += gain[e] * node_gradient[r];
        }
    }

public:
    explicit NormalEquations(const Call& arguments) : Sensitivity(arguments) {}

    void operator()(Index slab) {
        for (Index b = slab; b < y.shape[0]; b += normal.shape[0]) {
            restart();
            for (Index t = 0; t < lengths(b); ++t) {
                poll(t);
                if (states) std::copy_n(states.at(b, t), n, z.data);
                else advance(phones(b, t), true);
                observe(b, t);
                add_frame(slab);
            }
        }
    }
};

} // namespace
} // namespace ssm

KERNEL(normal_equations) {
    call.parallel(call.array<double>("normal").shape[0],
                  [&] { return ssm::NormalEquations(call); });
}
