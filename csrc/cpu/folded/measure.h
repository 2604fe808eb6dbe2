// The sparsity measure, from scores that a product has formed.
#pragma once

#include "cpu/folded/problem.h"
#include "cpu/parallel.h"
#include "cpu/tile.h"

namespace probsparse::PROBSPARSE_ISA {

template <class Real>
void max_minus_mean(const MaxMinusMeanProblem& p, int threads) {
  constexpr int kW = kLanes<Real>;
  constexpr int64_t kRun = 1024;  // queries in a task
  const int64_t runs = ceil_div(p.length, kRun);
  parallel(threads, p.batch * p.heads * runs, [&](TaskQueue& queue) {
    const Matrix<Real> state(3, kRun);
    Real *const top = state[0], *const sum = state[1], *const seen = state[2];
    for (int64_t task; (task = queue.take()) >= 0;) {
      const int64_t batch = task / runs / p.heads, head = task / runs % p.heads;
      const int64_t start = task % runs * kRun, count = std::min(kRun, p.length - start);
      const int64_t width = round_up(count, kW);
      std::fill_n(top, width, -kInfinity<Real>);
      std::fill_n(sum, width, Real{});
      std::fill_n(seen, width, Real{});
      for (int64_t s = batch * p.samples; s < (batch + 1) * p.samples; ++s) {
        const int64_t row = s * p.heads + head;
        const Real* scores = static_cast<const Real*>(p.scores) + row * p.length + start;
        const Real offset = static_cast<const Real*>(p.offsets)[row];
        const int64_t first = std::clamp(p.first[s], start, start + width) - start;
        for (int64_t q = first / kW * kW; q < count; q += kW) {
          const Vec<Real> score = load_up_to(scores + q, count - q) + offset;
          const auto visible = lane_numbers<Real>() >= static_cast<Real>(first - q);
          store(top + q, max(visible ? score : splat(-kInfinity<Real>), load(top + q)));
          store(sum + q, load(sum + q) + (visible ? score : Vec<Real>{}));  // NaN comes this way
          store(seen + q, load(seen + q) + (visible ? splat<Real>(1) : Vec<Real>{}));
        }
      }
      Real* measure = static_cast<Real*>(p.measure) + task / runs * p.length + start;
      for (int64_t q = 0; q < count; q += kW) {
        const Vec<Real> result = load(top + q) - load(sum + q) / load(seen + q);
        store_up_to(measure + q, load(seen + q) > 0 ? result : Vec<Real>{}, count - q);
      }
      if (const uint8_t* padding = p.query_padding.from(batch, start)) {
        for (int64_t q = 0; q < count; ++q) measure[q] = padding[q] ? -kInfinity<Real> : measure[q];
      }
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
