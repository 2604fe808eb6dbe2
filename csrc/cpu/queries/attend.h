// Sparse softmax for the active rows and the mean or masked cumsum for the lazy ones, in one pass
// over K and V.
#pragma once

#include "cpu/matmul.h"
#include "cpu/online_softmax.h"
#include "cpu/queries/active.h"

namespace probsparse::PROBSPARSE_ISA {

// One thread's scratch and the steps of the forward pass. `states` has an entry for each head of
// the task, `stride` apart.
template <class Real>
class Attender {
 public:
  // `whole` says that each task has all the keys of its heads.
  Attender(const AttendProblem& p, int64_t group, bool whole)
      : p_(p),
        whole_(whole),
        gain_(static_cast<Real>(Dropout(p.dropout).gain)),
        streaming_(
            worth_streaming(p.batch * p.heads * p.query_length * p.value_dim, p.output.dtype)),
        active_(make_many<ActiveRows<Real>>(group, p)),
        scorer_(key_scorer<Real>(p)),
        queries_(make_many<Matrix<Real>>(group, p.slots, scorer_.columns)),
        tile_(p),
        keys_(round_up(std::max(p.key_dim, p.value_dim), kW), kTile),
        // With one block of rows, K and V take turns in one buffer, which keeps it in cache.
        values_(kTile, p.value_dim, p.slots <= kRowBlock ? &keys_ : nullptr),
        weights_(kRowBlock, kTile),
        tile_sum_(1, p.value_dim) {}

  void find_active(const Task& task) {
    for (int64_t i = 0; i < task.heads; ++i) active_[i].find(task.batch, task.head + i);
  }

  // Adds the task's values to sums[i * stride].
  void sum_values(const Task& task, Real* sums, int64_t stride) {
    for (int64_t t = 0; t < tile_count(task); ++t) {
      const Task tile = tile_of(task, t);
      for (int64_t i = 0; i < task.heads; ++i) {
        load_rows(head_rows(p_.value, p_.value_dim, tile, i, p_.key_padding), values_[0]);
        add_rows<Real>(values_, tile.stop - tile.start, nullptr, sums + i * stride);
      }
    }
  }

  // Streams the task's keys past the active rows. Causal lazy rows are written on the way;
  // earlier[i * stride * width] is then the sum of the values before the task, if there are any.
  void absorb(const Task& task, const Task& upcoming, Softmax<Real>* states, int64_t stride,
              const Real* earlier) {
    find_active(task);
    for (int64_t i = 0; i < task.heads; ++i) {
      active_[i].prefetch(p_.query, p_.key_dim, task.batch, task.head + i);
      states[i * stride].reset(active_[i].size());
      if (earlier) {
        std::copy_n(earlier + i * stride * values_.width, values_.width,
                    states[i * stride].value_sum[0]);
      }
    }
    for (int64_t i = 0; i < task.heads; ++i) {
      active_[i].gather(scorer_, p_.query, p_.key_dim, task.batch, task.head + i, queries_[i]);
    }

    int64_t valid_before = p_.causal ? count_valid_keys(p_, task.batch, task.start) : 0;
    for (int64_t t = 0, tiles = tile_count(task); t < tiles; ++t) {
      const Task tile = tile_of(task, t);
      const Task next = t + 1 < tiles ? tile_of(task, t + 1) : tile_of(upcoming, 0);
      ahead_.clear();
      prefetch(ahead_, p_.key, p_.key_dim, next);
      prefetch(ahead_, p_.value, p_.value_dim, next);
      tile_.move_to(tile);
      if (p_.causal) tile_.weigh_lazy_rows(valid_before);
      valid_before += tile_.valid;
      for (int64_t i = 0; i < task.heads; ++i) absorb_tile(tile, i, states[i * stride]);
    }
  }

  // Writes what is left of the output at the task's positions, which now count queries.
  void write(const Task& task, const Softmax<Real>* states, int64_t stride) {
    if (p_.causal) {
      for (int64_t i = 0; i < task.heads; ++i) {
        const int64_t stop = active_[i].count_before(task.stop);
        for (int64_t r = active_[i].count_before(task.start); r < stop; ++r) {
          const Rows row(p_.output, p_.value_dim, task.batch, task.head + i, active_[i][r].position,
                         1);
          store_rows<Real>(row, states[i * stride].weighted[r], 1, streaming_);
        }
      }
      return;
    }
    std::vector<SparseRows<Real>> heads;
    heads.reserve(task.heads);
    for (int64_t i = 0; i < task.heads; ++i) {
      heads.emplace_back(active_[i], states[i * stride].weighted, states[i * stride].value_sum[0],
                         task.start);
    }
    write_rows(p_.output, p_.value_dim, task, p_.query_padding, heads.data(), streaming_);
  }

  // Once all keys are absorbed: turns the sums into the rows of the output.
  void normalise(const Task& task, Softmax<Real>* states, int64_t stride) {
    const Real weight = lazy_weight<Real>(p_, count_valid_keys(p_, task.batch, p_.key_length));
    for (int64_t i = 0; i < task.heads; ++i) {
      Softmax<Real>& state = states[i * stride];
      scale_row(state.value_sum[0], state.value_sum[0], weight, values_.width);
      for (int64_t r = 0; r < active_[i].size(); ++r)
        finish_row(active_[i], state, r, state.weighted[r]);
    }
  }

  void merge(const Task& task, Softmax<Real>* states, int64_t chunks) {
    find_active(task);
    for (int64_t i = 0; i < task.heads; ++i, states += chunks) {
      for (int64_t c = 1; c < chunks; ++c) states[0].merge(states[c], active_[i].size());
    }
    normalise(task, states - task.heads * chunks, chunks);
  }

 private:
  static constexpr int kW = kLanes<Real>;

  void finish_row(const ActiveRows<Real>& active, const Softmax<Real>& state, int64_t r, Real* to) {
    static_cast<Real*>(p_.log_sum)[active[r].slot] = state.finish(r, gain_, to);
  }

  void absorb_tile(const Task& tile, int64_t i, Softmax<Real>& state) {
    const ActiveRows<Real>& active = active_[i];
    const int64_t first = tile_.valid ? active.first_seeing(tile.start) : active.size();
    bool values_loaded = false, finite = true;
    const auto load_values = [&] {
      if (std::exchange(values_loaded, true)) return;
      load_rows(head_rows(p_.value, p_.value_dim, tile, i, p_.key_padding), values_[0]);
      tile_sum_.fill(1, 0);
      add_rows<Real>(values_, tile_.count, nullptr, tile_sum_[0]);
      Vec<Real> poison{};
      for (int64_t d = 0; d < values_.width; d += kW) poison += load(tile_sum_[0] + d) * Real{};
      finite = lane_sum<Real>(poison) == 0;
    };

    if (first < active.size()) scorer_.transpose(head_rows(p_.key, p_.key_dim, tile, i), keys_[0]);
    for (int64_t block = first; block < active.size(); block += kRowBlock) {
      const int64_t rows = std::min<int64_t>(kRowBlock, active.size() - block);
      scorer_.score(left(queries_[i], block), keys_, weights_, rows, tile_.width, ahead_);
      exponentiate(active, block, rows, state);
      load_values();  // as late as possible, so that the keys have the cache to themselves
      // A weight of 0 does not cancel a NaN, so rows must then stop at their own position.
      const int64_t step = finite || !p_.causal ? rows : 1;
      for (int64_t r = 0; r < rows; r += step) {
        matmul(left(weights_, r), rows_of(values_), rows_of(state.weighted, block + r), step,
               tile_.reach(active[block + r + step - 1].position), values_.width, Into::kAdd,
               ahead_);
      }
    }
    load_values();
    if (p_.causal) {
      running_means(state.value_sum[0]);
      if (whole_) {  // the active rows here have seen all their keys
        for (int64_t r = active.count_before(tile.start), stop = active.count_before(tile.stop);
             r < stop; ++r) {
          finish_row(active, state, r, values_[active[r].position - tile.start]);
        }
      }
      store_rows<Real>(head_rows(p_.output, p_.value_dim, tile, i, p_.query_padding), values_[0], 1,
                       streaming_);
    }
    blend_row<Real>(state.value_sum[0], 1, tile_sum_[0], 1, values_.width);
  }

  // Turns the scores in weights_ into softmax weights.
  void exponentiate(const ActiveRows<Real>& active, int64_t block, int64_t rows,
                    Softmax<Real>& state) {
    const int64_t width = tile_.width;
    for (int64_t r = block; r < block + rows; ++r) {
      Real* scores = weights_[r - block];
      if (!tile_.sees_all(active[r].position)) {
        for (int64_t j = 0; j < width; j += kW) {
          store(scores + j,
                tile_.visible(active[r].position, j) ? load(scores + j) : splat(-kInfinity<Real>));
        }
      }
      Vec<Real> top = splat(-kInfinity<Real>);
      for (int64_t j = 0; j < width; j += kW) top = max(load(scores + j), top);
      state.expect(r, top);
    }
    for_column_blocks<Real>(width, [&](auto vectors, int64_t column) PROBSPARSE_UNROLLED {
      for (int64_t r = block; r < block + rows; ++r) {
        Real* scores = weights_[r - block] + column;
        const Real shift = state.shift[r];
        Vec<Real> sum = load(state.sum[r]);
        unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
          const Vec<Real> weight = exp2(load(scores + v * kW) - shift);
          sum += weight;
          store(scores + v * kW,
                p_.seed ? tile_.drop(weight, active[r].dropout_stream, column + v * kW) : weight);
        });
        store(state.sum[r], sum);
      }
    });
  }

  // Replaces each row of values_ by its lazy output. The tile's sum is kept apart from `earlier`,
  // so that rounding does not pile up over a long sequence.
  void running_means(const Real* earlier) {
    for_column_blocks<Real>(values_.width, [&](auto vectors, int64_t column) PROBSPARSE_UNROLLED {
      Vec<Real> carry[vectors], sum[vectors] = {};
      unroll<vectors>([&](auto v)
                          PROBSPARSE_UNROLLED { carry[v] = load(earlier + column + v * kW); });
      for (int64_t j = 0; j < tile_.count; ++j) {
        Real* row = values_[j] + column;
        const Real weight = tile_.lazy_weights[j];
        unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
          sum[v] += load(row + v * kW);
          store(row + v * kW, (carry[v] + sum[v]) * weight);
        });
      }
    });
  }

  const AttendProblem& p_;
  const bool whole_;
  const Real gain_;
  const bool streaming_;
  std::vector<ActiveRows<Real>> active_;
  const Scorer<Real> scorer_;
  std::vector<Matrix<Real>> queries_;
  KeyTile<Real> tile_;
  Matrix<Real> keys_, values_, weights_, tile_sum_;
  Prefetcher ahead_;
};

template <class Real>
void attend(const AttendProblem& p, int threads) {
  const int64_t state_bytes = p.slots * (p.key_dim + p.value_dim + kLanes<Real>)*sizeof(Real);
  const int64_t dim = std::max(p.key_dim, p.value_dim);
  const Plan keys(p, p.key, dim, p.key_length, p.slots, state_bytes, threads);
  const Plan queries(p, p.output, dim, p.query_length, 0, state_bytes, threads);
  std::fill_n(static_cast<Real*>(p.log_sum), p.batch * p.heads * p.slots, Real{});

  if (keys.chunks == 1 && queries.chunks == 1) {
    keys.run([&] {
      return [&, attender = Attender<Real>(p, keys.group, true),
              states = make_many<Softmax<Real>>(keys.group, p.slots, p.value_dim)](
                 Task task, const Task& upcoming) mutable {
        attender.absorb(task, upcoming, states.data(), 1, nullptr);
        if (p.causal) return;
        task.stop = p.query_length;
        attender.normalise(task, states.data(), 1);
        attender.write(task, states.data(), 1);
      };
    });
    return;
  }

  // A long sequence: each chunk of keys has its own softmax, and these are merged.
  const auto each_task = [&](const Plan& plan, auto step) {
    plan.run([&] {
      return
          [&, attender = Attender<Real>(p, plan.group, false)](
              const Task& task, const Task& upcoming) mutable { step(attender, task, upcoming); };
    });
  };
  const int64_t chunks = keys.chunks, parts = p.batch * p.heads * chunks;
  const Matrix<Real> earlier(parts, p.value_dim);
  earlier.fill(parts, 0);
  if (p.causal) {
    each_task(keys, [&](Attender<Real>& attender, const Task& task, const Task&) {
      if (task.chunk + 1 == chunks) return;
      attender.sum_values(task, earlier[keys.part(task, 0) + 1], chunks * earlier.width);
    });
    for (int64_t part = 0; part < parts; ++part) {
      if (part % chunks) blend_row<Real>(earlier[part], 1, earlier[part - 1], 1, earlier.width);
    }
  }
  auto states = make_many<Softmax<Real>>(parts, p.slots, p.value_dim);
  each_task(keys, [&](Attender<Real>& attender, const Task& task, const Task& upcoming) {
    const int64_t part = keys.part(task, 0);
    attender.absorb(task, upcoming, &states[part], chunks, earlier[part]);
  });
  each_task(keys, [&](Attender<Real>& attender, const Task& task, const Task&) {
    if (task.chunk == 0) attender.merge(task, &states[keys.part(task, 0)], chunks);
  });
  each_task(queries, [&](Attender<Real>& attender, const Task& task, const Task&) {
    attender.find_active(task);
    attender.write(task, &states[(task.batch * p.heads + task.head) * chunks], chunks);
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
