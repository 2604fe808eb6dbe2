// Lets the 512-bit kernels be compiled for AVX2: the compiler splits their vectors, and each
// AVX-512 intrinsic that they use is written out here, lane by lane, from Intel's description of
// it.
#pragma once

#include <immintrin.h>

#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>

#define __AVX512F__ 1

namespace stand_in {

typedef float Floats __attribute__((vector_size(64)));
typedef uint32_t Words __attribute__((vector_size(64)));
typedef uint16_t HalfWords __attribute__((vector_size(32)));

#define STAND_IN inline __attribute__((noinline))
#define EACH_LANE for (int i = 0; i < 16; ++i)
#define EACH_LANE_OF(mask) EACH_LANE if (mask >> i & 1)

inline Floats set1(float x) { return Floats{x, x, x, x, x, x, x, x, x, x, x, x, x, x, x, x}; }

STAND_IN __mmask16 compare(Floats a, Floats b, int predicate) {
  if (predicate != _CMP_GT_OQ && predicate != _CMP_NLT_UQ) std::abort();
  __mmask16 mask = 0;
  EACH_LANE mask |= (predicate == _CMP_GT_OQ ? a[i] > b[i] : !(a[i] < b[i])) << i;
  return mask;
}

STAND_IN __mmask16 sign_bits(__m512i x) {
  __mmask16 mask = 0;
  EACH_LANE mask |= (((Words)x)[i] >> 31) << i;
  return mask;
}

STAND_IN Floats reduce(Floats x, int rounding) {
  if (rounding != (_MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC)) std::abort();
  EACH_LANE x[i] = std::isinf(x[i]) ? 0 : x[i] - __builtin_rintf(x[i]);
  return x;
}

STAND_IN Floats scale(__mmask16 mask, Floats x, Floats power) {
  Floats result{};
  EACH_LANE_OF(mask) result[i] = x[i] * std::exp2(__builtin_floorf(power[i]));
  return result;
}

STAND_IN Words zero_extend(__mmask16 mask, __m256i x) {
  Words result{};
  EACH_LANE_OF(mask) result[i] = HalfWords(x)[i];
  return result;
}

STAND_IN Floats from_half(__mmask16 mask, __m256i x) {
  Floats result{};
  EACH_LANE_OF(mask) result[i] = _cvtsh_ss(HalfWords(x)[i]);
  return result;
}

STAND_IN HalfWords to_half(__mmask16 mask, Floats x, int rounding) {
  if (rounding != _MM_FROUND_TO_NEAREST_INT) std::abort();
  HalfWords result{};
  EACH_LANE_OF(mask) result[i] = _cvtss_sh(x[i], _MM_FROUND_TO_NEAREST_INT);
  return result;
}

STAND_IN Floats load(__mmask16 mask, const float* from) {
  Floats result{};
  EACH_LANE_OF(mask) result[i] = from[i];
  return result;
}

STAND_IN void store(float* to, __mmask16 mask, Floats x) { EACH_LANE_OF(mask) to[i] = x[i]; }

STAND_IN void stream(__m512i* to, __m512i x) {
  if (reinterpret_cast<uintptr_t>(to) % 64) std::abort();  // as the instruction faults
  std::memcpy(to, &x, sizeof x);
}

}  // namespace stand_in

// Some of these are macros already.
#undef _mm512_cmp_ps_mask
#undef _mm512_reduce_ps
#undef _mm512_maskz_scalef_ps
#undef _mm512_maskz_cvtps_ph
#define _mm512_set1_ps stand_in::set1
#define _mm512_cmp_ps_mask stand_in::compare
#define _mm512_movepi32_mask stand_in::sign_bits
#define _mm512_reduce_ps stand_in::reduce
#define _mm512_maskz_scalef_ps stand_in::scale
#define _mm512_maskz_cvtepu16_epi32 stand_in::zero_extend
#define _mm512_maskz_cvtph_ps stand_in::from_half
#define _mm512_maskz_cvtps_ph stand_in::to_half
#define _mm512_maskz_loadu_ps stand_in::load
#define _mm512_mask_storeu_ps stand_in::store
#define _mm512_stream_si512 stand_in::stream
