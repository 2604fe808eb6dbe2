// The gradients of attend, in three launches. The first sums the lazy rows' gradients. In the
// second a block owns a chunk of keys: it recomputes their weights and dropout, writes their dK and
// dV, and leaves its share of dQ. The third adds those shares.
#include "cuda/active.cuh"

namespace probsparse::cuda {
namespace {

using Job = SplitJob<AttendBackwardProblem>;

// dO from `first` on, with zeros for the active and padded rows.
template <int kRows, int kWidth>
PROBSPARSE_DEVICE void load_lazy_gradients(Tile<kRows, kWidth>& tile, const Job& job,
                                           const Head& head, int first, int stop) {
  const unsigned valid = unpadded_bits(job.p.query_padding, head.batch, first, stop);
  tile.load_run(head.rows(job.p.grad_output, job.p.value_dim), first,
                valid & ~head.active_bits(first));
}

// A block sums a chunk of queries. Causal rows are weighted here, and the others later.
template <int kWidth>
__global__ void __launch_bounds__(kThreads, 4) sum_lazy_kernel(const __grid_constant__ Job job) {
  auto& s = shared<LazyShared<kWidth>>();
  const AttendBackwardProblem& p = job.p;
  const Head head(p, job.queries.chunks);
  if (p.causal && head.part == 0) return;  // a causal chunk needs only the chunks after it
  const int start = head.part * job.queries.length;
  const int stop = start + min(job.queries.length, static_cast<int>(p.query_length) - start);
  int count = p.causal ? count_unpadded(p.key_padding, head.batch, start, s.scratch) : 0;
  for_own_columns<kWidth>([&](int column) { s.sum[column] = 0; });
  for (int first = start; first < stop; first += kRun) {
    const unsigned valid = p.causal ? unpadded_bits(p.key_padding, head.batch, first, stop) : 0;
    load_lazy_gradients(s.rows, job, head, first, stop);
    __syncthreads();
    for_own_columns<kWidth>([&](int column) {
      float total = 0;
#pragma unroll 8
      for (int j = 0; j < kRun; ++j) {
        const float weight = p.causal ? head.lazy_weight(count + count_through(valid, j)) : 1;
        total += s.rows.at[j][column] * weight;
      }
      s.sum[column] += total;
    });
    count += __popc(valid);
    __syncthreads();
  }
  for_own_columns<kWidth>(
      [&](int c) { job.column_sums[int64_t{blockIdx.x} * kWidth + c] = s.sum[c]; });
}

template <int kWidth>
struct BackwardShared {
  static constexpr int kRows = kWidth <= 64 ? 48 : kWidth == 128 ? 32 : 16;
  static constexpr int kKeys = kWidth < 256 ? 32 : 16;
  Tile<kRows, kWidth> queries, grad_outputs;
  Tile<kKeys, kWidth> run;  // V, then K, then the lazy rows' dO
  Tile<kRows, kKeys> weights, grad_scores;
  alignas(16) float lazy_sum[kWidth];
  int scratch[kThreads / 32];
};

// A block of active rows: Q and dO in shared memory, and this thread's rows in registers.
template <int kWidth>
struct ActiveBlock {
  using Shared = BackwardShared<kWidth>;
  using Block = Scores<Shared::kRows, Shared::kKeys>;

  int position[Block::kM];
  uint32_t stream[Block::kM];
  float log_sum[Block::kM], correction[Block::kM];  // dO . O, the softmax's correction term

  PROBSPARSE_DEVICE void gather(Shared& s, const Job& job, const Head& head, int first_slot) {
    const AttendBackwardProblem& p = job.p;
    const auto at = [&](int row) { return head.position(first_slot + row); };
    s.queries.load(head.rows(p.query, p.key_dim), at);
    s.grad_outputs.load(head.rows(p.grad_output, p.value_dim), at);
    __syncthreads();
    const Rows output = head.rows(p.output, p.value_dim);
#pragma unroll
    for (int i = 0; i < Block::kM; ++i) {
      const int row = Block::row(i);
      position[i] = at(row), stream[i] = head.dropout_stream(position[i]);
      const float* log_sums = static_cast<const float*>(p.log_sum) + head.flat * p.slots;
      log_sum[i] = position[i] < 0 ? 0 : log_sums[first_slot + row];
      float total = 0;
      with_format(output.dtype, [&](auto format) {
#pragma unroll 1
        for (int column = 4 * member(); column < output.dim; column += 4 * kTeamSize) {
          const float4 v = output.load<decltype(format)>(position[i], column);
          total = plus_dot(total, v, s.grad_outputs.four(row, column));
        }
      });
      correction[i] = reduce<kTeamSize>(total, Sum{});
    }
  }

  // Leaves the keys in s.run, the weights after dropout, and the scores' gradient.
  PROBSPARSE_DEVICE void differentiate_softmax(Shared& s, const Job& job, const Head& head,
                                               int first, unsigned valid) const {
    const AttendBackwardProblem& p = job.p;
    s.run.load_run(head.rows(p.value, p.value_dim), first, valid);
    __syncthreads();
    const Block grad_weights(s.grad_outputs, s.run, static_cast<int>(p.value_dim));
    __syncthreads();
    s.run.load_run(head.rows(p.key, p.key_dim), first, valid);
    __syncthreads();
    const Block scores(s.queries, s.run, static_cast<int>(p.key_dim));
#pragma unroll
    for (int i = 0; i < Block::kM; ++i) {
#pragma unroll
      for (int j = 0; j < Block::kN; ++j) {
        const int row = Block::row(i), column = Block::column(j);
        const bool visible = valid >> column & 1 && head.sees(position[i], first + column);
        const uint32_t key = first + column;
        const bool dropped = p.seed && Dropout::draw(stream[i], key) < job.dropout.threshold;
        const float weight = exp2f(__fmul_rn(scores.at[i][j], job.exponent_scale) - log_sum[i]);
        const float gain = dropped ? 0 : job.gain;
        s.weights.at[row][column] = visible ? weight * gain : 0;
        s.grad_scores.at[row][column] =
            visible ? weight * (grad_weights.at[i][j] * gain - correction[i]) : 0;
      }
    }
    __syncthreads();
  }
};

// With one block of active rows, they and their dQ stay on chip. More take turns, and then a thread
// keeps its own elements of dQ in the workspace.
template <int kWidth>
__global__ void __launch_bounds__(kThreads, 2)
    attend_backward_kernel(const __grid_constant__ Job job) {
  using Shared = BackwardShared<kWidth>;
  constexpr int kRows = Shared::kRows, kKeys = Shared::kKeys;
  auto& s = shared<Shared>();
  const AttendBackwardProblem& p = job.p;
  const Head head(p, job.keys.chunks);
  const int start = head.part * job.keys.length, key_length = static_cast<int>(p.key_length);
  const int stop = start + min(job.keys.length, key_length - start);
  int count = count_unpadded(p.key_padding, head.batch, p.causal ? stop : key_length, s.scratch);
  sum_chunks<kWidth>(s.lazy_sum, job.column_sums + head.flat * job.queries.chunks * kWidth,
                     p.causal ? head.part + 1 : 0, job.queries.chunks,
                     p.causal ? 1 : head.lazy_weight(count));
  __syncthreads();

  ActiveBlock<kWidth> active;
  Sums<kRows, kWidth> grad_queries;
  const bool take_turns = head.slots > kRows;
  // Backwards, because a causal value's gradient is a sum over the rows after it.
  const int last = start + max(stop - start - 1, 0) / kKeys * kKeys;
  for (int first = last; first >= start; first -= kKeys) {
    const int end = min(stop, first + kKeys);
    const unsigned valid = unpadded_bits(p.key_padding, head.batch, first, end);
    Sums<kKeys, kWidth> grad_keys, grad_values;
    for (int first_slot = 0; first_slot < head.slots; first_slot += kRows) {
      const int rows = min(kRows, head.slots - first_slot);
      if (take_turns || first == last) active.gather(s, job, head, first_slot);
      active.differentiate_softmax(s, job, head, first, valid);
      grad_values.add([&](int key, int r) { return s.weights.at[r][key]; }, s.grad_outputs, rows);
      grad_keys.add([&](int key, int r) { return s.grad_scores.at[r][key]; }, s.queries, rows);
      grad_queries.add([&](int r, int key) { return s.grad_scores.at[r][key]; }, s.run, kKeys);
      if (take_turns || first == start) {
        float* share = job.partial_rows + (blockIdx.x * p.slots + first_slot) * kWidth;
        grad_queries.for_each([&](int i, int column, float4& v) {
          if (grad_queries.row(i) < rows) {
            float4& to = *reinterpret_cast<float4*>(share + grad_queries.row(i) * kWidth + column);
            to = take_turns && first != last ? plus_times(v, to, 1) : v;
          }
          v = zeros();
        });
      }
      __syncthreads();
    }
    grad_keys.store_run(head.rows(p.grad_key, p.key_dim), first, end, valid, job.scale);

    if (p.causal) {
      count -= __popc(valid);
      load_lazy_gradients(s.run, job, head, first, end);
      __syncthreads();
      for_own_columns<kWidth>([&](int column) {
        const float later = s.lazy_sum[column];
        float total = 0;
#pragma unroll 8
        for (int j = kKeys - 1; j >= 0; --j) {
          total += s.run.at[j][column] * head.lazy_weight(count + count_through(valid, j));
          s.run.at[j][column] = later + total;
        }
        s.lazy_sum[column] = later + total;
      });
      __syncthreads();
    }
    grad_values.for_each([&](int i, int column, float4& v) {
      const float* lazy = p.causal ? s.run.at[grad_values.row(i)] : s.lazy_sum;
      v = plus_times(v, *reinterpret_cast<const float4*>(lazy + column), 1);
    });
    if (p.causal) __syncthreads();
    grad_values.store_run(head.rows(p.grad_value, p.value_dim), first, end, valid, 1);
  }
}

template <int kWidth>
__global__ void __launch_bounds__(kThreads, 4) grad_query_kernel(const __grid_constant__ Job job) {
  const AttendBackwardProblem& p = job.p;
  const Head head(p, job.roles());
  const Rows grad_query = head.rows(p.grad_query, p.key_dim);
  if (head.part < job.queries.chunks) {
    const int start = head.part * job.queries.length;
    const int stop = start + min(job.queries.length, static_cast<int>(p.query_length) - start);
    for (int first = start; first < stop; first += kRun) {
      head.store_lazy_rows<kWidth>(grad_query, first, stop, [](int, int) { return zeros(); });
    }
    return;
  }
  const int slot = (head.part - job.queries.chunks) * kTeams + team(),
            position = head.position(slot);
  if (position < 0) return;
  Sums<kTeams, kWidth> total;
  for (int chunk = 0; chunk < job.keys.chunks; ++chunk) {
    const float* share =
        job.partial_rows + ((head.flat * job.keys.chunks + chunk) * p.slots + slot) * kWidth;
    total.for_each([&](int, int column, float4& v) {
      v = plus_times(v, *reinterpret_cast<const float4*>(share + column), job.scale);
    });
  }
  with_format(grad_query.dtype, [&](auto format) {
    total.for_each([&](int, int column, float4 v) {
      grad_query.store<decltype(format)>(position, column, v);
    });
  });
}

}  // namespace

void run(const AttendBackwardProblem& p, const Context& context) {
  with_width(std::max(p.key_dim, p.value_dim), [&](auto width) {
    constexpr int kWidth = decltype(width)::value;
    const Job job(p, kWidth, false, context);
    const int64_t heads = job.heads();
    launch<LazyShared<kWidth>>(sum_lazy_kernel<kWidth>, heads * job.queries.chunks, kThreads, job,
                               context);
    if (!launch_on_tensor_cores(job, context)) {
      launch<BackwardShared<kWidth>>(attend_backward_kernel<kWidth>, heads * job.keys.chunks,
                                     kThreads, job, context);
    }
    launch<NoShared>(grad_query_kernel<kWidth>, heads * job.roles(), kThreads, job, context);
  });
}

}  // namespace probsparse::cuda
