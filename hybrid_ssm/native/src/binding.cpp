// The one binding: run a kernel by name on buffers that Python owns.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>

#include <system_error>
#include <thread>

#include "kernel.hpp"

// After each of torch's operations its threads spin for some milliseconds. Threads of our own would
// have to share the cores with them, so we borrow torch's where we can.
void ssm::Call::together(void (*body)(void*), void* data, Index most) const {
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

namespace nb = nanobind;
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

// Returns None, or the (sequence, frame) of a breakdown.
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
    try {
        const nb::gil_scoped_release release;
        ssm::kernels().at(kernel)(call);
    } catch (const ssm::Breakdown& where) {
        return nb::make_tuple(where.sequence, where.frame);
    }
    return nb::none();
}

// The extra level expands MODULE_NAME before nanobind pastes it into a symbol.
#define MODULE(name, variable) NB_MODULE(name, variable)
MODULE(MODULE_NAME, module) { module.def("run", run); }
