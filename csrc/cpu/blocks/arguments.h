// The blocks variant's entry points. Their checks keep a call from reaching outside a tensor.
#pragma once

#include <algorithm>

#include "common/arguments.h"
#include "cpu/blocks/problem.h"

namespace probsparse::arguments {

class BlocksReader : Reader {
 public:
  using Reader::Reader;

  PickProblem pick(py::handle query, py::handle key, py::handle tree, py::handle reach,
                   py::handle count, py::handle window, double scale,
                   py::handle block_index) const {
    PickProblem p;
    read_blocks(p, query, key, block_index, reach, scale);
    p.count = for_each_query(count, "count", p, p.slots);
    p.window = for_each_query(window, "window", p, INT32_MAX);
    p.tree = Array(tree, "tree", device_,
                   {p.batch, p.key_heads, p.groups() * kParts * p.key_dim, kFanOut})
                 .reals(p.query.dtype);
    return p;
  }

  AttendBlocksProblem attend(py::handle query, py::handle key, py::handle value,
                             py::handle block_index, py::handle order, py::handle reach,
                             py::handle seed, double scale, double dropout, py::handle output,
                             py::handle log_sum) const {
    AttendBlocksProblem p;
    read_blocks(p, query, key, block_index, reach, scale);
    const DType dtype = p.query.dtype;
    const Array values(value, "value", device_, {p.batch, p.key_heads, p.key_length, kAny});
    p.value = values.grouped(dtype, p.heads), p.value_dim = values.shape[3];
    p.output = rows(output, "output", p, p.query_length, p.value_dim).output(dtype);
    p.log_sum = Array(log_sum, "log_sum", device_, {p.batch, p.heads, p.query_length}).reals(dtype);
    if (!order.is_none()) {
      const Array array(order, "order", device_, {p.batch, p.key_length});
      p.order = array.packed<int64_t>(names->int64);
      array.require(within(p.order, p.batch * p.key_length, -1, p.key_length - 1), kOutOfRange);
    }
    if (!(dropout >= 0 && dropout <= 1)) throw py::value_error("dropout_p must be in [0, 1]");
    if (dropout > 0) {
      if (seed.is_none()) throw py::value_error("dropout needs a seed");
      p.seed = Array(seed, "seed", device_, {}).packed<int64_t>(names->int64), p.dropout = dropout;
    }
    return p;
  }

  AttendBlocksBackwardProblem attend_backward(const AttendBlocksProblem& forward,
                                              py::handle grad_output, py::handle grad_query,
                                              py::handle grad_key, py::handle grad_value) const {
    AttendBlocksBackwardProblem p;
    static_cast<AttendBlocksProblem&>(p) = forward;
    const DType dtype = p.query.dtype;
    p.grad_output = rows(grad_output, "grad_output", p, p.query_length, p.value_dim).input(dtype);
    p.grad_query = rows(grad_query, "grad_query", p, p.query_length, p.key_dim).output(dtype);
    const auto sums = [&](py::handle tensor, const char* name, int64_t dim) {
      return Array(tensor, name, device_, {p.batch, p.key_heads, p.key_length, dim})
          .output(dtype == DType::kFloat64 ? dtype : DType::kFloat32);
    };
    p.grad_key = sums(grad_key, "grad_key", p.key_dim);
    p.grad_value = sums(grad_value, "grad_value", p.value_dim);
    return p;
  }

 private:
  static constexpr const char* kOutOfRange = "holds a number out of range";

  template <class T>
  static bool within(const T* data, int64_t count, int64_t least, int64_t most) {
    return std::all_of(data, data + count, [=](T x) { return least <= x && x <= most; });
  }

  const int32_t* for_each_query(py::handle tensor, const char* name, const Scoring& p,
                                int64_t most) const {
    const Array array(tensor, name, device_, {p.batch, p.query_length});
    const int32_t* data = array.packed<int32_t>(names->int32);
    array.require(within(data, p.batch * p.query_length, 0, most), kOutOfRange);
    return data;
  }

  void read_blocks(BlocksProblem& p, py::handle query, py::handle key, py::handle block_index,
                   py::handle reach, double scale) const {
    read_scoring(p, query, key, py::none(), py::none(), scale, false, false);
    p.key_heads = Array(key, "key", device_, {kAny, kAny, kAny, kAny}).shape[1];
    const Array index(block_index, "block_index", device_,
                      {p.batch, p.heads, p.query_length, kAny});
    p.block_index = index.packed<int32_t>(names->int32), p.slots = index.shape[3];
    p.reach = for_each_query(reach, "reach", p, p.key_length);
  }
};

// As define_entry_points, which must come first.
template <class Run>
void define_blocks_entry_points(py::module_& module, Run run) {
  using T = py::handle;
  module.def(
      "pick", [=](T query, T key, T tree, T reach, T count, T window, double scale, T block_index) {
        run(query,
            BlocksReader(query).pick(query, key, tree, reach, count, window, scale, block_index));
      });
  module.def("attend_blocks", [=](T query, T key, T value, T block_index, T order, T reach, T seed,
                                  double scale, double dropout, T output, T log_sum) {
    run(query, BlocksReader(query).attend(query, key, value, block_index, order, reach, seed, scale,
                                          dropout, output, log_sum));
  });
  module.def(
      "attend_blocks_backward", [=](T query, T key, T value, T block_index, T order, T reach,
                                    T seed, double scale, double dropout, T output, T log_sum,
                                    T grad_output, T grad_query, T grad_key, T grad_value) {
        const BlocksReader reader(query);
        const auto forward = reader.attend(query, key, value, block_index, order, reach, seed,
                                           scale, dropout, output, log_sum);
        run(query, reader.attend_backward(forward, grad_output, grad_query, grad_key, grad_value));
      });
}

}  // namespace probsparse::arguments
