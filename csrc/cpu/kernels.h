// The entry points that each folder's kernels.cpp defines, once for each instruction set.
#pragma once

#include <atomic>

#include "common/problem.h"
#include "cpu/blocks/problem.h"
#include "cpu/folded/problem.h"

namespace probsparse {

// How the AVX-512 kernels score bfloat16 inputs: widened, or in pairs with AVX-512 BF16. The
// emulation lets the paired path be tested on a processor without that instruction.
enum class Product { kPlain, kPairs, kEmulatedPairs };
extern std::atomic<Product> bfloat16_product;
// Whether one instruction sums four products of bytes: AVX-512 VNNI, or Arm's dot product.
extern std::atomic<bool> has_byte_dot;

struct Kernels {
  void (*measure)(const MeasureProblem&, int threads);
  void (*select)(const SelectProblem&, int threads);
  void (*attend)(const AttendProblem&, int threads);
  void (*attend_backward)(const AttendBackwardProblem&, int threads);
};

inline DType dtype_of(const Scoring& p) { return p.query.dtype; }
inline DType dtype_of(const EncodeProblem& p) { return p.key.dtype; }
inline DType dtype_of(const ProductProblem& p) { return p.output.dtype; }
inline DType dtype_of(const PlaceProblem& p) { return p.output.dtype; }
template <class Problem>
auto dtype_of(const Problem& p) -> decltype(p.dtype) {
  return p.dtype;
}

template <class Problem, void (*kSingle)(const Problem&, int), void (*kDouble)(const Problem&, int)>
void by_precision(const Problem& p, int threads) {
  (dtype_of(p) == DType::kFloat64 ? kDouble : kSingle)(p, threads);
}

namespace baseline {
extern const Kernels kKernels;
extern const FoldedKernels kFoldedKernels;
extern const BlocksKernels kBlocksKernels;
}  // namespace baseline
namespace avx2 {
extern const Kernels kKernels;
extern const FoldedKernels kFoldedKernels;
extern const BlocksKernels kBlocksKernels;
}  // namespace avx2
namespace avx512 {
extern const Kernels kKernels;
extern const FoldedKernels kFoldedKernels;
extern const BlocksKernels kBlocksKernels;
}  // namespace avx512

}  // namespace probsparse
