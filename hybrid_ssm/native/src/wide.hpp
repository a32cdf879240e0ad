// Packs of numbers with 32 digits, each the unevaluated sum of two doubles (Dekker 1971).
//
// They serve in a View like any pack, at about ten times the cost. Comparisons take `narrow` first.
#pragma once

#include "matrix.hpp"

namespace ssm {

struct Wide {
    Pack<double> high, low;

    Wide() = default;
    Wide(Pack<double> sum, Pack<double> rest) : high(sum), low(rest) {}
    // From a pack, or from one number for all lanes.
    template <class T> Wide(T value) : high(value - Pack<double>{}), low() {}

    double operator[](int lane) const { return get(high, lane); }
};

template <> inline constexpr int lanes<Wide> = lanes<Pack<double>>;
inline Pack<double> narrow(const Wide& a) { return a.high; }

// These are in wide.cpp, whose compiler options keep every rounding as it is written.
Wide operator+(const Wide& a, const Wide& b);
Wide operator*(const Wide& a, const Wide& b);
template <>
void tiles::product(const View<Wide>& C, const View<Wide>& base, double sign, const View<Wide>& A,
                    const View<Wide>& B, bool lower);
template <> Wide cholesky(const View<Wide>& A, double tolerance);
template <> void solve_lower(const View<Wide>& X, const View<Wide>& L, const View<Wide>& B);

inline Wide operator-(const Wide& a) { return {-a.high, -a.low}; }
inline Wide operator-(const Wide& a, const Wide& b) { return a + -b; }
inline Wide& operator+=(Wide& a, const Wide& b) { return a = a + b; }
inline Wide& operator*=(Wide& a, const Wide& b) { return a = a * b; }

} // namespace ssm
