#include "cuda/launch.cuh"

namespace probsparse::cuda {

// This module has its own copy of the CUDA runtime, which shares each device's context with
// torch's.
void use_device(int device) { check(cudaSetDevice(device)); }

}  // namespace probsparse::cuda
