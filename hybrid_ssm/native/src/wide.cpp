// Arithmetic that keeps its own rounding errors. No product here may be fused with a sum.
#include "wide.hpp"

namespace ssm {
namespace {

using P = Pack<double>;

inline Wide exact_sum(P a, P b) {
    const P sum = a + b, share = sum - a;
    return {sum, (a - (sum - share)) + (b - share)};
}

inline Wide exact_product(P a, P b) {
    const P product = a * b;
#ifdef FP_FAST_FMA
    P error;
    for (int l = 0; l < lanes<P>; ++l)
        set(error, l, std::fma(get(a, l), get(b, l), -get(product, l)));
    return {product, error};
#else
    auto upper_half = [](P x) { return 134217729.0 * x - (134217729.0 * x - x); }; // 2^27 + 1
    const P a1 = upper_half(a), a2 = a - a1, b1 = upper_half(b), b2 = b - b1;
    return {product, a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2};
#endif
}

// start + sign A(i, :depth) B(:depth, j). The errors are summed apart (Ogita, Rump and Oishi 2005).
inline Wide dot(const Wide& start, double sign, const View<Wide>& A, const View<Wide>& B, Index i,
                Index j, Index depth) {
    P sum{}, errors{};
    for (Index k = 0; k < depth; ++k) {
        const Wide &a = A(i, k), &b = B(k, j);
        const Wide term = exact_product(a.high, b.high), next = exact_sum(sum, term.high);
        sum = next.high, errors += next.low + (term.low + (a.high * b.low + a.low * b.high));
    }
    return start + Wide(sign * sum, sign * errors); // exact, since `sign` is a power of two
}

} // namespace

Wide operator+(const Wide& a, const Wide& b) {
    const Wide sum = exact_sum(a.high, b.high);
    return exact_sum(sum.high, sum.low + (a.low + b.low));
}

Wide operator*(const Wide& a, const Wide& b) {
    const Wide product = exact_product(a.high, b.high);
    return exact_sum(product.high, product.low + (a.high * b.low + a.low * b.high));
}

template <>
void tiles::product(const View<Wide>& C, const View<Wide>& base, double sign, const View<Wide>& A,
                    const View<Wide>& B, bool lower) {
    for (Index i = 0; i < C.rows; ++i)
        for (Index j = 0; j < (lower ? i + 1 : C.cols); ++j)
            C(i, j) = base.data ? dot(base(i, j), sign, A, B, i, j, A.cols)
                                : dot(Wide{}, 1, A, B, i, j, A.cols);
}

template <> Wide cholesky(const View<Wide>& A, double tolerance) {
    P dropped{};
    for (Index j = 0; j < A.rows; ++j) {
        const Wide pivot = dot(A(j, j), -1, A, A.t(), j, j, j);
        const P least = abs<P>(tolerance * A(j, j).high);
        dropped += pivot.high > least ? P{} : splat<P>(1);
        // One step of Newton's method doubles the digits of the reciprocal root.
        const Wide rough = pivot.high > least ? 1.0 / sqrt<P>(pivot.high) : P{};
        A(j, j) = rough * (1.5 - 0.5 * pivot * rough * rough);
        for (Index i = j + 1; i < A.rows; ++i)
            A(i, j) = dot(A(i, j), -1, A, A.t(), i, j, j) * A(j, j);
    }
    return dropped;
}

template <> void solve_lower(const View<Wide>& X, const View<Wide>& L, const View<Wide>& B) {
    for (Index i = 0; i < X.rows; ++i)
        for (Index j = 0; j < X.cols; ++j) X(i, j) = dot(B(i, j), -1, L, X, i, j, i) * L(i, i);
}

} // namespace ssm
