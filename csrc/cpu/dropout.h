// Dropout on a vector of weights.
#pragma once

#include "common/dropout.h"
#include "cpu/simd.h"

namespace probsparse::PROBSPARSE_ISA {

// `weights` are those of the keys from `first_key` on. The dropped ones become 0.
template <class Real>
PROBSPARSE_INLINE Vec<Real> drop(Vec<Real> weights, const Dropout& dropout, uint32_t stream,
                                 int64_t first_key) {
  using Bits = PerLane<uint32_t, Real>;
  const Bits key = lane_numbers<uint32_t, Real>() + static_cast<uint32_t>(first_key);
  const auto draw = bit_cast<PerLane<int32_t, Real>>(Dropout::draw(stream, key));
  return __builtin_convertvector(draw, Mask<Real>) >= static_cast<int32_t>(dropout.threshold)
             ? weights
             : Vec<Real>{};
}

}  // namespace probsparse::PROBSPARSE_ISA
