// Each query's softmax over the keys of its blocks.
#pragma once

#include <atomic>
#include <optional>

#include "cpu/blocks/attend_all.h"
#include "cpu/blocks/walk.h"
#include "cpu/online_softmax.h"

namespace probsparse::PROBSPARSE_ISA {

// In pairs the weights are rounded to bfloat16, as in torch's own attention.
template <class Real, Product kProduct>
class BlockAttender {
 public:
  BlockAttender(const AttendBlocksProblem& p, const Chunks& chunks)
      : state(chunks.rows, p.value_dim),
        p_(p),
        chunks_(chunks),
        scores_(p),
        walk_(p, chunks),
        queries_(chunks.rows, Operands::terms(p.key_dim)),
        keys_(queries_.width, kBlockKeys),
        values_(kTerms, p.value_dim),
        weights_(kRows, kBlockKeys) {}

  // Meets the keys of every `pieces`th block, from the block `piece` on.
  void walk(const Task& task, int64_t piece = 0, int64_t pieces = 1) {
    walk_.load_rows_of(task, p_.query, p_.key_dim, scores_.query_factor, queries_);
    state.reset(task.heads * (task.stop - task.start));
    walk_.run(task, piece, pieces, [&] {
      walk_.transpose_block(p_.key, p_.key_dim, keys_);
      walk_.load_block(p_.value, p_.value_dim, values_);
      finite_.reset();
      walk_.pickers.for_batches(
          walk_.block, kRows, [&](const Entry* entries, int64_t count) { absorb(entries, count); });
    });
  }

  void finish(const Task& task) {
    const Real gain = Dropout(p_.dropout).gain;
    chunks_.for_rows(task, [&](int64_t row, int64_t, int64_t flat) {
      static_cast<Real*>(p_.log_sum)[flat] = state.finish(row, gain, state.weighted[row]);
    });
    store_chunk<Real>(p_.output, p_.value_dim, task, state.weighted, 1);
  }

  Softmax<Real> state;

 private:
  using Entry = Pickers::Entry;
  using Operands = PROBSPARSE_ISA::Operands<Real, kProduct>;
  static constexpr int kW = kLanes<Real>, kVectors = kBlockKeys / kW;
  static constexpr int kTerms = Operands::terms(kBlockKeys);
  // Each step takes this many rows, which hides the wait for the step before.
  static constexpr int kRows = 8 * kBlockRows;

  void absorb(const Entry* entries, int64_t count) {
    multiply_picked<Real, kProduct, Into::kOverwrite>(
        Picked{queries_, entries}, keys_, InOrder{weights_}, count, Operands::terms(p_.key_dim));
    if (scores_.cap) cap_scores(count);
    const bool masked =
        p_.seed ? exponentiate<true>(entries, count) : exponentiate<false>(entries, count);
    if (masked && !finite_) finite_ = Operands::are_finite(values_, kTerms);
    if (masked && !*finite_) return add_apart(entries, count);
    add_values(InOrder{weights_}, entries, count);
  }

  void add_values(InOrder<Real> weights, const Entry* entries, int64_t count) {
    multiply_picked<Real, kProduct, Into::kAdd>(weights, values_, Picked{state.weighted, entries},
                                                count, kTerms);
  }

  __attribute__((noinline)) void cap_scores(int64_t rows) {
    const Real cap = scores_.cap, inverse = 1 / cap;
    for (Real* at = weights_[0]; at < weights_[rows]; at += kW) {
      store(at, cap * tanh(load(at) * inverse));
    }
  }

  // A weight of 0 does not cancel a NaN, so each row gets only the values that it sees.
  __attribute__((noinline)) void add_apart(const Entry* entries, int64_t count) {
    InOrder weights{weights_};
    for (int64_t i = 0; i < count; ++i, weights.data += kBlockKeys) {
      walk_.load_block(p_.value, p_.value_dim, values_, walk_.seen(entries[i].row));
      add_values(weights, entries + i, 1);
    }
    walk_.load_block(p_.value, p_.value_dim, values_);
  }

  // Turns the scores into softmax weights. Returns whether any was masked.
  template <bool kDropout>
  __attribute__((noinline)) bool exponentiate(const Entry* entries, int64_t count) {
    const Scores<Real, kProduct> in = scores_;
    const bool all_seen = walk_.is_seen_whole();
    Real *const shifts = state.shift.data(), *const sums = state.sum[0], *to = weights_[0];
    bool masked = false;
    for (const Entry* end = entries + count; entries < end; ++entries, to += kBlockKeys) {
      const int64_t row = entries->row;
      Vec<Real> scores[kVectors];
      unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED {
        scores[v] = in.in_bits(load(to + v * kW)) + Real(entries->boost);
      });
      if (__builtin_expect(!all_seen && walk_.seen(row).is_partial(), 0)) {
        masked = true;
        unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED {
          scores[v] = walk_.visible(walk_.seen(row), v * kW) ? scores[v] : splat(-kInfinity<Real>);
        });
      }
      Vec<Real> top = scores[0];
      unroll<kVectors - 1>([&](auto v) PROBSPARSE_UNROLLED { top = max(scores[v + 1], top); });
      if (__builtin_expect(any_above(top, shifts[row] + Softmax<Real>::kSlack), 0)) {
        state.raise_shift(row, lane_max<Real>(top));
      }
      const Real shift = shifts[row];
      Vec<Real> sum = load(sums + row * kW);
      unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED {
        sum += scores[v] = Operands::power_of_two(scores[v] - shift);
        if constexpr (kDropout) scores[v] = walk_.drop(scores[v], row, v * kW);
      });
      store(sums + row * kW, sum);
      unroll<kVectors / 2>([&](auto v) PROBSPARSE_UNROLLED {
        Operands::store_two(to + 2 * v * kW, scores[2 * v], scores[2 * v + 1]);
      });
    }
    return masked;
  }

  const AttendBlocksProblem& p_;
  const Chunks& chunks_;
  const Scores<Real, kProduct> scores_;
  Walk<Real, kProduct> walk_;
  Matrix<Real> queries_, keys_, values_, weights_;
  std::optional<bool> finite_;  // whether values_ are, once that was asked
};

// Whether every row of the task sees so few blocks that it keeps all. Rows that keep all by chance
// do not count, or a row's rounding would depend on later queries.
inline bool keeps_all(const AttendBlocksProblem& p, const Chunks& chunks, const Task& task) {
  const int64_t most = p.slots * kKeepAll / kMost;
  bool all = true;
  chunks.for_rows(task, [&](int64_t, int64_t query, int64_t flat) {
    const int64_t start = p.start_of(query), reach = p.reach[query], first = start / kBlockKeys;
    const int64_t count = start < reach ? ceil_div(reach, kBlockKeys) - first : 0;
    all = all && count <= most;
    for (int64_t i = 0; all && i < count; ++i) all = p.block_index[flat * p.slots + i] == first + i;
  });
  return all;
}

// A decoding step has too few heads for the threads. They then share a head's blocks, and the last
// to end merges the pieces. The count of pieces is fixed, so that the result is.
template <class Real, Product kProduct>
void attend_in_pieces(const AttendBlocksProblem& p, const Chunks& chunks, int threads) {
  constexpr int64_t kPieces = 4;
  std::vector<Softmax<Real>> pieces;
  for (int64_t i = 0; i < chunks.heads * kPieces; ++i)
    pieces.emplace_back(chunks.rows, p.value_dim);
  std::vector<std::atomic<int64_t>> ended(chunks.heads);
  parallel(threads, pieces.size(), [&](TaskQueue& queue) {
    BlockAttender<Real, kProduct> attender(p, chunks);
    for (int64_t index; (index = queue.take()) >= 0;) {
      const int64_t head = index / kPieces;
      const Task task = chunks.task(head, 0);
      attender.walk(task, index % kPieces, kPieces);
      std::swap(attender.state, pieces[index]);
      if (++ended[head] < kPieces) continue;
      attender.state.reset(chunks.rows);
      for (int64_t i = 0; i < kPieces; ++i)
        attender.state.merge(pieces[head * kPieces + i], chunks.rows);
      attender.finish(task);
    }
  });
}

// The first queries of a causal call keep all, so their chunks go to the exact kernel.
template <class Real, Product kProduct>
void attend_blocks(const AttendBlocksProblem& p, int threads) {
  const Chunks chunks = chunks_of_panels<Real>(p, rows_to_attend(p));
  if (p.query_length == 1) return attend_in_pieces<Real, kProduct>(p, chunks, threads);
  parallel(threads, chunks.heads * chunks.each, [&](TaskQueue& queue) {
    std::optional<BlockAttender<Real, kProduct>> sparse;
    std::optional<ExactAttender<Real, kProduct>> exact;
    for (int64_t index; (index = queue.take()) >= 0;) {  // a head's longest chunk comes first
      const Task task = chunks.task(index / chunks.each, chunks.each - 1 - index % chunks.each);
      if (chunks.length >= kPanel<Real> && keeps_all(p, chunks, task)) {
        if (!exact) exact.emplace(p, chunks);
        exact->run(task);
      } else {
        if (!sparse) sparse.emplace(p, chunks);
        sparse->walk(task);
        sparse->finish(task);
      }
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
