// For tests only: as much of CUDA as csrc/cuda uses, on the CPU. See threads.cpp.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <type_traits>

#define __global__
#define __device__
#define __shared__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

// With CUDA's alignments, so that UBSan notices a misaligned vector.
struct alignas(8) float2 {
  float x, y;
};
struct alignas(16) float4 {
  float x, y, z, w;
};
struct alignas(16) uint4 {
  unsigned x, y, z, w;
};
struct alignas(8) ushort4 {
  unsigned short x, y, z, w;
};
struct dim3 {
  explicit dim3(unsigned x = 1) : x(x) {}
  unsigned x;
};

extern dim3 threadIdx, blockIdx, blockDim;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidValue,
  cudaErrorInvalidDevice,
  cudaErrorLaunchFailure
};
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
struct cudaFuncAttributes {
  int ptxVersion;
};
using cudaStream_t = struct Stream*;

namespace stand_in {

template <class To, class From>
To same_bits(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// Waits for the warp, and returns what each of its lanes offered.
const uint32_t* exchange(unsigned mask, uint32_t offer, int line);
int barrier(int vote, const char* file, int line);
// Each lane of a warp must note the same things, in the same order.
void note_collective(uintptr_t what);
extern int architecture;
cudaError_t allow_shared(const void* kernel, int bytes);
cudaError_t launch(const void* kernel, const std::function<void()>& body, unsigned blocks,
                   unsigned threads, size_t shared_bytes, cudaStream_t stream);

}  // namespace stand_in

#define __syncthreads() stand_in::barrier(0, __FILE__, __LINE__)
#define __syncthreads_count(vote) stand_in::barrier(vote, __FILE__, __LINE__)
#define __syncthreads_or(vote) (__syncthreads_count(vote) != 0)

template <class T>
T __shfl_xor_sync(unsigned mask, T x, int distance, int line = __builtin_LINE()) {
  const uint32_t* offers = stand_in::exchange(mask, stand_in::same_bits<uint32_t>(x), line);
  return stand_in::same_bits<T>(offers[threadIdx.x % 32 ^ distance]);
}

template <class T>
T __shfl_sync(unsigned mask, T x, int lane, int line = __builtin_LINE()) {
  return stand_in::same_bits<T>(
      stand_in::exchange(mask, stand_in::same_bits<uint32_t>(x), line)[lane]);
}

inline void __syncwarp(int line = __builtin_LINE()) { stand_in::exchange(0xffffffffu, 0, line); }

inline unsigned __ballot_sync(unsigned mask, bool vote, int line = __builtin_LINE()) {
  const uint32_t* votes = stand_in::exchange(mask, vote, line);
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= votes[lane] << lane;
  return bits;
}

inline int min(int a, int b) { return std::min(a, b); }
inline int max(int a, int b) { return std::max(a, b); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline float __fmul_rn(float a, float b) { return a * b; }  // built without contraction
inline float __fdividef(float a, float b) { return a * (1 / b); }
inline float __uint_as_float(unsigned bits) { return stand_in::same_bits<float>(bits); }
inline unsigned __float_as_uint(float x) { return stand_in::same_bits<unsigned>(x); }

inline cudaError_t cudaSetDevice(int device) {
  return device ? cudaErrorInvalidDevice : cudaSuccess;
}
inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorName(cudaError_t) { return "stand-in"; }
const char* cudaGetErrorString(cudaError_t status);

template <class Job>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, void (*)(Job)) {
  attributes->ptxVersion = stand_in::architecture;
  return cudaSuccess;
}

template <class Job>
cudaError_t cudaFuncSetAttribute(void (*kernel)(Job), cudaFuncAttribute, int bytes) {
  return stand_in::allow_shared(reinterpret_cast<const void*>(kernel), bytes);
}

template <class Job>
cudaError_t cudaLaunchKernel(void (*kernel)(Job), dim3 grid, dim3 block, void** arguments,
                             size_t shared_bytes, cudaStream_t stream) {
  static_assert(std::is_trivially_copyable_v<Job> && sizeof(Job) <= 4096);
  return stand_in::launch(
      reinterpret_cast<const void*>(kernel), [=] { kernel(*static_cast<Job*>(arguments[0])); },
      grid.x, block.x, shared_bytes, stream);
}
