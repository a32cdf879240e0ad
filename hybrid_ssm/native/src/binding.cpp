// The one binding: run a kernel by name on buffers that Python owns.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>

#include <chrono>
#include <system_error>
#include <thread>

#include "kernel.hpp"

namespace nb = nanobind;

namespace {

using Clock = std::chrono::steady_clock;

// One for each call. Only the caller's thread can ask Python, and it tells the others.
struct Watch {
    const std::thread::id caller = std::this_thread::get_id();
    Clock::time_point asked = Clock::now();
    std::atomic<bool> interrupted{false};
};

thread_local Watch* current_watch = nullptr;

struct Watching {
    Watch* const before = current_watch;
    explicit Watching(Watch* watch) { current_watch = watch; }
    ~Watching() { current_watch = before; }
};

} // namespace

void ssm::heed_signals() {
    Watch& watch = *current_watch;
    if (!watch.interrupted && std::this_thread::get_id() == watch.caller &&
        Clock::now() - watch.asked > std::chrono::milliseconds(100)) {
        const nb::gil_scoped_acquire acquire;
        watch.interrupted = PyErr_CheckSignals() != 0;
        watch.asked = Clock::now();
    }
    if (watch.interrupted) throw std::runtime_error("interrupted");
}

// After each of torch's operations its threads spin for some milliseconds. Threads of our own would
// have to share the cores with them, so we borrow torch's where we can.
void ssm::Call::together(void (*work)(void*), void* shared, Index most) const {
    auto watched = [=, watch = current_watch] {
        const Watching watching(watch);
        work(shared);
    };
    void (*body)(void*) = [](void* job) { (*static_cast<decltype(watched)*>(job))(); };
    void* data = &watched;
    const Index wanted = std::min<Index>(threads, most);
    if (team && wanted > 1) return team(body, data, unsigned(threads), 0);
    std::vector<std::thread> helpers;
    try {
        for (Index i = 1; i < wanted; ++i) helpers.emplace_back(body, data);
    } catch (const std::system_error&) {
        // The system has no more threads to give: those we have do all the jobs.
    }
    body(data);
    for (auto& helper : helpers) helper.join();
}

using Buffer = nb::ndarray<nb::ro, nb::device::cpu>;

static std::pair<char, ssm::Array<char>> describe(const std::string& name, const Buffer& buffer) {
    const char code = buffer.dtype() == nb::dtype<double>()       ? 'd'
                      : buffer.dtype() == nb::dtype<float>()      ? 'f'
                      : buffer.dtype() == nb::dtype<ssm::Index>() ? 'i'
                                                                  : 0;
    ssm::Array<char> array{static_cast<char*>(const_cast<void*>(buffer.data()))};
    if (!code || buffer.ndim() > array.most_dimensions)
        throw std::invalid_argument(name + ": unsupported type or rank");
    for (size_t d = 0; d < buffer.ndim(); ++d) {
        array.shape[d] = ssm::Index(buffer.shape(d));
        array.stride[d] = buffer.shape(d) == 1 ? 0 : buffer.stride(d);
    }
    return {code, array};
}

// Returns None, or the (sequence, frame, cause) of a breakdown.
static nb::object run(const std::string& kernel, nb::dict arrays, nb::dict numbers, int threads,
                      std::uintptr_t team) {
    ssm::Call call;
    call.threads = threads;
    call.team = reinterpret_cast<decltype(call.team)>(team);
    for (auto [key, value] : arrays) {
        const auto name = nb::cast<std::string>(key);
        call.arrays[name] = describe(name, nb::cast<Buffer>(value, false));
    }
    for (auto [key, value] : numbers)
        call.numbers[nb::cast<std::string>(key)] = nb::cast<double>(value);
    Watch watch;
    const Watching watching(&watch);
    try {
        const nb::gil_scoped_release release;
        ssm::kernels().at(kernel)(call);
    } catch (const ssm::Breakdown& where) {
        if (!watch.interrupted) return nb::make_tuple(where.sequence, where.frame, where.cause);
    } catch (...) {
        if (!watch.interrupted) throw;
    }
    if (watch.interrupted) throw nb::python_error();
    return nb::none();
}

// The extra level expands MODULE_NAME before nanobind pastes it into a symbol.
#define MODULE(name, variable) NB_MODULE(name, variable)
MODULE(MODULE_NAME, module) { module.def("run", run); }
