// The gradients of attend. Each tile of keys is visited once and gets its dK and dV whole; the
// softmax weights and the dropout are recomputed.
#pragma once

#include "cpu/matmul.h"
#include "cpu/queries/active.h"

namespace probsparse::PROBSPARSE_ISA {

// One thread's scratch and the steps of the backward pass.
template <class Real>
class Differentiator {
 public:
  Differentiator(const AttendBackwardProblem& p, int64_t group)
      : p_(p),
        streaming_(worth_streaming(p.batch * p.heads * p.key_length * p.key_dim, p.key.dtype)),
        key_scorer_(key_scorer<Real>(p)),
        value_scorer_(p.grad_output, p.value, p.value_dim, Dropout(p.dropout).gain),
        heads_(make_many<Head>(group, p, key_scorer_, value_scorer_)),
        tile_(p),
        keys_transposed_(round_up(std::max(p.key_dim, p.value_dim), kW), kTile),
        values_transposed_(round_up(p.value_dim, kW), kTile, lender()),
        keys_(kTile, p.key_dim, lender()),
        grad_keys_(kTile, p.key_dim, lender()),
        grad_values_(kTile, p.value_dim, lender()),
        weights_(kRowBlock, kTile),
        grad_scores_(kRowBlock, kTile),
        outputs_(p.slots, p.value_dim) {}

  void find_active(const Task& task) {
    for (int64_t i = 0; i < task.heads; ++i) heads_[i].active.find(task.batch, task.head + i);
  }

  // Adds to sums[i * stride] what the lazy rows at the task's positions give each value they see.
  void sum_lazy_gradients(const Task& task, Real* sums, int64_t stride) {
    const int64_t lines = kTile * ceil_div(p_.value_dim * item_size(p_.value.dtype), kCacheLine);
    int64_t valid = count_valid_keys(p_, task.batch, p_.causal ? task.start : p_.key_length);
    std::fill_n(tile_.lazy_weights, kTile, lazy_weight<Real>(p_, valid));
    for (int64_t t = 0; t < tile_count(task); ++t) {
      const Task tile = tile_of(task, t);
      ahead_.clear();
      prefetch(ahead_, p_.grad_output, p_.value_dim, tile_of(task, t + 1));
      if (p_.causal) {
        tile_.move_to(tile);
        tile_.weigh_lazy_rows(valid);
        valid += tile_.valid;
      }
      for (int64_t i = 0; i < task.heads; ++i) {
        ahead_.fetch_lines(lines);
        load_lazy_gradients(tile, i);
        add_rows(grad_values_, tile.stop - tile.start, tile_.lazy_weights, sums + i * stride);
      }
    }
  }

  // Writes dK and dV at the task's positions, and gives dQ of the active rows over these keys in
  // grad_queries[i * stride]. lazy[i * stride * width] is the sum from all lazy rows, or, when
  // causal, from those after the task; it is overwritten.
  void differentiate(const Task& task, const Task& upcoming, Real* lazy, Matrix<Real>* grad_queries,
                     int64_t stride) {
    for (int64_t i = 0; i < task.heads; ++i) {
      const ActiveRows<Real>& active = heads_[i].active;
      active.prefetch(p_.query, p_.key_dim, task.batch, task.head + i);
      active.prefetch(p_.output, p_.value_dim, task.batch, task.head + i);
      active.prefetch(p_.grad_output, p_.value_dim, task.batch, task.head + i);
      grad_queries[i * stride].fill(active.size(), 0);
    }
    for (int64_t i = 0; i < task.heads; ++i) gather(heads_[i], task.batch, task.head + i);

    // Backwards, because a causal value's gradient is a sum over the rows after it.
    int64_t valid_before = p_.causal ? count_valid_keys(p_, task.batch, task.stop) : 0;
    for (int64_t t = tile_count(task) - 1; t >= 0; --t) {
      const Task tile = tile_of(task, t);
      const Task next = t > 0 ? tile_of(task, t - 1)
                              : tile_of(upcoming, std::max<int64_t>(tile_count(upcoming) - 1, 0));
      ahead_.clear();
      prefetch(ahead_, p_.key, p_.key_dim, next);
      prefetch(ahead_, p_.value, p_.value_dim, next);
      tile_.move_to(tile);
      if (p_.causal) {
        prefetch(ahead_, p_.grad_output, p_.value_dim, next);
        tile_.weigh_lazy_rows(valid_before -= tile_.valid);
      }
      for (int64_t i = 0; i < task.heads; ++i) {
        differentiate_tile(tile, i, lazy + i * stride * grad_values_.width,
                           grad_queries[i * stride]);
      }
    }
  }

  // Writes dQ at the task's positions, adding up `chunks` parts for each active row.
  void write_grad_query(const Task& task, const Matrix<Real>* parts, int64_t chunks) {
    for (int64_t i = 0; i < task.heads; ++i) {
      const ActiveRows<Real>& active = heads_[i].active;
      const int64_t stop = active.count_before(task.stop);
      for (int64_t r = active.count_before(task.start); r < stop; ++r) {
        Real* row = parts[i * chunks][r];
        for (int64_t c = 1; c < chunks; ++c)
          blend_row<Real>(row, 1, parts[i * chunks + c][r], 1, keys_.width);
        scale_row(row, row, static_cast<Real>(p_.scale), keys_.width);
      }
    }
    std::vector<SparseRows<Real>> heads;
    heads.reserve(task.heads);
    for (int64_t i = 0; i < task.heads; ++i)
      heads.emplace_back(heads_[i].active, parts[i * chunks], kZeros<Real>, task.start);
    write_rows(p_.grad_query, p_.key_dim, task, {}, heads.data(),
               worth_streaming(p_.batch * p_.heads * p_.query_length * p_.key_dim, p_.query.dtype));
  }

 private:
  static constexpr int kW = kLanes<Real>;

  struct Head {
    Head(const AttendProblem& p, const Scorer<Real>& keys, const Scorer<Real>& values)
        : active(p),
          queries(p.slots, p.key_dim),
          grad_outputs(p.slots, p.value_dim),
          scored_queries(p.slots, keys.columns, keys.paired() ? nullptr : &queries),
          scored_grad_outputs(p.slots, values.columns, values.paired() ? nullptr : &grad_outputs),
          mean_grad_weight(p.slots) {}

    ActiveRows<Real> active;
    Matrix<Real> queries;                              // scaled, so that scores are exponents of 2
    Matrix<Real> grad_outputs;                         // times the dropout's gain
    Matrix<Real> scored_queries, scored_grad_outputs;  // the same, as the scorers take them
    std::vector<Real> mean_grad_weight;                // dO . O, the softmax's correction term
  };

  // With one block of rows, the five tiles take turns in one buffer, which keeps it in cache.
  const Matrix<Real>* lender() const { return p_.slots <= kRowBlock ? &keys_transposed_ : nullptr; }

  void gather(Head& head, int64_t batch, int64_t index) {
    const Real gain = static_cast<Real>(Dropout(p_.dropout).gain);
    head.active.gather(p_.query, p_.key_dim, batch, index, head.queries,
                       static_cast<Real>(p_.scale * kLog2E));
    if (key_scorer_.paired()) {
      head.active.gather(key_scorer_, p_.query, p_.key_dim, batch, index, head.scored_queries);
    }
    if (value_scorer_.paired()) {
      head.active.gather(value_scorer_, p_.grad_output, p_.value_dim, batch, index,
                         head.scored_grad_outputs);
    }
    head.active.gather(p_.grad_output, p_.value_dim, batch, index, head.grad_outputs);
    head.active.gather(p_.output, p_.value_dim, batch, index, outputs_);
    for (int64_t r = 0; r < head.active.size(); ++r) {
      Vec<Real> products{};
      for (int64_t d = 0; d < grad_values_.width; d += kW) {
        const Vec<Real> gradient = load(head.grad_outputs[r] + d);
        products += gradient * load(outputs_[r] + d);
        store(head.grad_outputs[r] + d, gradient * gain);
      }
      head.mean_grad_weight[r] = lane_sum<Real>(products);
    }
  }

  // Puts dO in grad_values_, with zeros for the active and padded rows.
  void load_lazy_gradients(const Task& tile, int64_t i) {
    const ActiveRows<Real>& active = heads_[i].active;
    load_rows(head_rows(p_.grad_output, p_.value_dim, tile, i, p_.query_padding), grad_values_[0]);
    for (int64_t r = active.count_before(tile.start);
         r < active.size() && active[r].position < tile.stop; ++r) {
      std::fill_n(grad_values_[active[r].position - tile.start], grad_values_.width, Real{});
    }
  }

  // Puts the lazy rows' share of dV in grad_values_.
  void start_grad_values(const Task& tile, int64_t i, Real* lazy) {
    if (p_.causal) load_lazy_gradients(tile, i);
    for_column_blocks<Real>(grad_values_.width, [&](auto vectors,
                                                    int64_t column) PROBSPARSE_UNROLLED {
      Vec<Real> carry[vectors], sum[vectors] = {};
      unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED { carry[v] = load(lazy + column + v * kW); });
      for (int64_t j = tile_.count - 1; j >= 0; --j) {
        Real* row = grad_values_[j] + column;
        unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
          if (p_.causal) sum[v] += load(row + v * kW) * tile_.lazy_weights[j];
          store(row + v * kW, carry[v] + sum[v]);
        });
      }
      unroll<vectors>(
          [&](auto v) PROBSPARSE_UNROLLED { store(lazy + column + v * kW, carry[v] + sum[v]); });
    });
  }

  void differentiate_tile(const Task& tile, int64_t i, Real* lazy, const Matrix<Real>& grad_query) {
    const Head& head = heads_[i];
    const ActiveRows<Real>& active = head.active;
    const int64_t first = tile_.valid ? active.first_seeing(tile.start) : active.size();
    const Rows keys = head_rows(p_.key, p_.key_dim, tile, i, p_.key_padding);
    const Rows grad_key = head_rows(p_.grad_key, p_.key_dim, tile, i, p_.key_padding);
    const Rows grad_value = head_rows(p_.grad_value, p_.value_dim, tile, i, p_.key_padding);

    if (first == active.size()) {
      start_grad_values(tile, i, lazy);
      store_rows<Real>(grad_value, grad_values_[0], 1, streaming_);
      grad_keys_.fill(tile_.count, 0);
      store_rows<Real>(grad_key, grad_keys_[0], 1, streaming_);
    }
    for (int64_t block = first; block < active.size(); block += kRowBlock) {
      const int64_t rows = std::min<int64_t>(kRowBlock, active.size() - block);
      const bool fresh = block == first, last = block + rows == active.size();
      if (fresh)
        value_scorer_.transpose(head_rows(p_.value, p_.value_dim, tile, i), values_transposed_[0]);
      value_scorer_.score(left(head.scored_grad_outputs, block), values_transposed_, grad_scores_,
                          rows, tile_.width, ahead_);
      if (fresh) key_scorer_.transpose(keys, keys_transposed_[0]);
      key_scorer_.score(left(head.scored_queries, block), keys_transposed_, weights_, rows,
                        tile_.width, ahead_);
      differentiate_softmax(head, block, rows);
      if (fresh) start_grad_values(tile, i, lazy);
      add_product(weights_, rows_of(head.grad_outputs, block), rows, grad_values_, Into::kAdd,
                  last ? &grad_value : nullptr, 1);
      if (fresh) load_rows(keys, keys_[0]);
      matmul(left(grad_scores_), rows_of(keys_), rows_of(grad_query, block), rows, tile_.count,
             keys_.width, Into::kAdd, ahead_);
      // The queries carry the scale and a factor of log2(e).
      add_product(grad_scores_, rows_of(head.queries, block), rows, grad_keys_,
                  fresh ? Into::kOverwrite : Into::kAdd, last ? &grad_key : nullptr,
                  static_cast<Real>(kLn2));
    }
  }

  // sums = or += a^T b. With a `result`, the sums are also stored there, times `factor`: a few rows
  // at a time, so that the stores drain while the next rows are computed.
  void add_product(const Matrix<Real>& a, Strided<Real> b, int64_t depth, const Matrix<Real>& sums,
                   Into into, const Rows* result, Real factor) {
    for (int64_t j = 0; j < tile_.count; j += kBlockRows) {
      const int64_t count = std::min<int64_t>(kBlockRows, tile_.count - j);
      matmul<Real>({a[0] + j, 1, a.width}, b, rows_of(sums, j), count, depth, sums.width, into,
                   ahead_);
      if (result) store_rows(result->part(j, count), sums[j], factor, streaming_);
    }
  }

  // From scores in weights_ and dO V^T in grad_scores_, to the kept weights and the scores'
  // gradient.
  void differentiate_softmax(const Head& head, int64_t block, int64_t rows) {
    for_column_blocks<Real>(tile_.width, [&](auto vectors, int64_t column) PROBSPARSE_UNROLLED {
      for (int64_t r = 0; r < rows; ++r) {
        const auto row = head.active[block + r];
        const Real log_sum = static_cast<const Real*>(p_.log_sum)[row.slot];
        const Real mean = head.mean_grad_weight[block + r];
        const bool masked = !tile_.sees_all(row.position);
        Real* weights = weights_[r];
        Real* grad_scores = grad_scores_[r];
        unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
          const int64_t j = column + v * kW;
          const Vec<Real> weight = exp2(load(weights + j) - log_sum);
          Vec<Real> kept = p_.seed ? tile_.drop(weight, row.dropout_stream, j) : weight;
          Vec<Real> gradient = p_.seed ? kept * load(grad_scores + j) - weight * mean
                                       : weight * (load(grad_scores + j) - mean);
          if (masked) {
            const Mask<Real> visible = tile_.visible(row.position, j);
            kept = visible ? kept : Vec<Real>{};
            gradient = visible ? gradient : Vec<Real>{};
          }
          store(weights + j, kept);
          store(grad_scores + j, gradient);
        });
      }
    });
  }

  const AttendBackwardProblem& p_;
  const bool streaming_;
  const Scorer<Real> key_scorer_, value_scorer_;
  std::vector<Head> heads_;
  KeyTile<Real> tile_;
  Matrix<Real> keys_transposed_, values_transposed_, keys_, grad_keys_, grad_values_;
  Matrix<Real> weights_, grad_scores_, outputs_;
  Prefetcher ahead_;
};

template <class Real>
void attend_backward(const AttendBackwardProblem& p, int threads) {
  const int64_t state_bytes = p.slots * (2 * p.key_dim + p.value_dim) * sizeof(Real);
  const int64_t dim = std::max(p.key_dim, p.value_dim);
  const Plan keys(p, p.key, dim, p.key_length, p.slots, state_bytes, threads);
  const Plan queries(p, p.grad_query, dim, p.query_length, p.slots, state_bytes, threads);

  if (keys.chunks == 1 && queries.chunks == 1) {
    keys.run([&] {
      return [&, worker = Differentiator<Real>(p, keys.group),
              lazy = Matrix<Real>(keys.group, p.value_dim),
              grad_queries = make_many<Matrix<Real>>(keys.group, p.slots, p.key_dim)](
                 const Task& task, const Task& upcoming) mutable {
        Task all_queries = task;
        all_queries.stop = p.query_length;
        worker.find_active(task);
        lazy.fill(task.heads, 0);
        if (!p.causal) worker.sum_lazy_gradients(all_queries, lazy[0], lazy.width);
        worker.differentiate(task, upcoming, lazy[0], grad_queries.data(), 1);
        worker.write_grad_query(all_queries, grad_queries.data(), 1);
      };
    });
    return;
  }

  // A long sequence: the lazy rows' sums and dQ are collected chunk by chunk.
  const auto each_task = [&](const Plan& plan, auto step) {
    plan.run([&] {
      return [&, worker = Differentiator<Real>(p, plan.group)](const Task& task,
                                                               const Task& upcoming) mutable {
        worker.find_active(task);
        step(worker, task, upcoming);
      };
    });
  };
  const int64_t heads = p.batch * p.heads;
  const Matrix<Real> sums(heads * queries.chunks, p.value_dim);
  const Matrix<Real> lazy(heads * keys.chunks, p.value_dim);
  sums.fill(heads * queries.chunks, 0);
  lazy.fill(heads * keys.chunks, 0);
  each_task(queries, [&](Differentiator<Real>& worker, const Task& task, const Task&) {
    if (p.causal && task.chunk == 0) return;
    worker.sum_lazy_gradients(task, sums[queries.part(task, 0)], queries.chunks * sums.width);
  });
  for (int64_t head = 0; head < heads; ++head) {
    const auto sum_from = [&](int64_t chunk) { return sums[head * queries.chunks + chunk]; };
    for (int64_t c = queries.chunks - 1; c > 0; --c) {
      blend_row<Real>(sum_from(c - 1), 1, sum_from(c), 1, sums.width);
    }
    for (int64_t c = 0; c < keys.chunks - p.causal; ++c) {
      std::copy_n(sum_from(p.causal ? c + 1 : 0), sums.width, lazy[head * keys.chunks + c]);
    }
  }
  auto grad_queries = make_many<Matrix<Real>>(heads * keys.chunks, p.slots, p.key_dim);
  each_task(keys, [&](Differentiator<Real>& worker, const Task& task, const Task& upcoming) {
    const int64_t part = keys.part(task, 0);
    worker.differentiate(task, upcoming, lazy[part], &grad_queries[part], keys.chunks);
  });
  each_task(queries, [&](Differentiator<Real>& worker, const Task& task, const Task&) {
    const int64_t part = (task.batch * p.heads + task.head) * keys.chunks;
    worker.write_grad_query(task, &grad_queries[part], keys.chunks);
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
