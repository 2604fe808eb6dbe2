// The order in which queries are selected, as integers: NaN first, so that it reaches the output.
#pragma once

#include <cstring>

#include "common/problem.h"

namespace probsparse {

template <class Real>
struct Ranking;

template <>
struct Ranking<float> {
  using Rank = int32_t;
  static constexpr Rank kInfinity = 0x7f800000, kMagnitude = 0x7fffffff;
};

template <>
struct Ranking<double> {
  using Rank = int64_t;
  static constexpr Rank kInfinity = 0x7ff0000000000000, kMagnitude = 0x7fffffffffffffff;
};

template <class Real>
using Rank = typename Ranking<Real>::Rank;

// The rank of -infinity, which is the measure of a padded query.
template <class Real>
constexpr Rank<Real> kNeverSelected = -Ranking<Real>::kInfinity;

template <class Real>
PROBSPARSE_INLINE Rank<Real> rank_of(Real measure) {
  Rank<Real> bits;
  memcpy(&bits, &measure, sizeof bits);
  const Rank<Real> magnitude = bits & Ranking<Real>::kMagnitude;
  if (magnitude > Ranking<Real>::kInfinity) return Ranking<Real>::kInfinity + 1;
  return bits < 0 ? -magnitude : magnitude;
}

// The inverse, for a rank that is not NaN's.
template <class Real>
PROBSPARSE_INLINE Real measure_of(Rank<Real> rank) {
  const Rank<Real> bits = rank < 0 ? -rank : rank;
  Real magnitude;
  memcpy(&magnitude, &bits, sizeof bits);
  return rank < 0 ? -magnitude : magnitude;
}

}  // namespace probsparse
