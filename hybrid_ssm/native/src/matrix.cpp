// The routines that work in register tiles. Each copies its views, which then stay in registers.
#include "matrix.hpp"

namespace ssm {
namespace tiles {

// What a tile holds in one register. Here it is one element, which may be a pack of problems.
template <class V> struct Element {
    using Register = V;
    static constexpr int span = 1;
    explicit Element(Index /* columns */) {}
    V read(const V* source, bool /* last */) const { return *source; }
    void write(V* target, const V& value, bool /* last */) const { *target = value; }
};

// For a single problem it is neighbours in a row. The last register of a row may be part full.
struct Neighbours {
    using Register = Pack<double>;
    static constexpr int span = lanes<Register>;
    const FirstLanes rest;
    const bool whole; // a plain write can be read back sooner than a masked one
    explicit Neighbours(Index columns)
        : rest(int((columns - 1) % span) + 1), whole(columns % span == 0) {}
    Register read(const double* source, bool last) const {
        return last ? rest.load(source) : load<Register>(source);
    }
    void write(double* target, Register value, bool last) const {
        last && !whole ? rest.store(target, value) : store(target, value);
    }
};

// Whether the rows of these matrices are long enough for Neighbours, and lie as those need.
template <class V> bool along_rows(const View<V>& A, const View<V>& B) {
    return (A.cols > 4 || A.cols % Neighbours::span == 0) && A.rows > 1 && A.col_step == 1 &&
           B.col_step == 1;
}

// Call body(j, width, cells) for each run of at most `widest` registers in so many columns.
template <class Cells, int widest, class F> inline void across(Index columns, F body) {
    for (Index j = 0; j < (widest == 1 ? 1 : columns); j += widest * Cells::span) {
        const Index count = std::min<Index>(columns - j, widest * Cells::span);
        sized<widest>((count + Cells::span - 1) / Cells::span,
                      [&](auto w) { body(j, w, Cells(count)); });
    }
}

// total = the tile at (i, j) of A B, summed over the first `depth` terms.
template <int H, int W, class V, class Cells>
inline void accumulate(typename Cells::Register (&total)[H][W], const Cells& cells,
                       const View<V>& A, const View<V>& B, Index i, Index j, Index depth) {
    for (int r = 0; r < H; ++r)
        for (int c = 0; c < W; ++c) total[r][c] = typename Cells::Register{};
    const V *a = &A(i, 0), *b = &B(0, j);
    for (Index k = 0; k < depth; ++k, a += A.col_step, b += B.row_step)
        for (int r = 0; r < H; ++r)
            for (int c = 0; c < W; ++c)
                total[r][c] +=
                    a[r * A.row_step] * cells.read(b + c * Cells::span * B.col_step, c == W - 1);
}

template <class Cells, int widest, class V>
FLAT void product_in_tiles(const View<V>& result, const View<V>& start, Scalar<V> sign,
                           const View<V>& left, const View<V>& right, bool lower) {
    const View<V> C = result, base = start, A = left, B = right;
    for (Index i = 0; i < C.rows; i += height)
        sized<height>(C.rows - i, [&](auto h) {
            constexpr int H = decltype(h)::value;
            across<Cells, widest>(lower ? i + H : C.cols, [&](Index j, auto w, Cells cells) {
                constexpr int W = decltype(w)::value;
                typename Cells::Register total[H][W];
                accumulate(total, cells, A, B, i, j, A.cols);
                // All reads come first: one that overlaps a masked write would have to wait for it.
                for (int r = 0; r < H && base.data; ++r)
                    for (int c = 0; c < W; ++c)
                        total[r][c] = cells.read(&base(i + r, j + c * Cells::span), c == W - 1) +
                                      sign * total[r][c];
                for (int r = 0; r < H; ++r)
                    for (int c = 0; c < W; ++c)
                        cells.write(&C(i + r, j + c * Cells::span), total[r][c], c == W - 1);
            });
        });
}

// B itself, or if it is transposed a row-major copy, which lasts until the thread's next call.
inline View<double> row_major(const View<double>& B) {
    if (B.col_step == 1) return B;
    thread_local std::vector<double> numbers;
    if (Index(numbers.size()) < B.rows * B.cols) numbers.resize(B.rows * B.cols);
    const View<double> turned = view(numbers.data(), B.rows, B.cols);
    return copy(turned, B), turned;
}

// A vector takes a routine of its own, since setting up the wide tiles would cost more than it
// does.
template <class V>
void product(const View<V>& C, const View<V>& base, Scalar<V> sign, const View<V>& A,
             const View<V>& B, bool lower) {
    if (C.cols == 1) return product_in_tiles<Element<V>, 1>(C, base, sign, A, B, lower);
    if constexpr (std::is_same_v<V, double>)
        if (along_rows(C, base))
            return product_in_tiles<Neighbours, width>(C, base, sign, A, row_major(B), lower);
    product_in_tiles<Element<V>, width>(C, base, sign, A, B, lower);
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
                tiles::accumulate(total, tiles::Element<V>(1), A, A.t(), i, j, j);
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

template <class Cells, int widest, class V>
FLAT void solve_in_tiles(const View<V>& result, const View<V>& factor, const View<V>& right) {
    const View<V> X = result, L = factor, B = right;
    for (Index i = 0; i < X.rows; i += tiles::height)
        tiles::sized<tiles::height>(X.rows - i, [&](auto h) {
            constexpr int H = decltype(h)::value;
            tiles::across<Cells, widest>(X.cols, [&](Index j, auto w, Cells cells) {
                constexpr int W = decltype(w)::value;
                typename Cells::Register x[H][W];
                tiles::accumulate(x, cells, L, X, i, j, i);
                for (int r = 0; r < H; ++r)
                    for (int c = 0; c < W; ++c) {
                        for (int k = 0; k < r; ++k) x[r][c] += L(i + r, i + k) * x[k][c];
                        const auto given = cells.read(&B(i + r, j + c * Cells::span), c == W - 1);
                        x[r][c] = (given - x[r][c]) * L(i + r, i + r);
                    }
                for (int r = 0; r < H; ++r)
                    for (int c = 0; c < W; ++c)
                        cells.write(&X(i + r, j + c * Cells::span), x[r][c], c == W - 1);
            });
        });
}

template <class V> void solve_lower(const View<V>& X, const View<V>& L, const View<V>& B) {
    if (X.cols == 1) return solve_in_tiles<tiles::Element<V>, 1>(X, L, B);
    if constexpr (std::is_same_v<V, double>)
        if (tiles::along_rows(X, B))
            return solve_in_tiles<tiles::Neighbours, tiles::width>(X, L, B);
    solve_in_tiles<tiles::Element<V>, tiles::width>(X, L, B);
}

// Both move square blocks, of which the last overlaps the one before.
template <class V> void read_lanes(const View<V>& vector, const Scalar<V>* const* arrays) {
    const View<V> target = vector;
    for (Index next = 0; next < target.rows; next += lanes<V>) {
        const Index i = std::min(next, target.rows - lanes<V>);
        V block[lanes<V>];
        for (int l = 0; l < lanes<V>; ++l) block[l] = load<V>(arrays[l] + i);
        transpose(block);
        for (int l = 0; l < lanes<V>; ++l) target[i + l] = block[l];
    }
}

template <class V> void write_lanes(Scalar<V>* const* arrays, const View<V>& vector) {
    const View<V> source = vector;
    for (Index next = 0; next < source.rows; next += lanes<V>) {
        const Index i = std::min(next, source.rows - lanes<V>);
        V block[lanes<V>];
        for (int l = 0; l < lanes<V>; ++l) block[l] = source[i + l];
        transpose(block);
        for (int l = 0; l < lanes<V>; ++l)
            if (arrays[l]) store(arrays[l] + i, block[l]);
    }
}

#define INSTANTIATE(V)                                                                             \
    template void tiles::product(const View<V>&, const View<V>&, Scalar<V>, const View<V>&,        \
                                 const View<V>&, bool);                                            \
    template void read_lanes(const View<V>&, const Scalar<V>* const*);                             \
    template void write_lanes(Scalar<V>* const*, const View<V>&);                                  \
    template V cholesky(const View<V>&, Scalar<V>);                                                \
    template void solve_lower(const View<V>&, const View<V>&, const View<V>&);

INSTANTIATE(Pack<double>)
INSTANTIATE(Pack<float>)
#if PACK_BYTES > 0
INSTANTIATE(double)
#endif

} // namespace ssm
