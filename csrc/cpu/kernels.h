// The entry points that kernels.cpp defines, once for each instruction set.
#pragma once

#include "common/problem.h"

namespace probsparse {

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
