#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>

#include "common/arguments.h"
#include "cpu/blocks/arguments.h"
#include "cpu/core.h"
#include "cpu/folded/arguments.h"
#include "cpu/parallel.h"

namespace py = pybind11;

PYBIND11_MODULE(_probsparse_cpu, module) {
  using namespace probsparse;
  module.doc() = "The CPU kernels of probsparse. Private: use the probsparse package.";
  module.def("instruction_sets", &cpu::instruction_sets);
  module.def("instruction_set", &cpu::instruction_set);
  module.def("use_instruction_set", &cpu::use_instruction_set);
  module.def("use_openmp", &use_openmp);
  module.def("request_huge_pages", &cpu::request_huge_pages);

  const py::handle count_threads = arguments::Names::from_torch("get_num_threads");
  const auto run = [count_threads](py::handle tensor, const auto& problem) {
    if (!tensor.attr("is_cpu").cast<bool>()) {
      throw py::value_error("the cpu backend needs CPU tensors");
    }
    const int threads = count_threads().cast<int>();
    const py::gil_scoped_release unlocked;
    cpu::run(problem, std::max(threads, 1));
  };
  arguments::define_entry_points(module, run);
  arguments::define_folded_entry_points(module, run);
  arguments::define_blocks_entry_points(module, run);
}
