// The routines that work in register tiles. Each copies its views, which then stay in registers.
#include "matrix.hpp"

#if PACK_BYTES > 0
#define FLAT __attribute__((flatten, noinline)) // one function with all its tiles
#else
#define FLAT
#endif

namespace ssm {
namespace tiles {

// total = the tile at (i, j) of A B, summed over the first `depth` terms.
template <int H, int W, class V>
inline void accumulate(V (&total)[H][W], const View<V>& A, const View<V>& B, Index i, Index j,
                       Index depth) {
    for (int r = 0; r < H; ++r)
        for (int c = 0; c < W; ++c) total[r][c] = V{};
    const V *a = &A(i, 0), *b = &B(0, j);
    for (Index k = 0; k < depth; ++k, a += A.col_step, b += B.row_step)
        for (int r = 0; r < H; ++r)
            for (int c = 0; c < W; ++c) total[r][c] += a[r * A.row_step] * b[c * B.col_step];
}

template <int widest, class V>
FLAT void product_in_tiles(const View<V>& result, const View<V>& start, Scalar<V> sign,
                           const View<V>& left, const View<V>& right, bool lower) {
    const View<V> C = result, base = start, A = left, B = right;
    for (Index i = 0; i < C.rows; i += height)
        sized<height>(C.rows - i, [&](auto h) {
            constexpr int H = decltype(h)::value;
            const Index end = lower ? i + H : C.cols;
            for (Index j = 0; j < (widest == 1 ? 1 : end); j += widest)
                sized<widest>(end - j, [&](auto w) {
                    constexpr int W = decltype(w)::value;
                    V total[H][W];
                    accumulate(total, A, B, i, j, A.cols);
                    for (int r = 0; r < H; ++r)
                        for (int c = 0; c < W; ++c)
                            C(i + r, j + c) =
                                base.data ? base(i + r, j + c) + sign * total[r][c] : total[r][c];
                });
        });
}

// A vector takes a routine of its own, since setting up the wide tiles would cost more than it
// does.
template <class V>
void product(const View<V>& C, const View<V>& base, Scalar<V> sign, const View<V>& A,
             const View<V>& B, bool lower) {
    if (C.cols == 1) product_in_tiles<1>(C, base, sign, A, B, lower);
    else product_in_tiles<width>(C, base, sign, A, B, lower);
}

} // namespace tiles

template <class V> V cholesky(const View<V>& matrix, Scalar<V> tolerance) {
    const View<V> A = matrix;
    V dropped{};
    for (Index j = 0; j < A.rows; ++j) {
        V reciprocal{};
        for (Index i = j; i < A.rows; i += tiles::height)
            tiles::sized<tiles::height>(A.rows - i, [&](auto h) {
                constexpr int H = decltype(h)::value;
                V total[H][1];
                tiles::accumulate(total, A, A.t(), i, j, j);
                if (i == j) {
                    const V pivot = A(j, j) - total[0][0], least = abs(tolerance * A(j, j));
                    reciprocal = pivot > least ? splat<V>(1) / sqrt(pivot) : V{};
                    dropped += pivot > least ? V{} : splat<V>(1);
                }
                for (int r = 0; r < H; ++r) A(i + r, j) = (A(i + r, j) - total[r][0]) * reciprocal;
            });
        A(j, j) = reciprocal;
    }
    return dropped;
}

template <int widest, class V>
FLAT void solve_in_tiles(const View<V>& result, const View<V>& factor, const View<V>& right) {
    const View<V> X = result, L = factor, B = right;
    for (Index i = 0; i < X.rows; i += tiles::height)
        tiles::sized<tiles::height>(X.rows - i, [&](auto h) {
            constexpr int H = decltype(h)::value;
            for (Index j = 0; j < (widest == 1 ? 1 : X.cols); j += widest)
                tiles::sized<widest>(X.cols - j, [&](auto w) {
                    constexpr int W = decltype(w)::value;
                    V x[H][W];
                    tiles::accumulate(x, L, X, i, j, i);
                    for (int r = 0; r < H; ++r)
                        for (int c = 0; c < W; ++c) {
                            for (int k = 0; k < r; ++k) x[r][c] += L(i + r, i + k) * x[k][c];
                            x[r][c] = (B(i + r, j + c) - x[r][c]) * L(i + r, i + r);
                            X(i + r, j + c) = x[r][c];
                        }
                });
        });
}

template <class V> void solve_lower(const View<V>& X, const View<V>& L, const View<V>& B) {
    if (X.cols == 1) solve_in_tiles<1>(X, L, B);
    else solve_in_tiles<tiles::width>(X, L, B);
}

#define INSTANTIATE(V)                                                                             \
    template void tiles::product(const View<V>&, const View<V>&, Scalar<V>, const View<V>&,        \
                                 const View<V>&, bool);                                            \
    template V cholesky(const View<V>&, Scalar<V>);                                                \
    template void solve_lower(const View<V>&, const View<V>&, const View<V>&);

INSTANTIATE(Pack<double>)
INSTANTIATE(Pack<float>)
#if PACK_BYTES > 0
INSTANTIATE(double)
#endif

} // namespace ssm
