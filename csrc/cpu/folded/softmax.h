// The masked softmax of whole rows of scores, with dropout, and its gradient.
#pragma once

#include "cpu/dropout.h"
#include "cpu/folded/problem.h"
#include "cpu/parallel.h"
#include "cpu/tile.h"

namespace probsparse::PROBSPARSE_ISA {

template <class Real>
class RowSoftmax {
 public:
  explicit RowSoftmax(const SoftmaxProblem& p)
      : p_(p), dropout_(p.dropout), positions_(1, p.length), weights_(1, p.length) {}

  void operator()(int64_t row) {
    if (const int64_t batch = row / p_.rows; std::exchange(batch_, batch) != batch) number_keys();
    const int64_t reach = std::clamp<int64_t>(p_.reach[row], 0, p_.length);
    Real* scores = static_cast<Real*>(p_.scores) + row * p_.length;
    Real* gradient = p_.gradient ? static_cast<Real*>(p_.gradient) + row * p_.length : nullptr;
    Real& total = static_cast<Real*>(p_.totals)[row];
    const auto kept = [&](Vec<Real> x, int64_t j) PROBSPARSE_UNROLLED {
      if (!p_.streams) return x;
      return drop<Real>(x * static_cast<Real>(dropout_.gain), dropout_,
                        static_cast<uint32_t>(p_.streams[row]), j);
    };

    const Real share = exponentiate(scores, reach);
    Vec<Real> sum{};
    for (int64_t j = 0; j < reach; j += kW) {
      const Vec<Real> weight = only_visible(kept(load(weights_[0] + j) * share, j), j, reach);
      store_up_to(scores + j, weight, reach - j);
      if (gradient) {
        const Vec<Real> term = weight * (load_up_to(gradient + j, reach - j) + total);
        store_up_to(gradient + j, term, reach - j);
        sum += only_visible(term, j, reach);
      } else {
        sum += weight;
      }
    }
    std::fill(scores + reach, scores + p_.length, Real{});
    if (!gradient) return void(total = lane_sum<Real>(sum));

    const Real mean = lane_sum<Real>(sum) * share;
    for (int64_t j = 0; j < reach; j += kW) {
      const Vec<Real> result = load_up_to(gradient + j, reach - j) - load(weights_[0] + j) * mean;
      store_up_to(gradient + j, only_visible(result, j, reach), reach - j);
    }
    std::fill(gradient + reach, gradient + p_.length, Real{});
  }

 private:
  static constexpr int kW = kLanes<Real>;

  // A key's lane within its vector, or one out of reach for padding.
  void number_keys() {
    for (int64_t j = 0; j < positions_.width; ++j) {
      positions_[0][j] = j < p_.length && !p_.key_padding.at(batch_, j) ? j % kW : kW;
    }
  }

  PROBSPARSE_INLINE Vec<Real> only_visible(Vec<Real> x, int64_t j, int64_t reach,
                                           Real otherwise = 0) const {
    if (!p_.key_padding.data && j + kW <= reach) return x;
    const Real lanes = static_cast<Real>(std::min<int64_t>(reach - j, kW));
    return load(positions_[0] + j) < lanes ? x : splat(otherwise);
  }

  // Fills weights_, and returns what makes them add up to 1.
  Real exponentiate(const Real* scores, int64_t reach) {
    Real* weights = weights_[0];
    Vec<Real> top = splat(std::numeric_limits<Real>::lowest()), sum{};
    for (int64_t j = 0; j < reach; j += kW) {
      const Vec<Real> score =
          only_visible(load_up_to(scores + j, reach - j), j, reach, -kInfinity<Real>);
      store(weights + j, score);
      top = max(score, top);
    }
    const Real shift = lane_max<Real>(top);
    for (int64_t j = 0; j < reach; j += kW) {
      const Vec<Real> weight = exp2((load(weights + j) - shift) * static_cast<Real>(kLog2E));
      store(weights + j, weight);
      sum += weight;
    }
    const Real whole = lane_sum<Real>(sum);
    return whole == 0 ? 0 : 1 / whole;
  }

  const SoftmaxProblem& p_;
  const Dropout dropout_;
  Matrix<Real> positions_, weights_;
  int64_t batch_ = -1;
};

template <class Real>
void softmax(const SoftmaxProblem& p, int threads) {
  const int64_t rows = p.batch * p.rows, step = ceil_div(1 << 15, p.length + 1);
  parallel(threads, ceil_div(rows, step), [&](TaskQueue& queue) {
    RowSoftmax<Real> worker(p);
    for (int64_t task; (task = queue.take()) >= 0;) {
      for (int64_t row = task * step; row < std::min(rows, (task + 1) * step); ++row) worker(row);
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
