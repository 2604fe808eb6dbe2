// The softmax of some rows over the keys that they have met so far.
#pragma once

#include <vector>

#include "cpu/tile.h"

namespace probsparse::PROBSPARSE_ISA {

// A weight is 2^(score - shift), where `shift` is a score near the row's largest.
template <class Real>
struct Softmax {
  // The shift may trail the largest score by this much, which makes raising it rare.
  static constexpr Real kSlack = 8;

  Softmax(int64_t rows, int64_t value_dim)
      : shift(rows), sum(rows, kLanes<Real>), weighted(rows, value_dim), value_sum(1, value_dim) {}

  void reset(int64_t rows) {
    std::fill(shift.begin(), shift.end(), std::numeric_limits<Real>::lowest());
    sum.fill(rows, 0);
    weighted.fill(rows, 0);
    value_sum.fill(1, 0);
  }

  // Makes room for scores as large as those in `top`.
  PROBSPARSE_INLINE void expect(int64_t r, Vec<Real> top) {
    if (any_above(top, shift[r] + kSlack)) raise_shift(r, lane_max<Real>(top));
  }

  // Writes the row's output, and returns log2 of its sum. Both are 0 if it met no key.
  Real finish(int64_t r, Real gain, Real* to) const {
    const Real total = lane_sum<Real>(load(sum[r]));
    scale_row<Real>(to, weighted[r], total == 0 ? 0 : gain / total, weighted.width);
    return total == 0 ? 0 : shift[r] + std::log2(total);
  }

  void raise_shift(int64_t r, Real to) {
    if (shift[r] != std::numeric_limits<Real>::lowest()) {
      const Vec<Real> keep = exp2(splat(shift[r] - to));
      store(sum[r], load(sum[r]) * keep);
      for (int64_t d = 0; d < weighted.width; d += kLanes<Real>) {
        store(weighted[r] + d, load(weighted[r] + d) * keep);
      }
    }
    shift[r] = to;
  }

  void merge(const Softmax& other, int64_t rows) {
    for (int64_t r = 0; r < rows; ++r) {
      const Real to = std::max(shift[r], other.shift[r]);
      const Real keep = std::exp2(shift[r] - to), add = std::exp2(other.shift[r] - to);
      blend_row(sum[r], keep, other.sum[r], add, sum.width);
      blend_row(weighted[r], keep, other.weighted[r], add, weighted.width);
      shift[r] = to;
    }
    blend_row<Real>(value_sum[0], 1, other.value_sum[0], 1, value_sum.width);
  }

  std::vector<Real> shift;
  Matrix<Real> sum;  // lane by lane; added up only at the end
  Matrix<Real> weighted, value_sum;
};

}  // namespace probsparse::PROBSPARSE_ISA
