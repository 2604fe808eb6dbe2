// Sampled-key scoring and the sparsity measure.
#pragma once

#include <numeric>
#include <vector>

#include "cpu/plan.h"
#include "cpu/queries/scores.h"

namespace probsparse::PROBSPARSE_ISA {

// Only the standard variant hides later keys from the measure.
inline bool hides_later_keys(const MeasureProblem& p) { return p.causal && !p.informer; }

template <class Real>
Real* measures_of(const MeasureProblem& p, int64_t batch, int64_t head) {
  return static_cast<Real*>(p.measure) + (batch * p.heads + head) * p.query_length;
}

// V is Real or a vector of them. A NaN score reaches the result through `sum`.
template <class Real, class V>
PROBSPARSE_INLINE V max_minus_mean(const MeasureProblem& p, V top, V sum, V seen) {
  const V mean = p.informer ? sum / static_cast<Real>(p.key_length) : sum / seen;
  return seen > 0 ? top - mean : V{};
}

// One sample for all queries: a matrix product with the queries across the lanes, so that the
// maximum and the sum need no horizontal step.
template <class Real>
class SharedSampleScorer {
 public:
  SharedSampleScorer(const MeasureProblem& p, int64_t group)
      : p_(p),
        scorer_(p.key, p.query, p.key_dim, p.scale),
        keys_(group * p.samples, scorer_.columns),
        queries_(keys_.width, kTile),
        scores_(p.samples, kTile),
        result_(1, kTile) {}

  void operator()(const Task& task, const Task& upcoming) {
    gather_keys(task);
    for (int64_t t = 0, tiles = tile_count(task); t < tiles; ++t) {
      ahead_.clear();
      prefetch(ahead_, p_.query, p_.key_dim,
               t + 1 < tiles ? tile_of(task, t + 1) : tile_of(upcoming, 0));
      for (int64_t i = 0; i < task.heads; ++i) score(tile_of(task, t), i);
    }
  }

 private:
  void gather_keys(const Task& task) {
    const int64_t* sample = p_.sample_index + task.batch * p_.sample_batch_stride;
    positions_.clear();
    for (int64_t s = 0; s < p_.samples; ++s) {
      const int64_t position = sample[s];
      if (!p_.key_padding.at(task.batch, position)) positions_.push_back(position);
    }
    std::sort(positions_.begin(), positions_.end());
    const int64_t count = positions_.size();
    const auto rows = [&](int64_t i, int64_t dim) {
      return Rows(p_.key, dim, task.batch, task.head + i, 0, count);
    };
    if (p_.key.head_stride == p_.key_dim)
      prefetch_rows(rows(0, p_.key.span(task.head, task.heads) * p_.key_dim), positions_.data());
    for (int64_t i = 0; i < task.heads; ++i) {
      scorer_.gather(rows(i, p_.key_dim), positions_.data(), keys_[i * p_.samples]);
    }
  }

  int64_t samples_before(int64_t position) const {
    if (!hides_later_keys(p_)) return positions_.size();
    return std::lower_bound(positions_.begin(), positions_.end(), position) - positions_.begin();
  }

  void score(const Task& tile, int64_t i) {
    constexpr int kW = kLanes<Real>;
    const int64_t count = tile.stop - tile.start, width = round_up(count, kW);
    const int64_t seen_by_all = samples_before(tile.start + 1);
    const int64_t seen_by_any = samples_before(tile.stop);
    scorer_.transpose(head_rows(p_.query, p_.key_dim, tile, i), queries_[0]);
    scorer_.score(left(keys_, i * p_.samples), queries_, scores_, seen_by_any, width, ahead_);

    for_column_blocks<Real>(width, [&](auto vectors, int64_t column) PROBSPARSE_UNROLLED {
      Vec<Real> top[vectors], sum[vectors] = {};
      unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED { top[v] = splat(-kInfinity<Real>); });
      for (int64_t s = 0; s < seen_by_all; ++s) {
        unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
          const Vec<Real> score = load(scores_[s] + column + v * kW);
          top[v] = max(score, top[v]);
          sum[v] += score;
        });
      }
      unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
        const int64_t first = column + v * kW;
        Vec<Real> seen = splat(static_cast<Real>(seen_by_all));
        for (int64_t s = seen_by_all; s < seen_by_any; ++s) {
          const Vec<Real> score = load(scores_[s] + first);
          const auto visible =
              lane_numbers<Real>() >= static_cast<Real>(positions_[s] - tile.start - first);
          top[v] = visible ? max(score, top[v]) : top[v];
          sum[v] = visible ? sum[v] + score : sum[v];
          seen = visible ? seen + 1 : seen;
        }
        store(result_[0] + first, max_minus_mean<Real>(p_, top[v], sum[v], seen));
      });
    });

    Real* measure = measures_of<Real>(p_, tile.batch, tile.head + i) + tile.start;
    std::copy_n(result_[0], count, measure);
    if (const uint8_t* padding = p_.query_padding.from(tile.batch, tile.start)) {
      for (int64_t q = 0; q < count; ++q) measure[q] = padding[q] ? -kInfinity<Real> : measure[q];
    }
  }

  const MeasureProblem& p_;
  const Scorer<Real> scorer_;
  Matrix<Real> keys_, queries_, scores_, result_;
  std::vector<int64_t> positions_;
  Prefetcher ahead_;
};

// A sample for each query: dot products, a vector's worth of keys at a time.
template <class Real>
class OwnSampleScorer {
 public:
  explicit OwnSampleScorer(const MeasureProblem& p)
      : p_(p),
        // Keys that are scored many times are first copied side by side, where the cache holds
        // them.
        copies_keys_(p.query_length * p.samples >= 2 * p.key_length &&
                     p.key_length * p.key_dim * sizeof(Real) <= kLargestCopy),
        keys_(copies_keys_ ? p.key_length : p.samples, p.key_dim),
        queries_(kW, p.key_dim),
        visible_(p.samples),
        in_order_(p.samples) {
    std::iota(in_order_.begin(), in_order_.end(), 0);
  }

  void operator()(const Task& task, const Task&) {
    for (int64_t head = task.head; head < task.head + task.heads; ++head) {
      for (int64_t first = 0; copies_keys_ && first < p_.key_length; first += kW) {
        fetch(run(p_.key, task.batch, head, first + kW, p_.key_length));
        load_rows(run(p_.key, task.batch, head, first, p_.key_length), keys_[first]);
      }
      Real* measure = measures_of<Real>(p_, task.batch, head);
      for (int64_t first = task.start; first < task.stop; first += kW) {
        const Rows rows = run(p_.query, task.batch, head, first, task.stop);
        load_rows(rows, queries_[0], static_cast<Real>(p_.scale));
        for (int64_t q = first; q < first + rows.count; ++q) {
          fetch(run(p_.query, task.batch, head, q + kW, std::min(q + kW + 1, task.stop)));
          measure[q] = p_.query_padding.at(task.batch, q)
                           ? -kInfinity<Real>
                           : score(task.batch, head, q, queries_[q - first]);
        }
      }
    }
  }

 private:
  static constexpr int kW = kLanes<Real>;
  static constexpr size_t kLargestCopy = 4 << 20;

  // One head's rows fall into few of the cache's sets, so they are fetched only a short run ahead.
  Rows run(const Tensor& tensor, int64_t batch, int64_t head, int64_t first, int64_t stop) const {
    return Rows(tensor, p_.key_dim, batch, head, std::min(first, stop - 1),
                std::clamp<int64_t>(stop - first, 0, kW));
  }
  static void fetch(const Rows& rows) { prefetch_rows(rows, nullptr); }

  Real score(int64_t batch, int64_t head, int64_t position, const Real* query) {
    const int64_t* sample =
        p_.sample_index + batch * p_.sample_batch_stride + position * p_.sample_query_stride;
    int64_t seen = p_.samples;
    if (p_.key_padding.data || hides_later_keys(p_)) {
      const int64_t last = hides_later_keys(p_) ? position : p_.key_length;
      seen = 0;
      for (int64_t s = 0; s < p_.samples; ++s) {
        visible_[seen] = sample[s];
        seen += (sample[s] <= last) & !p_.key_padding.at(batch, sample[s]);
      }
      sample = visible_.data();
    } else {  // the samples stream past once for each head, and must not evict the keys
      const auto later =
          reinterpret_cast<uintptr_t>(sample) + 2 * p_.sample_query_stride * sizeof *sample;
      for (size_t at = 0; at < seen * sizeof *sample; at += kCacheLine) {
        __builtin_prefetch(reinterpret_cast<const void*>(later + at), 0, 0);
      }
    }
    if (!copies_keys_) {
      const Rows rows(p_.key, p_.key_dim, batch, head, 0, seen);
      prefetch_rows(rows, sample);
      load_rows<Real>(rows, keys_[0], 1, std::exchange(sample, in_order_.data()));
    }
    Vec<Real> top = splat(-kInfinity<Real>), sum{};
    int64_t first = 0;
    for (; first + kW / 2 < seen; first += kW) {
      const int count = static_cast<int>(std::min<int64_t>(kW, seen - first));
      take<kW>(query, sample + first, count, top, sum);
    }
    if (first < seen) take<kW / 2>(query, sample + first, static_cast<int>(seen - first), top, sum);
    return max_minus_mean<Real>(p_, lane_max<Real>(top), lane_sum<Real>(sum),
                                static_cast<Real>(seen));
  }

  // Scores keys_[rows[s]] for s below `count`, which is at most kMost.
  template <int kMost>
  PROBSPARSE_INLINE void take(const Real* query, const int64_t* rows, int count, Vec<Real>& top,
                              Vec<Real>& sum) const {
    Vec<Real> products[kMost];
    unroll<kMost>([&](auto s) PROBSPARSE_UNROLLED { products[s] = Vec<Real>{}; });
    const int64_t width = keys_.width;
    for_column_blocks<Real>(width, [&](auto vectors, int64_t column) PROBSPARSE_UNROLLED {
      const Real* keys = keys_[0] + column;
      Vec<Real> part[vectors];
      unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED { part[v] = load(query + column + v * kW); });
      unroll<kMost>([&](auto s) PROBSPARSE_UNROLLED {
        if (s >= count) return;
        const Real* key = keys + rows[s] * width;
        unroll<vectors>([&](auto v)
                            PROBSPARSE_UNROLLED { products[s] += part[v] * load(key + v * kW); });
      });
    });
    Vec<Real> scores = sum_each<Real, kMost>(products);
    if constexpr (kMost < kW) {  // adds the upper half to the lower, and leaves zeros in its place
      Vec<Real> upper{};
      exchange<kMost>(scores, upper);
      scores += upper;
    }
    top = lane_numbers<Real>() < static_cast<Real>(count) ? max(scores, top) : top;
    sum += scores;
  }

  const MeasureProblem& p_;
  const bool copies_keys_;
  Matrix<Real> keys_, queries_;
  std::vector<int64_t> visible_, in_order_;
};

template <class Real>
void measure(const MeasureProblem& p, int threads) {
  const int64_t state_bytes = p.samples * p.key_dim * sizeof(Real);
  const Plan plan(p, p.query, p.key_dim, p.query_length, 0, state_bytes, threads);
  if (p.sample_query_stride == 0) {
    plan.run([&] { return SharedSampleScorer<Real>(p, plan.group); });
  } else {
    plan.run([&] { return OwnSampleScorer<Real>(p); });
  }
}

}  // namespace probsparse::PROBSPARSE_ISA
