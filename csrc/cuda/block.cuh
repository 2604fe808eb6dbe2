// What the threads of a block do together. Every thread of a warp or block must make each call.
#pragma once

#include <cuda_runtime.h>

#include <cmath>

#include "common/problem.h"

#define PROBSPARSE_DEVICE __device__ __forceinline__

extern __shared__ __align__(32) float4 probsparse_shared[];

namespace probsparse::cuda {

constexpr unsigned kWholeWarp = 0xffffffffu;

// In the kernels that work on tiles, 16 teams of 8 neighbouring lanes. A team shares a row.
constexpr int kThreads = 128, kTeams = 16, kTeamSize = 8;

PROBSPARSE_DEVICE int thread() { return static_cast<int>(threadIdx.x); }
PROBSPARSE_DEVICE int lane() { return thread() % 32; }
PROBSPARSE_DEVICE int warp() { return thread() / 32; }
PROBSPARSE_DEVICE int team() { return thread() / kTeamSize; }
PROBSPARSE_DEVICE int member() { return thread() % kTeamSize; }

template <class Layout>
PROBSPARSE_DEVICE Layout& shared() {
  return *reinterpret_cast<Layout*>(probsparse_shared);
}

struct Sum {
  template <class T>
  PROBSPARSE_DEVICE T operator()(T a, T b) const {
    return a + b;
  }
};
struct Max {
  PROBSPARSE_DEVICE int operator()(int a, int b) const { return max(a, b); }
  PROBSPARSE_DEVICE float operator()(float a, float b) const { return fmaxf(a, b); }
};

// Each of kLanes neighbouring lanes gets the result.
template <int kLanes, class T, class Combine>
PROBSPARSE_DEVICE T reduce(T x, Combine combine) {
#pragma unroll
  for (int distance = kLanes / 2; distance > 0; distance /= 2) {
    x = combine(x, __shfl_xor_sync(kWholeWarp, x, distance));
  }
  return x;
}

// `scratch` is shared, with an int for each warp. It is free again on return.
template <class Combine>
PROBSPARSE_DEVICE int reduce_block(int x, Combine combine, int* scratch) {
  x = reduce<32>(x, combine);
  if (lane() == 0) scratch[warp()] = x;
  __syncthreads();
  x = scratch[0];
  for (unsigned w = 1; w < blockDim.x / 32; ++w) x = combine(x, scratch[w]);
  __syncthreads();
  return x;
}

// How many of bits 0 to `last` are set.
PROBSPARSE_DEVICE int count_through(unsigned bits, int last) { return __popc(bits << (31 - last)); }

// Bit j says that position first + j lies before `stop` and is not padding.
PROBSPARSE_DEVICE unsigned unpadded_bits(const Padding& padding, int64_t batch, int first,
                                         int stop) {
  const int position = first + lane();
  return __ballot_sync(kWholeWarp, position < stop && !padding.at(batch, position));
}

// Of the positions before `stop`. The mask's bytes are 0 or 1, and are read 16 at a time.
PROBSPARSE_DEVICE int count_unpadded(const Padding& padding, int64_t batch, int stop,
                                     int* scratch) {
  if (!padding.data) return stop;
  const uint8_t* bytes = padding.from(batch, 0);
  const int head = min(stop, static_cast<int>((16 - reinterpret_cast<uintptr_t>(bytes) % 16) % 16));
  const int vectors = (stop - head) / 16, tail = head + 16 * vectors;
  int padded = thread() < head ? bytes[thread()] : 0;
  padded += tail + thread() < stop ? bytes[tail + thread()] : 0;
#pragma unroll 4
  for (int i = thread(); i < vectors; i += kThreads) {
    const uint4 v = reinterpret_cast<const uint4*>(bytes + head)[i];
    padded += __popc(v.x | v.y << 1 | v.z << 2 | v.w << 3);
  }
  return stop - reduce_block(padded, Sum{}, scratch);
}

}  // namespace probsparse::cuda
