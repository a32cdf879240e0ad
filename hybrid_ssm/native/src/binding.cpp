// The one binding: run a kernel by name on buffers that Python owns.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>

#include "kernel.hpp"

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
        array.stride[d] = buffer.stride(d);
    }
    return {code, array};
}

// Returns None, or the (sequence, frame) of a breakdown.
static nb::object run(const std::string& kernel, nb::dict arrays, nb::dict numbers, int threads) {
    ssm::Call call;
    call.threads = threads;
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
