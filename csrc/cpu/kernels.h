// The entry points that kernels.cpp defines, once for each instruction set.
#pragma once

#include <atomic>

#include "common/problem.h"

namespace probsparse {

// How the AVX-512 kernels score bfloat16 inputs: widened, or in pairs with AVX-512 BF16. The
// emulation lets the paired path be tested on a processor without that instruction.
enum class Product { kPlain, kPairs, kEmulatedPairs };
extern std::atomic<Product> bfloat16_product;

struct Kernels {
  void (*measure)(const MeasureProblem&, int threads);
  void (*select)(const SelectProblem&, int threads);
  void (*attend)(const AttendProblem&, int threads);
  void (*attend_backward)(const AttendBackwardProblem&, int threads);
};

namespace baseline {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

}  // namespace probsparse
