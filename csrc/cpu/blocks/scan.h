// Each block's best 8-bit score. A lane holds a query, so no maximum crosses the lanes.
#pragma once

#if defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "cpu/blocks/problem.h"
#include "cpu/simd.h"

namespace probsparse::PROBSPARSE_ISA {

using Ints = PerLane<int32_t, float>;
using Floats = Vec<float>;
constexpr int kQueryLanes = kLanes<float>;
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kQueryVectors = 4, kSums = 16;  // as the registers allow
constexpr bool kMayHaveDot = true;
#else
constexpr int kQueryVectors = 2, kSums = 8;
constexpr bool kMayHaveDot = false;
#endif
constexpr int kScanned = kQueryVectors * kQueryLanes;

// Adds the products of four bytes in each lane. A key's are positive, and a query's have a sign.
PROBSPARSE_INLINE Ints add_dot(Ints sum, [[maybe_unused]] Ints key, [[maybe_unused]] Ints query) {
#if defined(__AVX512F__) && !defined(PROBSPARSE_AVX512_STAND_IN)
  __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(key), "v"(query));
#elif defined(__ARM_FEATURE_DOTPROD)
  sum = vdotq_s32(sum, bit_cast<int8x16_t>(key), bit_cast<int8x16_t>(query));
#elif defined(__aarch64__) && defined(__linux__)
  __asm__(".arch armv8.2-a+dotprod\nsdot %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(key), "w"(query));
#endif
  return sum;
}

// The same for two sets of bytes, without such an instruction. Codes have 7 bits, so that the sum
// of four products fits in 16.
PROBSPARSE_INLINE Ints add_two_dots(Ints sum, Ints key, Ints query, Ints key2, Ints query2) {
#if defined(__AVX512F__) && !defined(PROBSPARSE_AVX512_STAND_IN)
  const __m512i pairs = _mm512_add_epi16(_mm512_maddubs_epi16((__m512i)key, (__m512i)query),
                                         _mm512_maddubs_epi16((__m512i)key2, (__m512i)query2));
  return sum + (Ints)_mm512_madd_epi16(pairs, _mm512_set1_epi16(1));
#elif defined(__AVX2__) && !defined(__AVX512F__)
  const __m256i pairs = _mm256_add_epi16(_mm256_maddubs_epi16((__m256i)key, (__m256i)query),
                                         _mm256_maddubs_epi16((__m256i)key2, (__m256i)query2));
  return sum + (Ints)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
#elif defined(__aarch64__)
  const auto a = (int8x16_t)key, b = (int8x16_t)query, c = (int8x16_t)key2, d = (int8x16_t)query2;
  const int16x8_t low =
      vmlal_s8(vmull_s8(vget_low_s8(a), vget_low_s8(b)), vget_low_s8(c), vget_low_s8(d));
  return vpadalq_s16(sum, vpaddq_s16(low, vmlal_high_s8(vmull_high_s8(a, b), c, d)));
#else
  using Shorts = VectorOf<int16_t, 2 * kQueryLanes>::type;
  const auto pairs = [](Shorts k, Shorts q) PROBSPARSE_UNROLLED {
    return (k & 0xff) * (((q & 0xff) ^ 0x80) - 0x80) + (k >> 8) * (q >> 8);
  };
  const Ints both = (Ints)(pairs((Shorts)key, (Shorts)query) + pairs((Shorts)key2, (Shorts)query2));
  return sum + (both >> 16) + (((both & 0xffff) ^ 0x8000) - 0x8000);
#endif
}

// kScanned queries, in the order that the scan reads them.
struct ScannedQueries {
  Ints codes[kMaxHeadDim / 4][kQueryVectors];  // four columns in each lane
  Ints cancel[kQueryVectors];                  // what cancels the keys' offset
  Ints start[kQueryVectors], reach[kQueryVectors];
};

// `first` is the rank of the block's first key. Without kCareful, every query sees every key of
// the block, and all their sizes are finite.
template <int kVectors, bool kDot, bool kCareful>
__attribute__((noinline)) void scan_block(const ScannedQueries& queries, const int8_t* bytes,
                                          const float* sizes, int64_t width, int32_t first,
                                          Floats* estimates, int64_t stride) {
  constexpr int kKeys = std::min(kSums / kVectors, 8);
  Floats best[kVectors];
  unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED { best[v] = splat(-kInfinity<float>); });
  for (int key = 0; key < kBlockKeys; key += kKeys) {
    Ints sum[kKeys * kVectors];
    unroll<kKeys * kVectors>([&](auto i)
                                 PROBSPARSE_UNROLLED { sum[i] = queries.cancel[i % kVectors]; });
    const int8_t* from = bytes + key * width;
    const auto word = [&](int64_t at) PROBSPARSE_UNROLLED {
      int32_t four;
      std::memcpy(&four, from + at, 4);
      return four + Ints{};
    };
    const Ints* codes = queries.codes[0];
    for (const int8_t* end = from + width; from < end; from += 8, codes += 2 * kQueryVectors) {
      // A decoding step reads its keys from memory, and only once.
      if (kVectors == 1) __builtin_prefetch(from + (from - (end - width)) * (kKeys - 1) + 4096);
      unroll<kDot ? 2 : 1>([&](auto half) PROBSPARSE_UNROLLED {
        unroll<kKeys>([&](auto k) PROBSPARSE_UNROLLED {
          const Ints one = word(k * width + 4 * half), two = word(k * width + 4);
          unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED {
            Ints& to = sum[k * kVectors + v];
            to = kDot ? add_dot(to, one, codes[half * kQueryVectors + v])
                      : add_two_dots(to, one, codes[v], two, codes[kQueryVectors + v]);
          });
        });
      });
    }
    unroll<kKeys * kVectors>([&](auto i) PROBSPARSE_UNROLLED {
      const int k = key + i / kVectors, v = i % kVectors;
      Floats score = __builtin_convertvector(sum[i], Floats) * sizes[k];
      if constexpr (kCareful) {
        score = sizes[k] < kInfinity<float> ? score : splat(kInfinity<float>);
        const Ints seen = (queries.start[v] - first <= k) & (queries.reach[v] - first > k);
        score = seen ? score : splat(-kInfinity<float>);
      }
      best[v] = max(score, best[v]);
    });
  }
  unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED { estimates[v * stride] = best[v]; });
}

}  // namespace probsparse::PROBSPARSE_ISA
