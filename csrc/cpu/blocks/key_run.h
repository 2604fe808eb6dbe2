// A run of the unpadded keys, which padding may have scattered over the tensor.
#pragma once

#include "cpu/blocks/problem.h"
#include "cpu/plan.h"

namespace probsparse::PROBSPARSE_ISA {

class KeyRun {
 public:
  KeyRun() = default;
  // The task's keys from rank `first` on, and at most `most` of them.
  KeyRun(const BlocksProblem& p, const Task& task, int64_t first, int64_t most)
      : first(first),
        count(std::clamp<int64_t>(p.key_length - first, 0, most)),
        batch_(task.batch),
        head_(task.head),
        key_head_(task.head / task.heads),
        start_(first) {
    if (!p.order || !count) return;
    positions_ = p.order + batch_ * p.key_length + first;
    count = std::find(positions_, positions_ + count, -1) - positions_;
    const bool together = count && positions_[count - 1] - positions_[0] == count - 1;
    start_ = together ? positions_[0] : 0;
    if (together) positions_ = nullptr;
  }

  // Scattered rows are first copied into `staged`.
  template <class Real>
  Rows rows(const Tensor& tensor, int64_t dim, const Matrix<Real>& staged) const {
    if (!positions_) return stored(tensor, dim);
    const Matrix<Real> together(count, dim, &staged);
    load(tensor, dim, together);
    return as_rows(together, 0, count, dim);
  }

  template <class Real>
  void load(const Tensor& tensor, int64_t dim, const Matrix<Real>& to) const {
    load_rows<Real>(stored(tensor, dim), to[0], 1, positions_);
  }

  void prefetch(const Tensor& tensor, int64_t dim) const {
    prefetch_rows(stored(tensor, dim), positions_);
  }

  void queue(Prefetcher& ahead, const Tensor& tensor, int64_t dim) const {
    if (!positions_) ahead.add(stored(tensor, dim));
  }

  // The tensor holds Reals, and has a head for each key head.
  template <class Real>
  void add_to(const Tensor& tensor, int64_t dim, const Matrix<Real>& sums, Real factor) const {
    for (int64_t j = 0; j < count; ++j) {
      const int64_t position = positions_ ? positions_[j] : start_ + j;
      Real* to = reinterpret_cast<Real*>(tensor.row(batch_, key_head_, position));
      for (int64_t d = 0; d < dim; d += kLanes<Real>) {
        const Vec<Real> added = PROBSPARSE_ISA::load(sums[j] + d) * factor;
        store_up_to(to + d, load_up_to(to + d, dim - d) + added, dim - d);
      }
    }
  }

  int64_t first = 0, count = 0;

 private:
  Rows stored(const Tensor& tensor, int64_t dim) const {
    return Rows(tensor, dim, batch_, head_, start_, count);
  }

  int64_t batch_ = 0, head_ = 0, key_head_ = 0, start_ = 0;
  const int64_t* positions_ = nullptr;  // null where they lie together
};

}  // namespace probsparse::PROBSPARSE_ISA
