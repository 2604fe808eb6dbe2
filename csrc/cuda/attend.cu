// Sparse softmax for the active rows, and the mean or masked cumsum for the lazy ones. The first
// launch leaves a partial softmax and a sum of values for each chunk of keys; the second merges.
#include <cfloat>

#include "cuda/active.cuh"

namespace probsparse::cuda {
namespace {

using Job = SplitJob<AttendProblem>;

template <int kWidth>
struct AttendShared {
  static constexpr int kRows = kWidth < 256 ? 48 : 16;
  Tile<kRows, kWidth> queries;
  Tile<kRun, kWidth> keys_or_values;
  Tile<kRows, kRun> weights;
  float value_sum[kWidth];
  int scratch[kThreads / 32];

  static PROBSPARSE_INLINE int row_blocks(int64_t slots) {
    return slots ? static_cast<int>(ceil_div(slots, kRows)) : 1;
  }
};

// A block streams a chunk of keys past kRows active rows.
template <int kWidth>
__global__ void __launch_bounds__(kThreads, kWidth <= 64 ? 3 : 2)
    attend_kernel(const __grid_constant__ Job job) {
  using Shared = AttendShared<kWidth>;
  using Block = Scores<Shared::kRows, kRun>;
  auto& s = shared<Shared>();
  const AttendProblem& p = job.p;
  const int row_blocks = Shared::row_blocks(p.slots);
  const Head head(p, job.keys.chunks * row_blocks);
  const int chunk = head.part / row_blocks, first_slot = head.part % row_blocks * Shared::kRows;
  const bool sums_values = head.part % row_blocks == row_blocks - 1;

  int position[Block::kM], last = -1;
  uint32_t stream[Block::kM];
  float shift[Block::kM], sum[Block::kM] = {};  // a weight is 2^(score - shift)
#pragma unroll
  for (int i = 0; i < Block::kM; ++i) {
    position[i] = head.position(first_slot + Block::row(i));
    stream[i] = head.dropout_stream(position[i]);
    shift[i] = -FLT_MAX, last = max(last, position[i]);
  }
  const int start = chunk * job.keys.length;
  int stop = start + min(job.keys.length, static_cast<int>(p.key_length) - start);
  if (p.causal && !sums_values) stop = min(stop, reduce_block(last, Max{}, s.scratch) + 1);
  s.queries.load(head.rows(p.query, p.key_dim),
                 [&](int r) { return head.position(first_slot + r); });
  for_own_columns<kWidth>([&](int column) { s.value_sum[column] = 0; });

  Sums<Shared::kRows, kWidth> weighted;
  for (int first = start; first < stop; first += kRun) {
    const unsigned valid = unpadded_bits(p.key_padding, head.batch, first, stop);
    s.keys_or_values.load_run(head.rows(p.key, p.key_dim), first, valid);
    __syncthreads();
    Block scores(s.queries, s.keys_or_values, static_cast<int>(p.key_dim));
    __syncthreads();
    const bool finite = s.keys_or_values.load_run(head.rows(p.value, p.value_dim), first, valid);

    float keep[Block::kM];
#pragma unroll
    for (int i = 0; i < Block::kM; ++i) {
      float top = shift[i];
#pragma unroll
      for (int j = 0; j < Block::kN; ++j) {
        const int key = Block::column(j);
        // Not fused with the subtraction below, so that the largest score cancels exactly.
        const float score = __fmul_rn(scores.at[i][j], job.exponent_scale);
        scores.at[i][j] =
            valid >> key & 1 && head.sees(position[i], first + key) ? score : -INFINITY;
        top = fmaxf(top, scores.at[i][j]);
      }
      top = reduce<kTeamSize>(top, Max{});
      keep[i] = exp2f(shift[i] - top), shift[i] = top, sum[i] *= keep[i];
#pragma unroll
      for (int j = 0; j < Block::kN; ++j) {
        const float weight = exp2f(scores.at[i][j] - top);
        const uint32_t key = first + Block::column(j);
        const bool dropped = p.seed && Dropout::draw(stream[i], key) < job.dropout.threshold;
        sum[i] += weight;
        s.weights.at[Block::row(i)][Block::column(j)] = dropped ? 0 : weight;
      }
    }
    weighted.for_each([&](int i, int, float4& v) { v = times(v, keep[i]); });
    const auto weight = [&](int row, int k) { return s.weights.at[row][k]; };
    if (__syncthreads_or(p.causal && !finite)) {  // a weight of 0 would not cancel a later NaN
      weighted.add(weight, s.keys_or_values, kRun,
                   [&](int i, int k) { return first + k <= position[i]; });
    } else {
      weighted.add(weight, s.keys_or_values, kRun);
    }
    if (sums_values) {
      for_own_columns<kWidth>([&](int column) {
        float total = 0;
        for (int j = 0; j < kRun; ++j) total += s.keys_or_values.at[j][column];
        s.value_sum[column] += total;
      });
    }
    __syncthreads();
  }

  const int64_t part = head.flat * job.keys.chunks + chunk, first_row = part * p.slots + first_slot;
  const auto used = [&](int i) { return first_slot + Block::row(i) < head.slots; };
  weighted.for_each([&](int i, int column, float4 v) {
    if (used(i))
      *reinterpret_cast<float4*>(job.partial_rows + (first_row + Block::row(i)) * kWidth + column) =
          v;
  });
#pragma unroll
  for (int i = 0; i < Block::kM; ++i) {
    const float total = reduce<kTeamSize>(sum[i], Sum{});
    if (used(i) && member() == 0) job.softmax[first_row + Block::row(i)] = {shift[i], total};
  }
  if (sums_values) {
    for_own_columns<kWidth>([&](int c) { job.column_sums[part * kWidth + c] = s.value_sum[c]; });
  }
}

template <int kWidth>
PROBSPARSE_DEVICE void write_lazy_rows(const Job& job, const Head& head, const Rows& output) {
  auto& s = shared<LazyShared<kWidth>>();
  const AttendProblem& p = job.p;
  const int start = head.part * job.queries.length;
  const int stop = start + min(job.queries.length, static_cast<int>(p.query_length) - start);
  const int visible = p.causal ? start : static_cast<int>(p.key_length);
  int count = count_unpadded(p.key_padding, head.batch, visible, s.scratch);
  sum_chunks<kWidth>(s.sum, job.column_sums + head.flat * job.keys.chunks * kWidth, 0,
                     p.causal ? head.part : job.keys.chunks,
                     p.causal ? 1 : head.lazy_weight(count));
  if (!p.causal) {
    __syncthreads();
    for (int first = start; first < stop; first += kRun) {
      head.store_lazy_rows<kWidth>(output, first, stop, [&](int, int column) {
        return *reinterpret_cast<const float4*>(s.sum + column);
      });
    }
    return;
  }
  for (int first = start; first < stop; first += kRun) {
    const unsigned valid = unpadded_bits(p.key_padding, head.batch, first, stop);
    s.rows.load_run(head.rows(p.value, p.value_dim), first, valid);
    __syncthreads();
    // The run's sum is kept apart from the earlier ones, so that rounding does not pile up.
    for_own_columns<kWidth>([&](int column) {
      const float earlier = s.sum[column];
      float total = 0;
#pragma unroll 8
      for (int j = 0; j < kRun; ++j) {
        total += s.rows.at[j][column];
        s.rows.at[j][column] =
            (earlier + total) * head.lazy_weight(count + count_through(valid, j));
      }
      s.sum[column] = earlier + total;
    });
    count += __popc(valid);
    __syncthreads();
    // A thread reads here just what it loads next, so no barrier follows.
    head.store_lazy_rows<kWidth>(output, first, stop,
                                 [&](int j, int column) { return s.rows.four(j, column); });
  }
}

template <int kWidth>
__global__ void __launch_bounds__(kThreads, 4) merge_kernel(const __grid_constant__ Job job) {
  const AttendProblem& p = job.p;
  const Head head(p, job.roles());
  const Rows output = head.rows(p.output, p.value_dim);
  if (head.part < job.queries.chunks) return write_lazy_rows<kWidth>(job, head, output);

  const int slot = (head.part - job.queries.chunks) * kTeams + team();
  if (slot >= head.slots) return;
  float shift = -FLT_MAX, sum = 0;
  Sums<kTeams, kWidth> weighted;
  for (int chunk = 0; chunk < job.keys.chunks; ++chunk) {
    const int64_t row = (head.flat * job.keys.chunks + chunk) * p.slots + slot;
    const float2 other = job.softmax[row];
    const float top = fmaxf(shift, other.x), keep = exp2f(shift - top), add = exp2f(other.x - top);
    shift = top, sum = sum * keep + other.y * add;
    weighted.for_each([&](int, int column, float4& v) {
      const float4 more =
          *reinterpret_cast<const float4*>(job.partial_rows + row * kWidth + column);
      v = plus_times(times(v, keep), more, add);
    });
  }
  const int position = head.position(slot);
  const float factor = sum == 0 ? 0 : __fdividef(job.gain, sum);
  with_format(output.dtype, [&](auto format) {
    weighted.for_each([&](int, int column, float4 v) {
      output.store<decltype(format)>(position, column, times(v, factor));
    });
  });
  if (member() == 0) {
    static_cast<float*>(p.log_sum)[head.flat * p.slots + slot] = sum == 0 ? 0 : shift + log2f(sum);
  }
}

}  // namespace

void run(const AttendProblem& p, const Context& context) {
  with_width(std::max(p.key_dim, p.value_dim), [&](auto width) {
    constexpr int kWidth = decltype(width)::value;
    using Shared = AttendShared<kWidth>;
    const Job job(p, kWidth, true, context);
    const int64_t blocks = job.heads() * job.keys.chunks * Shared::row_blocks(p.slots);
    if (!launch_on_tensor_cores(job, context)) {
      launch<Shared>(attend_kernel<kWidth>, blocks, kThreads, job, context);
    }
    launch<LazyShared<kWidth>>(merge_kernel<kWidth>, job.heads() * job.roles(), kThreads, job,
                               context);
  });
}

}  // namespace probsparse::cuda
