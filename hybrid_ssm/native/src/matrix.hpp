// Small dense linear algebra on matrices whose elements are packs. No routine depends on the size.
//
// V is double, or a Pack of doubles or floats. The unrolled routines are compiled once, in
// matrix.cpp.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "simd.hpp"

namespace ssm {

// A strided window on numbers that live elsewhere. A vector is a matrix of one column.
template <class V> struct View {
    V* data = nullptr;
    Index rows = 0, cols = 0, row_step = 0, col_step = 1;

    V& operator()(Index i, Index j) const { return data[i * row_step + j * col_step]; }
    V& operator[](Index i) const { return data[i * row_step]; }
    View t() const { return {data, cols, rows, col_step, row_step}; }
    View column(Index j) const { return {data + j * col_step, rows, 1, row_step, col_step}; }
    View diagonal() const { return {data, rows, 1, row_step + col_step}; }
    View block(Index i, Index j, Index height, Index width) const {
        return {data + i * row_step + j * col_step, height, width, row_step, col_step};
    }
};

template <class V> View<V> view(V* data, Index rows, Index cols = 1) {
    return {data, rows, cols, cols, 1};
}

// A row-major View that owns its numbers, which start at zero.
template <class V> struct Matrix : View<V> {
    explicit Matrix(Index rows, Index cols = 1) : storage(rows * cols) {
        View<V>::operator=(view(storage.data(), rows, cols));
    }
    Matrix(Matrix&&) = default;
    Index size() const { return Index(storage.size()); }

private:
    std::vector<V> storage;
};

template <class V> void copy(const View<V> target, const View<V> source) {
    for (Index i = 0; i < target.rows; ++i)
        for (Index j = 0; j < target.cols; ++j) target(i, j) = source(i, j);
}

template <class V> void copy_lane(const View<V> target, const View<V> source, int lane) {
    for (Index i = 0; i < target.rows; ++i)
        for (Index j = 0; j < target.cols; ++j) set(target(i, j), lane, get(source(i, j), lane));
}

// Copy the lower triangle into the upper.
template <class V> void mirror(const View<V> A) {
    for (Index i = 1; i < A.rows; ++i)
        for (Index j = 0; j < i; ++j) A(j, i) = A(i, j);
}

// Replace A by its symmetric part.
template <class V> void symmetrize(const View<V> A) {
    for (Index i = 1; i < A.rows; ++i)
        for (Index j = 0; j < i; ++j) A(i, j) = A(j, i) = Scalar<V>(0.5) * (A(i, j) + A(j, i));
}

// Call body(a, b) on each pair of elements, in one loop if both matrices are contiguous. The plain
// numbers of a large one then come a pack at a time.
template <class V, class F> inline void each(const View<V> A, const View<V> B, F body) {
    auto contiguous = [](const View<V>& M) { return M.col_step == 1 && M.row_step == M.cols; };
    if (!contiguous(A) || !contiguous(B)) {
        for (Index i = 0; i < A.rows; ++i)
            for (Index j = 0; j < A.cols; ++j) body(A(i, j), B(i, j));
        return;
    }
    Index e = 0;
    if constexpr (std::is_arithmetic_v<V>)
        for (; A.rows * A.cols > 48 && e + lanes<Pack<V>> <= A.rows * A.cols; e += lanes<Pack<V>>) {
            auto a = load<Pack<V>>(A.data + e);
            body(a, load<Pack<V>>(B.data + e)), store(A.data + e, a);
        }
    for (; e < A.rows * A.cols; ++e) body(A.data[e], B.data[e]);
}

template <class V> void clear(const View<V>& A) {
    each(A, A, [](auto& a, const auto&) { a = std::decay_t<decltype(a)>{}; });
}

// A += scale B
template <class V, class S = int> void add(const View<V>& A, const View<V>& B, S scale = 1) {
    V factor;
    if constexpr (std::is_arithmetic_v<S>) factor = splat<V>(scale);
    else factor = scale;
    each(A, B, [factor](auto& a, const auto& b) { a += factor * b; });
}

// Each column of B, times its element of the row `scales`.
template <class V> void scale_columns(const View<V> A, const View<V> B, const View<V> scales) {
    for (Index i = 0; i < A.rows; ++i)
        for (Index j = 0; j < A.cols; ++j) A(i, j) = B(i, j) * scales(0, j);
}

// Between a vector of packs and an array for each lane, no shorter than a pack. Writing skips the
// arrays that are null.
template <class V> void read_lanes(const View<V>& target, const Scalar<V>* const* arrays);
template <class V> void write_lanes(Scalar<V>* const* arrays, const View<V>& source);

// Fill lane l of a vector from the array source(l).
template <class V, class F> void gather(const View<V> target, F source) {
    const Scalar<V>* arrays[lanes<V>];
    for (int l = 0; l < lanes<V>; ++l) arrays[l] = source(l);
    if constexpr (is_pack<V>)
        if (target.rows >= lanes<V>) return read_lanes(target, arrays);
    for (Index i = 0; i < target.rows; ++i)
        target[i] = generate<V>([&](int l) { return arrays[l][i]; });
}

// A matrix whose lanes are read from separate row-major arrays.
template <class V> struct Gathered : Matrix<V> {
    using Matrix<V>::Matrix;

    // Fill lane l from source(l), unless it holds those very arrays. True if anything was read.
    template <class F> bool gather(F source) {
        std::array<const Scalar<V>*, lanes<V>> wanted;
        for (int l = 0; l < lanes<V>; ++l) wanted[l] = source(l);
        if (wanted == held) return false;
        held = wanted;
        ssm::gather(view(this->data, this->size()), [&](int l) { return wanted[l]; });
        return true;
    }

private:
    std::array<const Scalar<V>*, lanes<V>> held{};
};

// Write one lane to a row-major array.
template <class V> inline void scatter(Scalar<V>* target, const View<V> A, int lane) {
    if (A.cols == 1) {
        for (Index i = 0; i < A.rows; ++i) target[i] = get(A[i], lane);
        return;
    }
    for (Index i = 0; i < A.rows; ++i)
        for (Index j = 0; j < A.cols; ++j) *target++ = get(A(i, j), lane);
}

// Write each lane l to the row-major array target(l), unless that is null.
template <class V, class F> void scatter_lanes(const View<V> A, F target) {
    Scalar<V>* arrays[lanes<V>];
    for (int l = 0; l < lanes<V>; ++l) arrays[l] = target(l);
    const bool contiguous = A.col_step == 1 && A.row_step == A.cols;
    if constexpr (is_pack<V>)
        if (A.rows * A.cols >= lanes<V> && (contiguous || A.cols == 1))
            return write_lanes(arrays, contiguous ? view(A.data, A.rows * A.cols) : A);
    for (int l = 0; l < lanes<V>; ++l)
        if (arrays[l]) scatter(arrays[l], A, l);
}

namespace tiles {

// As many accumulators as the registers hold beside the operands: 12 of 16, or 16 of 32.
constexpr int height = 4, width = PACK_BYTES == 64 ? 4 : 3;

// Call body with min(count, most) as a compile-time constant.
template <int most, class F> void sized(Index count, F body) {
    if constexpr (most == 1) body(std::integral_constant<int, 1>{});
    else if (count >= most) body(std::integral_constant<int, most>{});
    else sized<most - 1>(count, body);
}

// C = base + sign A B, or A B without a base. With `lower`, tiles above the diagonal are skipped.
template <class V>
void product(const View<V>& C, const View<V>& base, Scalar<V> sign, const View<V>& A,
             const View<V>& B, bool lower);

} // namespace tiles

// C = A B.
template <class V> void multiply(const View<V>& C, const View<V>& A, const View<V>& B) {
    tiles::product(C, View<V>{}, 1, A, B, false);
}

// C = base + sign A B. The base may be C itself.
template <class V>
void multiply_add(const View<V>& C, const View<V>& base, const View<V>& A, const View<V>& B,
                  Scalar<V> sign = 1) {
    tiles::product(C, base, sign, A, B, false);
}

// The same for a result known to be symmetric, at half the cost.
template <class V>
void symmetric_add(const View<V>& C, const View<V>& base, const View<V>& A, const View<V>& B,
                   Scalar<V> sign = 1) {
    tiles::product(C, base, sign, A, B, true);
    mirror(C);
}

// Overwrite the lower triangle of A with its Cholesky factor, the diagonal holding reciprocals.
//
// A pivot at or below `tolerance` times its diagonal element gets the reciprocal zero, so that the
// solves below apply a generalised inverse. Returns the number of such pivots.
template <class V> V cholesky(const View<V>& A, Scalar<V> tolerance);

// X = L^-1 B for a factor from `cholesky`. X may be B itself.
template <class V> void solve_lower(const View<V>& X, const View<V>& L, const View<V>& B);

// X = L^-T B: read from its last element backwards, the transpose of L is lower triangular too.
template <class V> void solve_upper(const View<V>& X, const View<V>& L, const View<V>& B) {
    const Index n = L.rows;
    auto upside_down = [n](const View<V>& A) {
        return View<V>{&A(n - 1, 0), n, A.cols, -A.row_step, A.col_step};
    };
    solve_lower(upside_down(X), {&L(n - 1, n - 1), n, n, -L.col_step, -L.row_step}, upside_down(B));
}

// Half the log-determinant of the matrix that L factors.
template <class V> V half_log_det(const View<V>& L) {
    // One logarithm serves a run of pivots, as long as their product stays in range.
    constexpr Index run = sizeof(Scalar<V>) == 8 ? 7 : 3;
    V total{};
    for (Index i = 0; i < L.rows; i += run) {
        V product = splat<V>(1);
        for (Index k = i; k < std::min(i + run, L.rows); ++k) product *= L(k, k);
        total -= log(product);
    }
    return total;
}

} // namespace ssm
