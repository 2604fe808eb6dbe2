// The folded layer's entry points. Their checks keep a call from reaching outside a tensor.
#pragma once

#include <pybind11/stl.h>

#include <algorithm>

#include "common/arguments.h"
#include "cpu/folded/problem.h"

namespace probsparse::arguments {

class FoldedReader : Reader {
 public:
  using Reader::Reader;
  using Terms = std::vector<std::pair<py::handle, py::handle>>;

  ProductProblem product(const Terms& terms, py::handle start, py::handle column_spans,
                         py::handle depth_spans, py::handle depth_padding,
                         py::handle output) const {
    ProductProblem p;
    const Array result(output, "output", device_, {kAny, kAny, kAny});
    p.batch = result.shape[0], p.rows = result.shape[1], p.columns = result.shape[2];
    p.output = written(result);
    for (const auto& [left, right] : terms) {
      const Array a(left, "left", device_, {p.batch, p.rows, kAny});
      const Array b(right, "right", device_, {p.batch, a.shape[2], p.columns});
      p.terms.push_back({matrices(a, p.output), matrices(b, p.output), a.shape[2]});
      p.depth_padding = padding(depth_padding, "depth_padding", p.batch, a.shape[2]);
    }
    if (!start.is_none()) {
      p.start = matrices(Array(start, "start", device_, {p.batch, p.rows, p.columns}), p.output);
    }
    p.column_spans = {indices(column_spans, "column_spans", {p.batch, p.rows, 2}), p.rows};
    p.depth_spans = {indices(depth_spans, "depth_spans", {p.batch, p.rows, 2}), p.rows};
    return p;
  }

  MaxMinusMeanProblem max_minus_mean(py::handle scores, py::handle offsets, py::handle first,
                                     py::handle query_padding, py::handle measure) const {
    MaxMinusMeanProblem p;
    const Array all(scores, "scores", device_, {kAny, kAny, kAny, kAny});
    p.batch = all.shape[0], p.samples = all.shape[1], p.heads = all.shape[2];
    p.length = all.shape[3], p.dtype = all.floating();
    p.scores = all.reals(p.dtype);
    p.offsets = Array(offsets, "offsets", device_, {p.batch, p.samples, p.heads}).reals(p.dtype);
    p.first = Array(first, "first", device_, {p.batch, p.samples}).packed<int64_t>(names->int64);
    p.query_padding = padding(query_padding, "query_padding_mask", p.batch, p.length);
    p.measure = Array(measure, "measure", device_, {p.batch, p.heads, p.length}).reals(p.dtype);
    return p;
  }

  SoftmaxProblem softmax(py::handle scores, py::handle reach, py::handle key_padding,
                         py::handle streams, double dropout, py::handle totals,
                         py::handle gradient) const {
    SoftmaxProblem p;
    const Array all(scores, "scores", device_, {kAny, kAny, kAny});
    p.batch = all.shape[0], p.rows = all.shape[1], p.length = all.shape[2];
    p.dtype = all.floating();
    p.scores = all.reals(p.dtype);
    p.reach = Array(reach, "reach", device_, {p.batch, p.rows}).packed<int64_t>(names->int64);
    p.key_padding = padding(key_padding, "key_padding_mask", p.batch, p.length);
    if (!(dropout >= 0 && dropout <= 1)) throw py::value_error("dropout_p must be in [0, 1]");
    p.streams = indices(streams, "streams", {p.batch, p.rows}), p.dropout = dropout;
    p.totals = Array(totals, "totals", device_, {p.batch, p.rows}).reals(p.dtype);
    if (!gradient.is_none()) {
      p.gradient = Array(gradient, "gradient", device_, {p.batch, p.rows, p.length}).reals(p.dtype);
    }
    return p;
  }

  PlaceProblem place(py::handle base, py::handle choice, py::handle bias, py::handle rows,
                     py::handle index, py::handle output) const {
    PlaceProblem p;
    const Array result(output, "output", device_, {kAny, kAny, kAny});
    p.batch = result.shape[0], p.length = result.shape[1], p.columns = result.shape[2];
    p.output = written(result);
    if (!base.is_none()) {
      const int64_t length = choice.is_none() ? p.length : kAny;
      const Array table(base, "base", device_, {p.batch, length, p.columns});
      p.base = matrices(table, p.output);
      p.choice = indices(choice, "choice", {p.batch, p.length});
      check_range("choice", p.choice, p.batch * p.length, table.shape[1]);
    }
    if (!bias.is_none()) {
      p.bias = matrices(Array(bias, "bias", device_, {1, 1, p.columns}), p.output);
    }
    if (!rows.is_none()) {
      const Array added(rows, "rows", device_, {p.batch, kAny, p.columns});
      p.rows = matrices(added, p.output), p.count = added.shape[1];
      p.index = Array(index, "index", device_, {p.batch, p.count}).packed<int64_t>(names->int64);
      check_range("index", p.index, p.batch * p.count, p.length);
    }
    return p;
  }

 private:
  static Tensor matrices(const Array& array, const Tensor& output) {
    const DType dtype = array.floating();
    array.require((dtype == DType::kFloat64) == (output.dtype == DType::kFloat64),
                  "has the wrong dtype");
    const int64_t column_stride = array.shape[2] == 1 ? 1 : array.stride[2];
    return {array.data, dtype, array.stride[0], 0, array.stride[1], column_stride};
  }

  static Tensor written(const Array& array) {
    const Tensor tensor = matrices(array, {nullptr, array.floating()});
    array.require(array.empty() || tensor.column_stride == 1,
                  "must be contiguous in its last dimension");
    return tensor;
  }

  const int64_t* indices(py::handle tensor, const char* name,
                         std::initializer_list<int64_t> shape) const {
    if (tensor.is_none()) return nullptr;
    return Array(tensor, name, device_, shape).packed<int64_t>(names->int64);
  }

  static void check_range(const std::string& name, const int64_t* index, int64_t count,
                          int64_t stop) {
    if (index && std::any_of(index, index + count, [=](auto i) { return i < -1 || i >= stop; })) {
      throw py::index_error(name + " must lie in [-1, " + std::to_string(stop) + ")");
    }
  }
};

// As define_entry_points, which must come first.
template <class Run>
void define_folded_entry_points(py::module_& module, Run run) {
  using T = py::handle;
  module.def("product", [=](const FoldedReader::Terms& terms, T start, T column_spans,
                            T depth_spans, T depth_padding, T output) {
    run(output, FoldedReader(output).product(terms, start, column_spans, depth_spans, depth_padding,
                                             output));
  });
  module.def("max_minus_mean", [=](T scores, T offsets, T first, T query_padding, T measure) {
    run(scores,
        FoldedReader(scores).max_minus_mean(scores, offsets, first, query_padding, measure));
  });
  module.def("softmax", [=](T scores, T reach, T key_padding, T streams, double dropout, T totals,
                            T gradient) {
    run(scores, FoldedReader(scores).softmax(scores, reach, key_padding, streams, dropout, totals,
                                             gradient));
  });
  module.def("place", [=](T base, T choice, T bias, T rows, T index, T output) {
    run(output, FoldedReader(output).place(base, choice, bias, rows, index, output));
  });
}

}  // namespace probsparse::arguments
