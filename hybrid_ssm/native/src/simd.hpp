// A Pack<T> holds one number from each of several independent problems: one lane is one filter.
//
// Arithmetic, comparisons and `a > b ? x : y` work on packs as on numbers, so a kernel is written
// once for a type V that is either. A compiler without vector types gets packs of one lane.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#ifndef PACK_BYTES
#if !defined(__GNUC__) && !defined(__clang__)
#define PACK_BYTES 0
#elif defined(__AVX512F__)
#define PACK_BYTES 64
#elif defined(__AVX2__)
#define PACK_BYTES 32
#else
#define PACK_BYTES 16
#endif
#endif

#if PACK_BYTES > 0
#define FLAT __attribute__((flatten, noinline)) // one function, with all that it calls
#else
#define FLAT
#endif

#if PACK_BYTES >= 32
#include <immintrin.h>
#endif

namespace ssm {

using Index = std::int64_t;
constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double two_pi = 6.283185307179586477, log_two_pi = 1.8378770664093454836;

#if PACK_BYTES > 0
template <class T> struct PackOf {
    typedef T type __attribute__((vector_size(PACK_BYTES)));
};
#else
template <class T> struct PackOf {
    using type = T;
};
#endif
template <class T> using Pack = typename PackOf<T>::type;

template <class V> auto get(const V& v, [[maybe_unused]] int lane) {
    if constexpr (std::is_arithmetic_v<V>) return v;
    else return +v[lane];
}

template <class V> using Scalar = decltype(get(std::declval<V>(), 0));
template <class V> constexpr int lanes = sizeof(V) / sizeof(Scalar<V>);
template <class V> constexpr bool is_pack = lanes<V> > 1 && !std::is_class_v<V>;

template <class V> void set(V& v, [[maybe_unused]] int lane, Scalar<V> value) {
    if constexpr (std::is_arithmetic_v<V>) v = value;
    else v[lane] = value;
}

template <class V> V splat(double value) { return Scalar<V>(value) - V{}; }

// The plain pack or number that stands for V in comparisons. It differs only for wide.hpp's.
template <class V> V narrow(const V& v) { return v; }

template <class V, class F, int... lane> V generate(F value, std::integer_sequence<int, lane...>) {
    return decltype(narrow(V{})){Scalar<V>(value(lane))...};
}

// The pack whose lane l is value(l).
template <class V, class F> V generate(F value) {
    return generate<V>(value, std::make_integer_sequence<int, lanes<V>>{});
}

// Consecutive numbers in memory, at any alignment.
template <class V> V load(const Scalar<V>* source) {
    V v;
    std::memcpy(&v, source, sizeof v);
    return v;
}

template <class V> void store(Scalar<V>* target, V v) { std::memcpy(target, &v, sizeof v); }

// Moves the first lanes of a pack of doubles, and touches no memory beyond them.
struct FirstLanes {
    using V = Pack<double>;
#if PACK_BYTES == 64
    const __mmask8 mask;
    explicit FirstLanes(int count) : mask(__mmask8((1 << count) - 1)) {}
    V load(const double* source) const { return _mm512_maskz_loadu_pd(mask, source); }
    void store(double* target, V v) const { _mm512_mask_storeu_pd(target, mask, v); }
#elif PACK_BYTES == 32
    const __m256i mask;
    explicit FirstLanes(long long count) : mask(__m256i{0, 1, 2, 3} < count) {}
    V load(const double* source) const { return _mm256_maskload_pd(source, mask); }
    void store(double* target, V v) const { _mm256_maskstore_pd(target, mask, v); }
#else
    const int count;
    explicit FirstLanes(int used) : count(used) {}
    V load(const double* source) const {
        return generate<V>([&](int l) { return l < count ? source[l] : 0; });
    }
    void store(double* target, V v) const {
        for (int l = 0; l < count; ++l) target[l] = get(v, l);
    }
#endif
};

// Exchange lane j of pack i with lane i of pack j, by swapping ever larger blocks.
#ifdef __has_builtin
#if __has_builtin(__builtin_shufflevector)
#define TRANSPOSES
template <int size, class V, int... l>
void swap_blocks(V& a, V& b, std::integer_sequence<int, l...>) {
    const V first = __builtin_shufflevector(a, b, (l & size ? l - size + lanes<V> : l)...);
    b = __builtin_shufflevector(a, b, (l & size ? l + lanes<V> : l + size)...), a = first;
}
#endif
#endif

template <class V, int size = 1> inline void transpose(V (&packs)[lanes<V>]) {
    if constexpr (size < lanes<V>) {
        for (int i = 0; i < lanes<V>; ++i)
            if (!(i & size)) {
#ifdef TRANSPOSES
                swap_blocks<size>(packs[i], packs[i + size],
                                  std::make_integer_sequence<int, lanes<V>>{});
#else
                for (int l = 0; l < lanes<V>; ++l)
                    if (l & size) {
                        const auto held = get(packs[i], l);
                        set(packs[i], l, get(packs[i + size], l - size)),
                            set(packs[i + size], l - size, held);
                    }
#endif
            }
        transpose<V, 2 * size>(packs);
    }
}

template <class V> Scalar<V> sum(V v) {
    Scalar<V> total = 0;
    for (int l = 0; l < lanes<V>; ++l) total += get(v, l);
    return total;
}

template <class V> V max(V a, V b) { return a > b ? a : b; }
template <class V> V min(V a, V b) { return a < b ? a : b; }
template <class V> V abs(V a) { return max<V>(a, -a); }
template <class V> V sqrt(V a) {
    return generate<V>([&](int l) { return std::sqrt(get(a, l)); });
}

// The functions below are right to two units in the last place. Packs of doubles use series.
template <class V> constexpr bool by_series = is_pack<V> && sizeof(Scalar<V>) == 8;
using Bits = Pack<std::uint64_t>;
// Adding this rounds to an integer, and leaves that in the low bits.
constexpr double shifter = 0x1.8p52;

// For k from 0, the reciprocals of first + step k, or of their factorials.
template <int count> constexpr auto reciprocals(int first, int step, bool factorials) {
    std::array<double, count> terms{};
    for (int k = 0; k < count; ++k) {
        double divisor = first + step * k;
        for (int i = 2; factorials && i < first + step * k; ++i) divisor *= i;
        terms[k] = 1 / divisor;
    }
    return terms;
}

// The sum of those times x^k, as two chains that the processor can overlap.
template <int count, int first, int step, bool factorials, class V> inline V series(V x) {
    static constexpr auto terms = reciprocals<count>(first, step, factorials);
    V even = splat<V>(terms[count - 2]), odd = splat<V>(terms[count - 1]);
    for (int k = count - 4; k >= 0; k -= 2)
        even = even * (x * x) + terms[k], odd = odd * (x * x) + terms[k + 1];
    return even + x * odd;
}

// exp(a) - less, where `less` is 0 or 1. Packs of doubles take exp for zero below -708, and
// saturate above 709.
template <class V> inline V exp(V a, double less = 0) {
    if constexpr (!by_series<V>) {
        return generate<V>(
            [&](int l) { return less ? std::expm1(get(a, l)) : std::exp(get(a, l)); });
    } else {
        const V x = min(splat<V>(709), max(splat<V>(-708), a));
        const V shifted = x * 1.4426950408889634 + shifter, k = shifted - shifter;
        const V r = x - k * 6.93147180369123816490e-01 - k * 1.90821492927058770002e-10;
        const V rest = r + r * r * series<12, 2, 1, true>(r);
        const V power = a < -708.0 ? V{} : (V)(((Bits)shifted + 1023) << 52);
        return power * rest + (power - less);
    }
}

// With a = 2^k x and x near 1, log a = k log 2 + 2 atanh((x - 1) / (x + 1)).
template <class V> inline V log(V a) {
    if constexpr (by_series<V>)
        if (sum(a > 1e-300 && a < 1e300 ? V{} : splat<V>(1)) == 0) {
            const Bits exponent = (Bits)(a * 1.4142135623730951) >> 52;
            const V k = (V)(exponent + (Bits)splat<V>(shifter)) - (shifter + 1023);
            const V x = (V)((Bits)a - ((exponent - 1023) << 52)), z = (x - 1.0) / (x + 1.0);
            return k * 0.6931471805599453 + 2.0 * z * series<10, 1, 2, false>(z * z);
        }
    return generate<V>([&](int l) { return std::log(get(a, l)); });
}

// sin(a + quarters pi / 2), for 0 or 1 quarters: that is +-sin r, with r within pi / 2 of zero.
template <class V> inline V sine(V a, int quarters) {
    if constexpr (by_series<V>)
        if (sum(abs(a)) < 1e6) {
            const V shifted = (a * (2 / two_pi) + 0.5 * quarters) + shifter;
            const V k = 2.0 * (shifted - shifter) - double(quarters);
            const V r = a - k * 1.57079632673412561417 - k * 6.07710050650619224932e-11;
            const V rest = series<10, 3, 2, true>(-r * r);
            return (V)((Bits)(r - r * r * r * rest) ^ ((Bits)shifted << 63));
        }
    return generate<V>([&](int l) { return quarters ? std::cos(get(a, l)) : std::sin(get(a, l)); });
}

} // namespace ssm
