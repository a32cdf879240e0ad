// A program is runs of instructions, each run led by its operation and its count. An instruction is
// four numbers: the register of its result, and those of its operands.
#include "program.hpp"

namespace ssm {
namespace {

// clang-format off
enum class Op { // in the order of CODES in assembly.py
    stop, literal, weight, product, outer, total, fma, fnma, copy, add, sub, mul, div, scale,
    select, less, equal, floor, sqrt, exp, expm1, log, log1p, sin, cos, tanh, sigmoid, erf, atan2, pow
};
// clang-format on

using P = Pack<double>;

// With one filter, the lanes of a costly function take neighbouring instructions.
template <class V, class F> FLAT void costly(const Word* i, const Word* end, V* r, F function) {
    for (; i < end; i += 4 * lanes<P> / lanes<V>) {
        if constexpr (lanes<V> == lanes<P>) {
            r[i[0]] = function(r[i[1]]);
        } else {
            auto own = [&](int l) { return std::min(i + 4 * l, end - 4); };
            const P values = function(generate<P>([&](int l) { return r[own(l)[1]]; }));
            for (int l = 0; l < lanes<P>; ++l) r[own(l)[0]] = get(values, l);
        }
    }
}

} // namespace

template <class V> void Program<V>::play(const Word* i) {
    V* const r = registers.data;
    const V one = splat<V>(1);
    // A block of registers, each of whose lanes counts as a column.
    auto block = [&](Index first, Index rows) {
        return view(reinterpret_cast<double*>(r + first), rows, i[2] * lanes<V>);
    };
    // A product takes the room of two instructions, and ends with its matrix's place in the
    // weights.
    auto among = [&](const double* all) {
        return View<double>{const_cast<double*>(all) + i[3], i[4], i[5], i[6], i[7]};
    };
    // clang-format off
#define A r[i[1]]
#define B r[i[2]]
#define C r[i[3]]
#define EACH(name, statement) case Op::name: for (; i < end; i += 4) statement; break
#define PLAIN(name, result) EACH(name, r[i[0]] = (result))
#define BY_LANE(name, ...) PLAIN(name, generate<V>([&](int l) { return std::name(__VA_ARGS__); }))
#define COSTLY(name, result) case Op::name: costly(i, end, r, [](P a) { return result; }); break
    for (const Word* end;; i = end) {
        const Op op = Op(i[0]);
        end = i + 4 + 4 * i[1], i += 4;
        switch (op) {
        case Op::stop: return;
        case Op::product: multiply(block(i[0], i[4]), among(weights.data), block(i[1], i[5])); break;
        case Op::outer:
            multiply_add(among(by_weights), among(by_weights), block(i[0], i[4]), block(i[1], i[5]).t());
            break;
        EACH(total, by_weights[i[0]] += sum(A));
        PLAIN(literal, splat<V>(load<double>(reinterpret_cast<const double*>(i + 2))));
        PLAIN(weight, splat<V>(weights.data[i[1]]));
        PLAIN(fma, C + A * B); PLAIN(fnma, C - A * B); PLAIN(copy, A); PLAIN(sqrt, sqrt(A));
        PLAIN(add, A + B); PLAIN(sub, A - B); PLAIN(mul, A * B); PLAIN(div, A / B);
        PLAIN(scale, A == V{} || B == V{} ? V{} : A * B); PLAIN(select, A == V{} ? C : B);
        PLAIN(less, A < B ? one : V{}); PLAIN(equal, A == B ? one : V{});
        BY_LANE(floor, get(A, l)); BY_LANE(erf, get(A, l));
        BY_LANE(atan2, get(A, l), get(B, l)); BY_LANE(pow, get(A, l), get(B, l));
        COSTLY(exp, a > 709.0 ? splat<P>(infinity) : exp(a));
        COSTLY(expm1, a > 709.0 ? splat<P>(infinity) : exp(a, 1));
        COSTLY(log, log(a)); COSTLY(sin, sine(a, 0)); COSTLY(cos, sine(a, 1));
        COSTLY(log1p, a + 1.0 == 1.0 ? a : log(a + 1.0) * (a / ((a + 1.0) - 1.0)));
        COSTLY(tanh, (a = exp(a + a, 1), a / (a + 2.0)));
        COSTLY(sigmoid, 1.0 / (1.0 + exp(-a)));
        }
    }
    // clang-format on
}

template class Program<Pack<double>>;
#if PACK_BYTES > 0
template class Program<double>;
#endif

} // namespace ssm
