// Gathers rows and adds others to them, writing each row of the output once.
#pragma once

#include <vector>

#include "cpu/folded/problem.h"
#include "cpu/parallel.h"
#include "cpu/tile.h"

namespace probsparse::PROBSPARSE_ISA {

template <class Real>
class Placer {
 public:
  explicit Placer(const PlaceProblem& p)
      : p_(p),
        in_place_(p.base.data == p.output.data && !p.choice && !p.bias.data),
        streaming_(!in_place_ && worth_streaming(p.batch * p.length * p.columns, p.output.dtype)),
        rows_(5, p.columns) {
    rows_.fill(5, 0);
    if (p.bias.data) load_rows(row(p.bias, 0, 0), rows_[4]);
  }

  void operator()(int64_t batch, int64_t start, int64_t stop) {
    arrivals_.clear();
    for (int64_t r = 0; r < p_.count; ++r) {
      const int64_t position = p_.index[batch * p_.count + r];
      if (start <= position && position < stop) arrivals_.emplace_back(position, r);
    }
    if (!std::is_sorted(arrivals_.begin(), arrivals_.end())) {
      std::sort(arrivals_.begin(), arrivals_.end());
    }
    Real *const base = rows_[0], *const sum = rows_[1], *const bias = rows_[4];
    const char* loaded = nullptr;  // the row that `base` holds, or null for zeros
    std::copy_n(bias, rows_.width, base);
    size_t next = 0;
    for (int64_t position = start; position < stop; ++position) {
      const size_t first = next;
      while (next < arrivals_.size() && arrivals_[next].first == position) ++next;
      if (in_place_ && first == next) continue;
      const Rows source = base_row(batch, position);
      if (const int64_t later =
              in_place_ && next < arrivals_.size() ? arrivals_[next].first : position + kAhead;
          later < stop) {
        const Rows ahead = base_row(batch, later);
        if (ahead.data && ahead.data != source.data) prefetch_rows(ahead, nullptr);
      }
      if (std::exchange(loaded, source.data) != source.data) {
        source.data ? load_rows(source, base) : void(std::fill_n(base, rows_.width, Real{}));
        if (p_.bias.data) add(base, base, bias);
      }
      if (first < next) add_up(batch, first, next, base, sum);
      store_rows<Real>(row(p_.output, batch, position), first < next ? sum : base, 1, streaming_);
    }
  }

 private:
  static constexpr int kAhead = 2, kRun = 64;

  Rows row(const Tensor& tensor, int64_t batch, int64_t position) const {
    return Rows(tensor, p_.columns, batch, 0, position, 1);
  }

  Rows base_row(int64_t batch, int64_t position) const {
    const int64_t chosen = p_.choice ? p_.choice[batch * p_.length + position] : position;
    return p_.base.data && chosen >= 0 ? row(p_.base, batch, chosen) : row(Tensor{}, 0, 0);
  }

  // In runs, so that rounding does not pile up where a whole sequence arrives at one row.
  void add_up(int64_t batch, size_t first, size_t stop, const Real* base, Real* sum) {
    Real *const run = rows_[2], *const term = rows_[3];
    for (size_t i = first; i < stop; ++i) {
      if (i + kAhead < arrivals_.size()) {
        prefetch_rows(row(p_.rows, batch, arrivals_[i + kAhead].second), nullptr);
      }
      const bool fresh = (i - first) % kRun == 0;
      load_rows(row(p_.rows, batch, arrivals_[i].second), fresh ? run : term);
      if (!fresh) add(run, run, term);
      if (i + 1 == stop || (i + 1 - first) % kRun == 0) add(sum, std::exchange(base, sum), run);
    }
  }

  void add(Real* to, const Real* a, const Real* b) const {
    for (int64_t d = 0, width = rows_.width; d < width; d += kLanes<Real>) {
      store(to + d, load(a + d) + load(b + d));
    }
  }

  const PlaceProblem& p_;
  const bool in_place_, streaming_;
  Matrix<Real> rows_;
  std::vector<std::pair<int64_t, int64_t>> arrivals_;  // a position, and the row that goes there
};

template <class Real>
void place(const PlaceProblem& p, int threads) {
  // Each task reads its item's whole index, so it takes more positions if that is long.
  const int64_t step = std::max(ceil_div(1 << 16, p.columns + 1), p.count / 4);
  const int64_t runs = ceil_div(p.length, step);
  parallel(threads, p.batch * runs, [&](TaskQueue& queue) {
    Placer<Real> worker(p);
    for (int64_t task; (task = queue.take()) >= 0;) {
      const int64_t start = task % runs * step;
      worker(task / runs, start, std::min(start + step, p.length));
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
