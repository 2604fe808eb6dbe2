// Between the dtypes in memory and vectors of the type that the kernels compute in.
#pragma once

#include "cpu/simd.h"

namespace probsparse::PROBSPARSE_ISA {

enum class Float16 : uint16_t {};
enum class BFloat16 : uint16_t {};

using Words = PerLane<uint32_t, float>;
using HalfWords = PerLane<uint16_t, float>;

// No templates: Clang would form a vector of Float16 while it chooses the overload, and stop.
PROBSPARSE_INLINE Vec<float> widen(const float* from) { return load(from); }
PROBSPARSE_INLINE Vec<double> widen(const double* from) { return load(from); }

PROBSPARSE_INLINE HalfWords load_half_words(const void* from) {
  HalfWords bits;
  std::memcpy(&bits, from, sizeof bits);
  return bits;
}

PROBSPARSE_INLINE Words zero_extend(HalfWords bits) {
#if defined(__AVX512F__)
  return bit_cast<Words>(_mm512_maskz_cvtepu16_epi32(0xffff, bit_cast<__m256i>(bits)));
#elif defined(__AVX2__)
  return bit_cast<Words>(_mm256_cvtepu16_epi32(bit_cast<__m128i>(bits)));
#else
  return __builtin_convertvector(bits, Words);
#endif
}

PROBSPARSE_INLINE Vec<float> widen(const BFloat16* from) {
  return bit_cast<Vec<float>>(zero_extend(load_half_words(from)) << 16);
}

PROBSPARSE_INLINE Vec<float> widen(const Float16* from) {
#if defined(__AVX512F__)
  return _mm512_maskz_cvtph_ps(0xffff, bit_cast<__m256i>(load_half_words(from)));
#elif defined(__AVX2__)
  return _mm256_cvtph_ps(bit_cast<__m128i>(load_half_words(from)));
#else
  const Words bits = zero_extend(load_half_words(from));
  const Words magnitude = (bits & 0x7fffu) << 13;
  const Words finite = bit_cast<Words>(bit_cast<Vec<float>>(magnitude) * 0x1p112f);
  const Words result = magnitude >= 0x0f800000u ? magnitude | 0x7f800000u : finite;
  return bit_cast<Vec<float>>(result | (bits & 0x8000u) << 16);
#endif
}

// Rounds to nearest, ties to even. The second argument only chooses the overload.
PROBSPARSE_INLINE Vec<float> narrow(Vec<float> v, const float*) { return v; }
PROBSPARSE_INLINE Vec<double> narrow(Vec<double> v, const double*) { return v; }

PROBSPARSE_INLINE HalfWords narrow(Vec<float> v, const BFloat16*) {
  const Words bits = bit_cast<Words>(v);
  const Words rounded = v == v ? (bits + 0x7fffu + (bits >> 16 & 1u)) >> 16 : Words{} + 0x7fc0u;
#if defined(__AVX2__) && !defined(__AVX512F__)
  const __m256i words = bit_cast<__m256i>(rounded);
  return bit_cast<HalfWords>(
      _mm_packus_epi32(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1)));
#else
  return __builtin_convertvector(rounded, HalfWords);
#endif
}

PROBSPARSE_INLINE HalfWords narrow(Vec<float> v, const Float16*) {
#if defined(__AVX512F__)
  return bit_cast<HalfWords>(_mm512_maskz_cvtps_ph(0xffff, v, _MM_FROUND_TO_NEAREST_INT));
#elif defined(__AVX2__)
  return bit_cast<HalfWords>(_mm256_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
#else
  const Words bits = bit_cast<Words>(v) & 0x7fffffffu;
  const Vec<float> magnitude = bit_cast<Vec<float>>(bits);
  const Words normal = (bits - (112u << 23) + 0xfffu + (bits >> 13 & 1u)) >> 13;
  // At 0.5, one unit in the last place is float16's smallest subnormal.
  const Words subnormal = bit_cast<Words>(magnitude + 0.5f) & 0x7ffu;
  Words result = magnitude < 0x1p-14f ? subnormal : normal;
  result = magnitude >= 65520.0f ? Words{} + 0x7c00u : result;
  result = v == v ? result : Words{} + 0x7e00u;
  return __builtin_convertvector(result | (bit_cast<Words>(v) >> 16 & 0x8000u), HalfWords);
#endif
}

// The first `count` lanes from elements `stride` apart; the other lanes are 0.
template <class Real, class Stored>
PROBSPARSE_INLINE Vec<Real> widen_some(const Stored* from, int64_t stride, int count) {
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<Stored, float>) {
    if (stride == 1) return _mm512_maskz_loadu_ps(static_cast<__mmask16>((1u << count) - 1), from);
  }
#endif
  if (stride == 0 && count == kLanes<Real>) {  // the gradient of a sum
    Stored same[kLanes<Real>];
    for (Stored& lane : same) lane = *from;
    return widen(same);
  }
  Stored lanes[kLanes<Real>] = {};
  for (int i = 0; i < count; ++i) lanes[i] = from[i * stride];
  return widen(lanes);
}

template <class Real, class Stored>
PROBSPARSE_INLINE void narrow_some(Stored* to, Vec<Real> v, int count) {
  const auto bits = narrow(v, to);
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<Stored, float>) {
    return _mm512_mask_storeu_ps(to, static_cast<__mmask16>((1u << count) - 1), bits);
  }
#endif
  std::memcpy(to, &bits, count * sizeof(Stored));
}

// As load and store, but they touch at most `count` elements.
template <class Real>
PROBSPARSE_INLINE Vec<Real> load_up_to(const Real* from, int64_t count) {
  return count >= kLanes<Real> ? load(from) : widen_some<Real>(from, 1, static_cast<int>(count));
}
template <class Real>
PROBSPARSE_INLINE void store_up_to(Real* to, Vec<Real> v, int64_t count) {
  count >= kLanes<Real> ? store(to, v) : narrow_some<Real>(to, v, static_cast<int>(count));
}

// A store that does not read the cache line first. `to` must be aligned to the size of `bits`.
template <class Bits>
PROBSPARSE_INLINE void stream(void* to, Bits bits) {
#if defined(__AVX512F__)
  if constexpr (sizeof bits == 64) {
    return _mm512_stream_si512(static_cast<__m512i*>(to), bit_cast<__m512i>(bits));
  }
#endif
#if defined(__AVX2__)
  if constexpr (sizeof bits == 32) {
    return _mm256_stream_si256(static_cast<__m256i*>(to), bit_cast<__m256i>(bits));
  }
#endif
#if defined(__SSE2__)
  if constexpr (sizeof bits == 16) {
    return _mm_stream_si128(static_cast<__m128i*>(to), bit_cast<__m128i>(bits));
  }
#endif
  std::memcpy(to, &bits, sizeof bits);
}

// Calls body(Stored{}) with the type in memory of a tensor that is computed on as Real.
template <class Real, class Body>
PROBSPARSE_INLINE void with_stored_type(DType dtype, Body&& body) {
  if constexpr (std::is_same_v<Real, float>) {
    if (dtype == DType::kFloat16) return body(Float16{});
    if (dtype == DType::kBFloat16) return body(BFloat16{});
  }
  body(Real{});
}

}  // namespace probsparse::PROBSPARSE_ISA
