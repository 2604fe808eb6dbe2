// Each query's softmax over the keys of its blocks.
#pragma once

#include "cpu/blocks/walk.h"
#include "cpu/online_softmax.h"

namespace probsparse::PROBSPARSE_ISA {

template <class Real>
class BlockAttender {
 public:
  BlockAttender(const AttendBlocksProblem& p, const Chunks& chunks)
      : p_(p),
        chunks_(chunks),
        walk_(p, chunks),
        state_(chunks.rows, p.value_dim),
        queries_(chunks.rows, p.key_dim),
        keys_(round_up(p.key_dim, kW), kBlockKeys),
        values_(kBlockKeys, p.value_dim),
        gathered_(kGathered, std::max(p.key_dim, p.value_dim)),
        weights_(kGathered, kBlockKeys) {}

  void run(const Task& task) {
    load_chunk<Real>(p_.query, p_.key_dim, task, queries_, p_.scale * kLog2E);
    state_.reset(task.heads * (task.stop - task.start));
    walk_.run(task, [&] {
      walk_.transpose_block(p_.key, p_.key_dim, keys_);
      walk_.load_block(p_.value, p_.value_dim, values_);
      walk_.pickers.for_batches(walk_.block, kGathered,
                                [&](const Entry* rows, int64_t count) { absorb(rows, count); });
    });
    const Real gain = Dropout(p_.dropout).gain;
    chunks_.for_rows(task, [&](int64_t row, int64_t, int64_t flat) {
      static_cast<Real*>(p_.log_sum)[flat] = state_.finish(row, gain, state_.weighted[row]);
    });
    store_chunk<Real>(p_.output, p_.value_dim, task, state_.weighted, 1);
  }

 private:
  using Entry = Pickers::Entry;
  static constexpr int kW = kLanes<Real>, kVectors = kBlockKeys / kW;

  void absorb(const Entry* rows, int64_t count) {
    const Matrix<Real> queries(count, p_.key_dim, &gathered_),
        sums(count, p_.value_dim, &gathered_);
    gather(queries_, rows, count, queries);
    const bool far = chunks_.rows > kCachedRows;
    if (far) prefetch_rows(state_.weighted, rows, count), prefetch_rows(state_.sum, rows, count);
    matmul(left(queries), rows_of(keys_), rows_of(weights_), count, p_.key_dim, kBlockKeys,
           Into::kOverwrite, ahead_);
    // A weight of 0 does not cancel a NaN, so rows must then stop at their own position.
    const bool apart = exponentiate(rows, count) && !values_are_finite();
    if (far)
      prefetch_rows(queries_, rows + count, walk_.pickers.remaining(rows + count, kGathered));
    for (int64_t i = 0, step = apart ? 1 : count; i < count; i += step) {
      matmul(left(weights_, i), rows_of(values_), rows_of(sums, i), step,
             apart ? walk_.seen(rows[i].row) : walk_.keys, sums.width, Into::kOverwrite, ahead_);
    }
    scatter_add(sums, rows, count, state_.weighted);
  }

  // Turns the scores in weights_ into softmax weights. Returns whether any was masked.
  bool exponentiate(const Entry* rows, int64_t count) {
    bool masked = false;
    for (int64_t i = 0; i < count; ++i) {
      const int64_t row = rows[i].row, seen = walk_.seen(row);
      Real* scores = weights_[i];
      if (seen < kBlockKeys) {
        masked = true;
        for (int j = 0; j < kBlockKeys; j += kW) {
          store(scores + j, walk_.visible(seen, j) ? load(scores + j) : splat(-kInfinity<Real>));
        }
      }
      Vec<Real> top = splat(-kInfinity<Real>);
      unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED { top = max(load(scores + v * kW), top); });
      state_.expect(row, top);
    }
    for (int64_t i = 0; i < count; ++i) {
      const int64_t row = rows[i].row;
      const Real shift = state_.shift[row];
      Real* scores = weights_[i];
      Vec<Real> sum = load(state_.sum[row]);
      unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED {
        const Vec<Real> weight = exp2(load(scores + v * kW) - shift);
        sum += weight;
        store(scores + v * kW, p_.seed ? walk_.drop(weight, row, v * kW) : weight);
      });
      store(state_.sum[row], sum);
    }
    return masked;
  }

  bool values_are_finite() const {
    Mask<Real> spoilt{};
    for (const Real* at = values_[0]; at < values_[kBlockKeys]; at += kW) {
      spoilt |= load(at) * Real{} != 0;
    }
    return !any_above<Real>(spoilt ? splat<Real>(1) : Vec<Real>{}, 0);
  }

  const AttendBlocksProblem& p_;
  const Chunks& chunks_;
  Walk<Real> walk_;
  Softmax<Real> state_;
  Matrix<Real> queries_, keys_, values_, gathered_, weights_;
  Prefetcher ahead_;
};

template <class Real>
void attend_blocks(const AttendBlocksProblem& p, int threads) {
  const Chunks chunks(p, rows_to_attend(p));
  parallel(threads, chunks.heads * chunks.each, [&](TaskQueue& queue) {
    BlockAttender<Real> attender(p, chunks);
    for (int64_t task; (task = queue.take()) >= 0;) {
      attender.run(chunks.task(task / chunks.each, task % chunks.each));
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
