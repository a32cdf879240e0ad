// What a kernel sees of its caller: named arrays and numbers, threads, and a way to fail.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <map>
#include <mutex>
#include <numeric>
#include <stdexcept>
#include <string>
#include <vector>

#include "simd.hpp"

namespace ssm {

// A strided array owned by Python. A stride of zero is a broadcast dimension.
template <class T> struct Array {
    static constexpr int most_dimensions = 6;
    T* data = nullptr;
    Index shape[most_dimensions]{}, stride[most_dimensions]{};

    explicit operator bool() const { return data; }

    // The address of the block under the given leading indices.
    template <class... I> T* at(I... index) const {
        Index offset = 0, d = 0;
        ((offset += Index(index) * stride[d++]), ...);
        return data + offset;
    }
    template <class... I> T& operator()(I... index) const { return *at(index...); }
};

// The sequences, longest first, so that the lanes of a job end together.
inline std::vector<Index> longest_first(const Array<const Index>& lengths, Index count) {
    std::vector<Index> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(),
                     [&](Index a, Index b) { return lengths(a) > lengths(b); });
    return order;
}

// Thrown where the mathematics breaks down. The Python caller words the message.
struct Breakdown {
    Index sequence, frame, cause = 0;
};

// Throws if Python has had a signal, such as Ctrl-C, whose handler raised.
void heed_signals();

// For the loop over frames: so that one long sequence can be interrupted.
inline void poll(Index frame) {
    if (frame % 256 == 255) heed_signals();
}

template <class T>
constexpr char type_code = std::is_integral_v<T> ? 'i'
                           : sizeof(T) == 8      ? 'd'
                                                 : 'f';

struct Call {
    std::map<std::string, std::pair<char, Array<char>>> arrays;
    std::map<std::string, double> numbers;
    int threads = 1;
    // GOMP_parallel of the OpenMP runtime that torch has loaded, or null.
    void (*team)(void (*body)(void*), void* data, unsigned threads, unsigned flags) = nullptr;

    template <class T> bool holds(const std::string& name) const {
        return arrays.count(name) && arrays.at(name).first == type_code<T>;
    }

    // T is double, float or Index, and const for an input.
    template <class T> Array<T> array(const std::string& name) const {
        if (!holds<T>(name)) throw std::invalid_argument(name + ": missing, or of the wrong type");
        const Array<char>& raw = arrays.at(name).second;
        Array<T> typed{reinterpret_cast<T*>(raw.data)};
        std::copy_n(raw.shape, raw.most_dimensions, typed.shape);
        std::copy_n(raw.stride, raw.most_dimensions, typed.stride);
        return typed;
    }

    // An array that tests false if the caller passed None.
    template <class T> Array<T> optional(const std::string& name) const {
        return arrays.count(name) ? array<T>(name) : Array<T>{};
    }

    double number(const std::string& name) const {
        if (!numbers.count(name)) throw std::invalid_argument(name + ": missing");
        return numbers.at(name);
    }

    // Run jobs 0 .. count-1. Each thread calls make_worker() once, then worker(job) for its share.
    // If jobs throw, the lowest one's exception is rethrown.
    template <class F> void parallel(Index count, F make_worker) const {
        std::atomic<Index> next{0};
        std::mutex mutex;
        std::exception_ptr error;
        Index failed_job = count;
        auto work = [&] {
            Index job = -1;
            try {
                if ((job = next++) >= count) return;
                auto worker = make_worker();
                do heed_signals(), worker(job);
                while ((job = next++) < count);
            } catch (...) {
                next = count;
                const std::lock_guard<std::mutex> lock(mutex);
                if (job < failed_job) failed_job = job, error = std::current_exception();
            }
        };
        together([](void* job) { (*static_cast<decltype(work)*>(job))(); }, &work, count);
        if (error) std::rethrow_exception(error);
    }

private:
    // Run body(data) on each of at most `most` threads.
    void together(void (*body)(void*), void* data, Index most) const;
};

using Kernel = void (*)(const Call&);

inline std::map<std::string, Kernel>& kernels() {
    static std::map<std::string, Kernel> registry;
    return registry;
}

} // namespace ssm

// KERNEL(name) { ... } defines what Python reaches as native.run("name", ...). The body sees
// `call`.
#define KERNEL(name)                                                                               \
    static void name##_kernel(const ssm::Call& call);                                              \
    [[maybe_unused]] static const bool name##_registered =                                         \
        ssm::kernels().emplace(#name, name##_kernel).second;                                       \
    static void name##_kernel(const ssm::Call& call)
