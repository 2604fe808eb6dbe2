// For tests only: CUDA's float16 conversions, by way of the CPU core's.
#pragma once

#define PROBSPARSE_ISA borrowed
#include "cpu/convert.h"

using __half = probsparse::borrowed::Float16;

inline __half __ushort_as_half(unsigned short bits) { return __half{bits}; }
inline unsigned short __half_as_ushort(__half x) { return static_cast<unsigned short>(x); }
inline float __half2float(__half x) { return probsparse::borrowed::widen_some<float>(&x, 1, 1)[0]; }
inline __half __float2half_rn(float x) {
  using namespace probsparse::borrowed;
  return __half{narrow(splat(x), static_cast<const __half*>(nullptr))[0]};
}
