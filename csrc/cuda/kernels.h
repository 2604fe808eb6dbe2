// The CUDA kernels as the bindings see them.
#pragma once

#include <functional>

#include "common/problem.h"

namespace probsparse::cuda {

struct Context {
  uintptr_t stream;
  // Device memory, aligned to 16 bytes, that stays valid for the work queued during this call.
  std::function<void*(int64_t bytes)> allocate;
  bool dry = false;  // allocates, and launches nothing
};

// Each of these queues its kernels and returns. A CUDA error becomes a std::runtime_error.
void use_device(int device);
void run(const MeasureProblem& p, const Context& context);
void run(const SelectProblem& p, const Context& context);
void run(const AttendProblem& p, const Context& context);
void run(const AttendBackwardProblem& p, const Context& context);

}  // namespace probsparse::cuda
