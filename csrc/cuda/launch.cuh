// The host's side: how a sequence is split, which instantiation runs, and the launch.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "cuda/kernels.h"

namespace probsparse::cuda {

constexpr int kMostSharedBytes = 64 << 10;  // sm_75's limit, which is the lowest

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // so that it is not reported again
  throw std::runtime_error(std::string("probsparse: ") + cudaGetErrorName(status) + ": " +
                           cudaGetErrorString(status));
}

// Positions are ints in the kernels; offsets are 64-bit.
inline void check_length(int64_t length) {
  if (length > 1 << 30) throw std::length_error("the cuda backend takes lengths up to 2^30");
}

// The architecture whose source the current device runs: 75 for sm_75. A later card may run the PTX
// of an earlier one.
int compiled_for();

struct NoShared {};

// `Shared` is the layout of the kernel's shared memory.
template <class Shared, class Job>
void launch(void (*kernel)(Job), int64_t blocks, int threads, Job job, const Context& context) {
  constexpr int kBytes = std::is_empty_v<Shared> ? 0 : sizeof(Shared);
  static_assert(kBytes <= kMostSharedBytes);
  if (blocks == 0 || context.dry) return;
  if (blocks > INT32_MAX) throw std::length_error("too many heads for one launch; split the batch");
  if (kBytes > 48 << 10) {
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, kBytes));
  }
  void* arguments[] = {&job};
  check(cudaLaunchKernel(kernel, dim3(static_cast<unsigned>(blocks)), dim3(threads), arguments,
                         kBytes, reinterpret_cast<cudaStream_t>(context.stream)));
}

// Calls body(integral_constant<width>) with the narrowest tile that holds `dim` columns.
template <class Body>
void with_width(int64_t dim, Body&& body) {
  if (dim <= 32) return body(std::integral_constant<int, 32>{});
  if (dim <= 64) return body(std::integral_constant<int, 64>{});
  if (dim <= 128) return body(std::integral_constant<int, 128>{});
  body(std::integral_constant<int, 256>{});
}

template <class T>
T* allocate(const Context& context, int64_t count) {
  return static_cast<T*>(context.allocate(count * sizeof(T)));
}

// One long sequence fills the card by being cut into chunks. The cut depends on neither the batch
// nor the card, so the bits of a result do not either. Each chunk has a partial result for each
// active row, and is long enough that these stay near an eighth of the values' size.
struct Split {
  int chunks, length;

  static Split of(int64_t total, int64_t slots) {
    check_length(total);
    const int64_t least = std::max({int64_t{256}, 8 * slots, ceil_div(total, 256)});
    const int64_t length = round_up(std::min(least, total + 1), 32);
    return {static_cast<int>(std::max<int64_t>(ceil_div(total, length), 1)),
            static_cast<int>(length)};
  }
};

}  // namespace probsparse::cuda
