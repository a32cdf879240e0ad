// The extended Kalman filter over a hidden dynamic model's parameters: the twin of
// tasks/hdm/learners/parameter_ekf.py.
//
// A frame costs one update of rank m to a triangle of the covariance. Neither Jacobian is formed:
// the step changes only the state's rows, and the output depends on few parameters.
#include "sensitivity.hpp"

namespace ssm {
namespace {

using V = Pack<double>;

// A derivative: `node` moves by `gain` times the element `row` of a block.
struct Term {
    Index row, node;
    double gain;
    double* total = nullptr; // the node's row of Block::moved
};

// A matrix whose rows are whole packs, read as packs or as numbers.
struct Packed {
    Matrix<V> packs;
    Packed(Index rows, Index cols) : packs(rows, (cols + lanes<V> - 1) / lanes<V>) {}
    double* operator[](Index i) const { return reinterpret_cast<double*>(&packs(i, 0)); }
};

// A block on the diagonal of the covariance. Only the upper triangle of P is kept.
struct Block {
    const std::vector<double*> values; // the means
    const Index size = Index(values.size());
    Packed P{size, size}, moved, W;
    std::vector<Term> terms;
    std::vector<Index> fed; // the nodes that the terms feed

    Block(std::vector<double*> means, Index nodes, Index m)
        : values(std::move(means)), moved(nodes, size), W(m, size) {}

    // Set row i of `moved` to the covariance of the node fed[i] with the block.
    void project() {
        fed.clear();
        for (Term& term : terms) {
            const auto found = std::find(fed.rbegin(), fed.rend(), term.node);
            if (found == fed.rend()) {
                term.total = moved[Index(fed.size())];
                fed.push_back(term.node);
                std::fill_n(term.total, size, 0.0);
            } else {
                term.total = moved[fed.rend() - found - 1];
            }
            add_scaled(term.total + term.row, term.gain, P[term.row] + term.row, size - term.row);
        }
        // The rest of a row is a column. Read in short pieces, those stay in the fastest cache.
        constexpr Index piece = 16;
        const Index step = P.packs.cols * lanes<V>;
        for (Index first = 0; first < size; first += piece)
            for (const Term term : terms) {
                const double* const column = P[0] + term.row;
                for (Index e = first, end = std::min(first + piece, term.row); e < end; ++e)
                    term.total[e] += term.gain * column[e * step];
            }
    }

    // P -= W'W. `strip` is room for a few columns of W, each number spread over a pack.
    void downdate(const View<V>& strip) const {
        for (Index i = 0; i < size; i += strip.rows) {
            const Index height = std::min(strip.rows, size - i), from = i / lanes<V>;
            for (Index r = 0; r < height; ++r)
                for (Index k = 0; k < strip.cols; ++k) strip(r, k) = splat<V>(W[k][i + r]);
            const View<V> rows = P.packs.block(i, from, height, P.packs.cols - from);
            multiply_add(rows, rows, strip.block(0, 0, height, strip.cols),
                         W.packs.block(0, from, strip.cols, rows.cols), -1);
        }
    }
};

class ParameterFilter : Sensitivity {
    const Array<const Index> layout = call.array<const Index>("layout");
    const Array<double> covariance = call.array<double>("covariance"),
                        innovations = call.array<double>("innovations");
    const Array<const double> Q = call.optional<const double>("Q"); // given if z is estimated too
    const bool carried = call.number("carried") != 0;
    const double most_phi = call.number("most_phi");
    const Index lead = Q ? n : 0; // the state takes the first rows of the only block

    std::vector<Block> blocks;
    std::vector<std::pair<Index, Index>> home; // each parameter's block and row, or -1 if fixed
    Matrix<double> S{m, m}, node_cov{nodes, m};
    Matrix<V> L{m, m}, spread_C{m, nodes}, strip{tiles::height, m};
    std::vector<double> change;

    // Note the derivatives in the free ones of `count` parameters, whose gains start at `local`.
    void collect(Index first, Index local, Index count) {
        for (Index e = 0; e < count; ++e)
            if (const auto [block, row] = home[first + e]; block >= 0 && gain[local + e] != 0)
                blocks[block].terms.push_back({row, node[local + e], gain[local + e]});
    }

    // The state's rows of the covariance after its step.
    void predict(Index phone) {
        Block& all = blocks[0];
        all.terms.clear();
        for (Index i = 0; i < n; ++i) all.terms.push_back({i, J + m + i, phi(phone)[i]});
        collect(first_dynamic, weights, dynamics);
        all.project();
        for (Index i = 0; i < n; ++i) {
            std::copy_n(all.moved[i], all.size, all.P[i]);
            std::fill_n(all.P[i], n, 0.0);
            for (const auto& term : all.terms)
                all.P[i][term.node - J - m] += term.gain * all.moved[i][term.row];
            all.P[i][i] += Q(i);
        }
    }

    // Set W = H P in each block, and S = H P H' + I.
    void relate() {
        for (Block& block : blocks) block.terms.clear();
        for (Index i = 0; i < lead; ++i) blocks[0].terms.push_back({i, J + m + i, 1});
        collect(which * weights, 0, weights);
        if (!Q) collect(first_dynamic, weights, dynamics);

        std::fill_n(node_cov.data, node_cov.size(), 0.0);
        for (Block& block : blocks) {
            if (block.terms.empty()) continue;
            block.project();
            const Index count = Index(block.fed.size());
            for (Index k = 0; k < m; ++k)
                for (Index i = 0; i < count; ++i) spread_C(k, i) = splat<V>(C(k, block.fed[i]));
            multiply(block.W.packs, spread_C.block(0, 0, m, count), block.moved.packs);
            for (const Term& term : block.terms)
                for (Index k = 0; k < m; ++k)
                    node_cov(term.node, k) += term.gain * block.W[k][term.row];
        }
        multiply(S, C, node_cov);
        for (Index k = 0; k < m; ++k) S(k, k) += 1;
    }

    // False if the filter has broken down.
    bool update() {
        if (cholesky(S, least_pivot<double>) != 0) return false;
        solve_lower(residual, S, residual);
        for (Index e = 0; e < S.size(); ++e) L.data[e] = splat<V>(S.data[e]);
        for (const Block& block : blocks) {
            if (block.terms.empty()) continue;
            solve_lower(block.W.packs, L, block.W.packs);
            change.assign(block.size, 0.0);
            for (Index k = 0; k < m; ++k)
                add_scaled(change.data(), residual[k], block.W[k], block.size);
            for (Index e = 0; e < block.size; ++e) *block.values[e] += change[e];
            block.downdate(strip);
        }
        for (Index e = first_dynamic; e < first_dynamic + dynamics; e += 2 * n)
            for (Index i = e; i < e + n; ++i)
                if (home[i].first >= 0) parameters[i] = std::clamp(parameters[i], 0.0, most_phi);
        return std::isfinite(residual[m - 1]);
    }

    // Call visit(the caller's element, ours) over the upper triangles, in both of its halves.
    template <class F> void each_element(F visit) {
        for (Index g = 0; g < Index(blocks.size()); ++g)
            for (Index i = lead; i < blocks[g].size; ++i)
                for (Index j = i; j < blocks[g].size; ++j) {
                    visit(covariance(g, i - lead, j - lead), blocks[g].P[i][j]);
                    visit(covariance(g, j - lead, i - lead), blocks[g].P[i][j]);
                }
    }

public:
    explicit ParameterFilter(const Call& arguments)
        : Sensitivity(arguments), home(first_dynamic + dynamics, {-1, -1}) {
        for (Index g = 0; g < layout.shape[0]; ++g) {
            std::vector<double*> values;
            for (Index i = 0; i < lead; ++i) values.push_back(&z[i]);
            for (Index e = 0; e < layout.shape[1] && layout(g, e) >= 0; ++e) {
                home[layout(g, e)] = {g, Index(values.size())};
                values.push_back(parameters + layout(g, e));
            }
            blocks.emplace_back(std::move(values), nodes, m);
        }
    }

    void run() {
        each_element([](double theirs, double& ours) { ours = theirs; });
        for (Index b = 0; b < y.shape[0]; ++b) {
            restart();
            for (Index i = 0; i < lead; ++i) std::fill_n(blocks[0].P[i], blocks[0].size, 0.0);
            for (Index t = 0; t < lengths(b); ++t) {
                poll(t);
                advance(phones(b, t), carried && !Q);
                if (Q) predict(phones(b, t));
                observe(b, t);
                for (Index k = 0; k < m; ++k) innovations(b, t, k) = y(b, t, k) - network.output[k];
                relate();
                if (!update()) throw Breakdown{b, t};
            }
        }
        each_element([](double& theirs, double ours) { theirs = ours; });
    }
};

} // namespace
} // namespace ssm

KERNEL(parameter_ekf) { ssm::ParameterFilter(call).run(); }
