// For tests only: CUDA's bfloat16 conversions, by way of the CPU core's.
#pragma once

#include <cuda_fp16.h>

using __nv_bfloat16 = probsparse::borrowed::BFloat16;

inline unsigned short __bfloat16_as_ushort(__nv_bfloat16 x) {
  return static_cast<unsigned short>(x);
}
inline __nv_bfloat16 __float2bfloat16_rn(float x) {
  using namespace probsparse::borrowed;
  return __nv_bfloat16{narrow(splat(x), static_cast<const __nv_bfloat16*>(nullptr))[0]};
}
