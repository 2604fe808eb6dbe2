#include "cuda/launch.cuh"

namespace probsparse::cuda {
namespace {

__global__ void probe_kernel(const int) {}

}  // namespace

int compiled_for() {
  cudaFuncAttributes attributes;
  check(cudaFuncGetAttributes(&attributes, probe_kernel));
  return attributes.ptxVersion;
}

// This module has its own copy of the CUDA runtime, which shares each device's context with
// torch's.
void use_device(int device) { check(cudaSetDevice(device)); }

}  // namespace probsparse::cuda
