// A function that was recorded in Python, played in every lane. inference/nonlinear/recording/
// writes the programs, derivatives included, and its assembly.py describes their layout.
#pragma once

#include <memory>

#include "kernel.hpp"
#include "matrix.hpp"

namespace ssm {

using Word = std::int32_t; // a program comes as pairs of these

// From a belief about n states, and a row of the table of constants, to its results.
template <class V> class Program {
    const Word* const code;
    const Array<const double> weights, table;
    Matrix<V> registers{code[0]};
    Index taken = 0;
    std::array<const double*, lanes<V>> held{};

    void play(const Word* run);

protected:
    const Array<const Index> which; // (B, T) and any modes: each frame's row
    const Index n = code[3], m = code[4];
    // The next registers. Arguments come first, and then results.
    View<V> take(Index rows, Index cols = 1) {
        return view(registers.data + std::exchange(taken, taken + rows * cols), rows, cols);
    }

public:
    const bool uses_spread = code[5], diagonal = code[6];
    // `spread` is the covariance, or if `factored` its lower root.
    const View<V> mean = take(n), spread = take(n, n), factored = take(1), row = take(code[2]);
    double* by_weights = nullptr; // which a pull-back adds to

    Program(const Call& call, const std::string& name, const char* kind = "_code")
        : code(reinterpret_cast<const Word*>(call.array<const Index>(name + kind).data)),
          weights(call.array<const double>(name + "_weights")),
          table(call.array<const double>(name + "_table")),
          which(call.array<const Index>(name + "_which")) {
        play(code + 8); // what depends on the weights alone
    }

    const double* at(Index b, Index t, Index k = 0) const { return table.at(b, which(b, t, k)); }

    // Lane l has the row source(l).
    template <class F> void run(F source) {
        std::array<const double*, lanes<V>> wanted{};
        for (int l = 0; row.rows && l < lanes<V>; ++l) wanted[l] = source(l);
        if (wanted != held) held = wanted, gather(row, [&](int l) { return wanted[l]; });
        play(code + code[1]);
    }
};

// The affine map that stands in for f or h around a belief.
template <class V> struct Linearisation : Program<V> {
    using Program<V>::Program;
    const View<V> matrix = this->take(this->m, this->n), offset = this->take(this->m);
    const View<V> noise = this->take(this->m, this->m);
    const V& fault = this->take(1)[0]; // zero, or the cause of a Breakdown

    // Null if that part of the model is linear.
    static std::unique_ptr<Linearisation> of(const Call& call, const std::string& name) {
        if (!call.holds<Index>(name + "_code")) return nullptr;
        return std::make_unique<Linearisation>(call, name);
    }

    template <class F> void around(const View<V>& x, const View<V>& P, F source) {
        for (Index i = 0; i < x.rows; ++i) this->mean.data[i] = x[i];
        if (this->uses_spread) copy(this->spread, P);
        this->run(source);
    }
};

} // namespace ssm
