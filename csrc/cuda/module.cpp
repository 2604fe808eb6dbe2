#include <pybind11/pybind11.h>

#include <utility>

#include "common/arguments.h"
#include "cuda/kernels.h"

namespace py = pybind11;

PYBIND11_MODULE(_probsparse_cuda, module) {
  using namespace probsparse;
  module.doc() = "The CUDA kernels of probsparse. Private: use the probsparse package.";
  // probsparse.core.cuda sets this to a function from a tensor to its device and stream.
  // Device -1 launches nothing, which lets the workspaces be counted without a card.
  module.attr("locate") = py::none();

  const py::handle self = module;
  arguments::define_entry_points(module, [self](py::handle tensor, const auto& problem) {
    const auto [device, stream] = self.attr("locate")(tensor).cast<std::pair<int, uintptr_t>>();
    // Torch's allocator reuses memory in stream order, and knows about CUDA graphs.
    py::list workspace;
    const auto allocate = [&](int64_t bytes) {
      const py::handle dtype = arguments::names->float32;
      const py::object block =
          tensor.attr("new_empty")(ceil_div(bytes, 4), py::arg("dtype") = dtype);
      workspace.append(block);
      return reinterpret_cast<void*>(block.attr("data_ptr")().cast<uintptr_t>());
    };
    if (device >= 0) cuda::use_device(device);
    cuda::run(problem, {stream, allocate, device < 0});
  });
}
