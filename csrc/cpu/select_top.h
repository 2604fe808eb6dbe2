// Selects the largest few of a row of ranks.
#pragma once

#include <algorithm>

#include "common/ranking.h"
#include "cpu/simd.h"

namespace probsparse::PROBSPARSE_ISA {

// The loops over `ranks` in this file are written for the compiler to vectorise.
template <class R>
int64_t count_above(const R* ranks, int64_t length, R bound) {
  constexpr int64_t kMostPerCounter = 1 << 30;
  int64_t total = 0;
  for (int64_t start = 0; start < length; start += kMostPerCounter) {
    R count = 0;
    for (int64_t i = start; i < std::min(length, start + kMostPerCounter); ++i) {
      count += ranks[i] > bound;
    }
    total += count;
  }
  return total;
}

// Bisects for the cut below the selected: a few passes without a branch, and no sort.
template <class Real>
void select_top(const Rank<Real>* ranks, int64_t length, int64_t slots, int64_t* selected) {
  using R = Rank<Real>;
  using Distance = std::make_unsigned_t<R>;
  R least = Ranking<Real>::kMagnitude, high = kNeverSelected<Real>;
  for (int64_t i = 0; i < length; ++i) {
    least =
        std::min(least, ranks[i] == kNeverSelected<Real> ? Ranking<Real>::kMagnitude : ranks[i]);
    high = std::max(high, ranks[i]);
  }
  // At most `slots` ranks exceed `high`; more than `slots` exceed anything below `low`.
  R low = std::min<R>(least - 1, high);
  int64_t above = 0;
  for (int step = 0; low < high && above < slots; ++step) {
    // Halving the measures finds the cut sooner, but only halving the ranks is sure to.
    R middle = rank_of(measure_of<Real>(low) / 2 + measure_of<Real>(high) / 2);
    if (step >= 12 || middle < low || middle >= high) {
      middle = low + static_cast<R>((Distance(high) - Distance(low)) / 2);
    }
    const int64_t count = count_above(ranks, length, middle);
    const R fits = -static_cast<R>(count <= slots);  // a branch would be a coin toss
    high = (middle & fits) | (high & ~fits);
    low = (low & fits) | ((middle + 1) & ~fits);
    above += (count - above) & fits;
  }
  int64_t ties = high == kNeverSelected<Real> ? 0 : slots - above, used = 0, i = 0;
  for (; ties == 0 && i + 64 <= length; i += 64) {
    uint64_t bits = 0;
    for (int j = 0; j < 64; j += kLanes<Real>) {
      bits |= lane_bits<Real>(load(ranks + i + j) > high) << j;
    }
    for (; bits; bits &= bits - 1) selected[used++] = i + __builtin_ctzll(bits);
  }
  for (; i < length && used < slots; ++i) {
    const bool tie = (ranks[i] == high) & (ties > 0);
    ties -= tie;
    selected[used] = i;
    used += (ranks[i] > high) | tie;
  }
  std::fill(selected + used, selected + slots, -1);
}

}  // namespace probsparse::PROBSPARSE_ISA
