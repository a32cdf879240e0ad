// The quick test of an argument. What fails it is examined in Python, which words the error.
#include "kernel.hpp"
#include "matrix.hpp"

namespace ssm {
namespace {

template <class T> bool finite(const T* values, Index count) {
    using V = Pack<T>;
    V zeros[4] = {}; // a product with zero is zero, unless the number is infinite or NaN
    Index i = 0;
    for (; i + 4 * lanes<V> <= count; i += 4 * lanes<V>)
        for (int k = 0; k < 4; ++k) zeros[k] += load<V>(values + i + k * lanes<V>) * T(0);
    T total = sum(zeros[0] + zeros[1] + zeros[2] + zeros[3]);
    for (; i < count; ++i) total += values[i] * T(0);
    return total == 0;
}

template <class T> bool definite(const T* values, Index count, Index n) {
    using V = Pack<T>;
    Gathered<V> C(n, n);
    for (Index first = 0; first < count; first += lanes<V>) {
        C.gather([&](int l) { return values + std::min(first + l, count - 1) * n * n; });
        V faults{};
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j < i; ++j) faults += abs(C(i, j) - C(j, i));
        if (sum(faults + cholesky<V>(C, 0)) != 0) return false;
    }
    return true;
}

// Each job is small enough for its second reading to come from the cache.
template <class T> void screen(const Call& call) {
    const auto values = call.array<const T>("values");
    const Index count = values.shape[0], n = Index(call.number("size"));
    const Index group = std::max<Index>(n * n, 1) * lanes<Pack<T>>;
    const Index share = (1 + (1 << 16) / group) * group;
    call.parallel((count + share - 1) / share, [&] {
        return [&](Index job) {
            const T* first = values.data + job * share;
            const Index size = std::min(share, count - job * share);
            if (!finite(first, size) || (n && !definite(first, size / (n * n), n)))
                throw Breakdown{0, 0};
        };
    });
}

} // namespace
} // namespace ssm

KERNEL(screen) {
    call.holds<float>("values") ? ssm::screen<float>(call) : ssm::screen<double>(call);
}
