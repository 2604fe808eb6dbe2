// What the forward and backward passes share: a head's active rows, and its lazy ones.
#pragma once

#include "common/dropout.h"
#include "cuda/launch.cuh"
#include "cuda/tile.cuh"

namespace probsparse::cuda {

constexpr int kRun = 32;  // positions whose flags make one word

// A problem with its chunks and workspace. Rows in the workspace are kWidth floats apart.
template <class Problem>
struct SplitJob {
  Problem p;
  Split keys, queries;
  float* partial_rows;  // [heads, keys.chunks, slots]: weighted values, or dQ
  float* column_sums;   // [heads, chunks]: of the values, or of the lazy rows' gradients
  float2* softmax;      // forward only, [heads, keys.chunks, slots]: each row's shift and sum
  Dropout dropout;
  float gain, scale, exponent_scale;

  SplitJob(const Problem& problem, int width, bool forward, const Context& context)
      : p(problem),
        keys(Split::of(p.key_length, p.slots)),
        queries(Split::of(p.query_length, p.slots)),
        dropout(p.dropout),
        gain(static_cast<float>(dropout.gain)),
        scale(static_cast<float>(p.scale)),
        exponent_scale(static_cast<float>(p.scale * kLog2E)) {
    const int64_t rows = heads() * keys.chunks * p.slots;
    const int64_t sums = heads() * (forward ? keys : queries).chunks;
    partial_rows = allocate<float>(context, (rows + sums) * width + (forward ? 2 * rows : 0));
    column_sums = partial_rows + rows * width;
    softmax = reinterpret_cast<float2*>(column_sums + sums * width);
  }

  PROBSPARSE_INLINE int64_t heads() const { return p.batch * p.heads; }

  // In the launch that finishes a pass, a block takes a chunk of lazy rows or 16 active ones.
  PROBSPARSE_INLINE int roles() const {
    return queries.chunks + static_cast<int>(ceil_div(p.slots, kTeams));
  }
};

// In tensor_attend.cu and tensor_attend_backward.cu. Each takes the place of its pass's main
// launch, and returns false for inputs that the tensor cores do not take.
bool launch_on_tensor_cores(const SplitJob<AttendProblem>& job, const Context& context);
bool launch_on_tensor_cores(const SplitJob<AttendBackwardProblem>& job, const Context& context);

// The head that a block works on, and which of the head's `parts` the block is.
struct Head {
  PROBSPARSE_DEVICE Head(const AttendProblem& p, unsigned parts)
      : p(p),
        flat(blockIdx.x / parts),
        part(blockIdx.x % parts),
        batch(flat / static_cast<unsigned>(p.heads)),
        slots(static_cast<int>(p.slots)) {}

  PROBSPARSE_DEVICE Rows rows(const Tensor& tensor, int64_t dim) const {
    return Rows(tensor, dim, batch, flat - batch * p.heads);
  }

  // -1 if the slot is unused, padded or out of range.
  PROBSPARSE_DEVICE int position(int slot) const {
    const int64_t at = slot < slots ? p.query_index[flat * p.slots + slot] : -1;
    return at < 0 || at >= p.query_length || p.query_padding.at(batch, at) ? -1
                                                                           : static_cast<int>(at);
  }

  // Bit j says that first + j is an active row.
  PROBSPARSE_DEVICE unsigned active_bits(int first) const {
    unsigned bits = 0;
#pragma unroll 1
    for (int slot = lane(); slot < slots; slot += 32) {
      const int offset = position(slot) - first;
      if (offset >= 0 && offset < kRun) bits |= 1u << offset;
    }
    return reduce<32>(bits, [](unsigned a, unsigned b) { return a | b; });
  }

  PROBSPARSE_DEVICE bool sees(int position, int key) const {
    return position >= (p.causal ? key : 0);
  }

  PROBSPARSE_DEVICE uint32_t dropout_stream(int position) const {
    return p.seed ? Dropout::row_stream(*p.seed, flat, position) : 0;
  }

  // What the sum of `count` visible values is multiplied by in a lazy row.
  PROBSPARSE_DEVICE float lazy_weight(int count) const {
    return count == 0 ? 0 : p.causal && p.informer ? 1 : __fdividef(1, static_cast<float>(count));
  }

  // Writes value(j, column) to the lazy rows among first + j, and zeros to the padded ones. Active
  // rows are left to their own block, so that each element has one writer.
  template <int kWidth, class Value>
  PROBSPARSE_DEVICE void store_lazy_rows(const Rows& to, int first, int stop, Value value) const {
    const unsigned active = active_bits(first);
    const unsigned valid = unpadded_bits(p.query_padding, batch, first, stop);
    const int column = thread() % (kWidth / 4) * 4;
    with_format(to.dtype, [&](auto format) {
#pragma unroll 1
      for (int j = thread() / (kWidth / 4); j < min(kRun, stop - first);
           j += 4 * kThreads / kWidth) {
        to.store<decltype(format)>(active >> j & 1 ? -1 : first + j, column,
                                   valid >> j & 1 ? value(j, column) : zeros());
      }
    });
  }

  const AttendProblem& p;
  const int64_t flat;
  const int part;
  const int64_t batch;
  const int slots;
};

// A thread looks after columns thread(), thread() + 128 of a row in shared memory.
template <int kWidth, class Body>
PROBSPARSE_DEVICE void for_own_columns(Body body) {
  for (int column = thread(); column < kWidth; column += kThreads) body(column);
}

// sum = chunks `first` to `stop` of `column_sums`, added up, times `factor`.
template <int kWidth>
PROBSPARSE_DEVICE void sum_chunks(float* sum, const float* column_sums, int first, int stop,
                                  float factor) {
  for_own_columns<kWidth>([&](int column) {
    float total = 0;
    for (int chunk = first; chunk < stop; ++chunk) total += column_sums[chunk * kWidth + column];
    sum[column] = total * factor;
  });
}

// The shared memory of a kernel that streams lazy rows.
template <int kWidth>
struct LazyShared {
  Tile<kRun, kWidth> rows;
  alignas(16) float sum[kWidth];
  int scratch[kThreads / 32];
};

}  // namespace probsparse::cuda
