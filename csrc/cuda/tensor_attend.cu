// The first launch of attend.cu, for 16-bit inputs on the tensor cores.
#include <cfloat>
#include <climits>

#include "cuda/active.cuh"
#include "cuda/fragments.cuh"

namespace probsparse::cuda {
namespace {

using Job = SplitJob<AttendProblem>;

PROBSPARSE_INLINE int row_blocks(int64_t slots) {
  return slots ? static_cast<int>(ceil_div(slots, kBlockRows)) : 1;
}

template <int kWidth>
struct Shared {
  NarrowTile<kBlockRows, kWidth> rows;  // first the queries, then a run of keys and its values
  union {
    union {
      WarpScores scores;
      NarrowTile<kSide, kRun> weights;
    } warps[kThreads / 32];
    float value_sums[Share<kRun, kWidth>::kStep][kWidth];
  };
  int first_nonfinite[kWidth];  // the key, for each column of the values
  int scratch[kThreads / 32];

  // A weight of 0 would not cancel a later NaN, so such values stay out of the product.
  template <class Format>
  PROBSPARSE_DEVICE void set_aside_nonfinite(int first) {
    for_own_columns<kWidth>([&](int column) {
#pragma unroll 1
      for (int j = 0; j < kRun; ++j) {
        if (fabsf(Format::widen(rows.at[kRun + j][column])) < INFINITY) continue;
        rows.at[kRun + j][column] = 0;
        first_nonfinite[column] = min(first_nonfinite[column], first + j);
      }
    });
  }
};

// A block streams a chunk of keys past kBlockRows active rows.
template <int kWidth, class Format>
__global__ void __launch_bounds__(kThreads, 2)
    tensor_attend_kernel(const __grid_constant__ Job job) {
  if constexpr (kIsCompiled<Format>) {
    constexpr int kAcross = kWidth / kSide;
    auto& s = shared<Shared<kWidth>>();
    auto& mine = s.warps[warp()];
    const AttendProblem& p = job.p;
    const int blocks = row_blocks(p.slots);
    const Head head(p, job.keys.chunks * blocks);
    const int chunk = head.part / blocks, first_slot = head.part % blocks * kBlockRows;
    const bool sums_values = head.part % blocks == blocks - 1;
    const bool has_rows = first_slot + kSide * warp() < head.slots;
    const int position = head.position(first_slot + own_row());
    const uint32_t stream = head.dropout_stream(position);
    const int start = chunk * job.keys.length;
    int stop = start + min(job.keys.length, static_cast<int>(p.key_length) - start);
    if (p.causal && !sums_values) stop = min(stop, reduce_block(position, Max{}, s.scratch) + 1);

    Share<kBlockRows, kWidth> gathered;
    gathered.load(head.rows(p.query, p.key_dim),
                  [&](int r) { return head.position(first_slot + r); });
    gathered.put(s.rows);
    for_own_columns<kWidth>([&](int column) { s.first_nonfinite[column] = INT_MAX; });
    const Places places(&s.value_sums[0][0]);
    Left<Format> queries[kAcross];
#pragma unroll
    for (int k = 0; k < kAcross; ++k) {
      queries[k] = s.rows.template left<Format>(kSide * warp(), kSide * k);
    }

    Share<kRun, kWidth> keys, values;
    const auto load_run = [&](int first) {
      const unsigned valid = unpadded_bits(p.key_padding, head.batch, first, stop);
      keys.load_run(head.rows(p.key, p.key_dim), first, valid);
      values.load_run(head.rows(p.value, p.value_dim), first, valid);
      return valid;
    };
    Product weighted[kAcross];
    float shift = -FLT_MAX, sum = 0, value_sum[8] = {};  // a weight is 2^(score - shift)
    constexpr bool kAhead = kWidth <= 64;  // wider rows leave no registers to load a run ahead
    unsigned next_valid = kAhead ? load_run(start) : 0;
    for (int first = start; first < stop; first += kRun) {
      const unsigned valid = kAhead ? next_valid : load_run(first);
      __syncthreads();
      keys.put(s.rows), values.put(s.rows, kRun);
      float poison = 0;
#pragma unroll
      for (const uint4& bits : values.at) {
        float value[8];
        widen_eight<Format>(bits, value);
#pragma unroll
        for (int k = 0; k < 8; ++k) value_sum[k] += value[k];
      }
#pragma unroll
      for (const float total : value_sum) poison = fmaf(total, 0, poison);
      if (kAhead) next_valid = load_run(first + kRun);
      if (__syncthreads_or(p.causal && poison != 0)) {
        s.template set_aside_nonfinite<Format>(first);
        __syncthreads();
      }
      if (!has_rows) continue;

#pragma unroll
      for (int j = 0; j < kRun; j += kSide) {
        Product product;
#pragma unroll
        for (int k = 0; k < kAcross; ++k) {
          product.add(queries[k], s.rows.template right<Format, wmma::col_major>(j, kSide * k));
        }
        product.put(mine.scores, 0, j);
      }
      float scores[kSide], top = shift;
      mine.scores.take(scores);
      const int first_key = first + kSide * own_half();
      const int seen = position < 0 ? 0 : p.causal ? position + 1 - first_key : kSide;
      const unsigned visible = valid >> kSide * own_half() & ((1u << min(max(seen, 0), kSide)) - 1);
#pragma unroll
      for (int j = 0; j < kSide; ++j) {
        // Not fused with the subtraction below, so that the largest score cancels exactly.
        scores[j] = visible >> j & 1 ? __fmul_rn(scores[j], job.exponent_scale) : -INFINITY;
        top = fmaxf(top, scores[j]);
      }
      top = reduce<2>(top, Max{});
      const float keep = exp2f(shift - top);
      shift = top, sum *= keep;
#pragma unroll
      for (float& score : scores) sum += score = exp2f(score - top);
      if (p.seed) {
#pragma unroll
        for (uint32_t j = 0; j < kSide; ++j) {
          if (Dropout::draw(stream, first_key + j) < job.dropout.threshold) scores[j] = 0;
        }
      }
      mine.weights.eight(lane() / 2, kSide * own_half()) = narrow_eight<Format>(scores);
      mine.weights.eight(lane() / 2, kSide * own_half() + 8) = narrow_eight<Format>(scores + 8);
      __syncwarp();

      float keeps[kOwn];
#pragma unroll
      for (int i = 0; i < kOwn; ++i) keeps[i] = places.of_row(i, keep);
      const auto low = mine.weights.template left<Format>(0, 0);
      const auto high = mine.weights.template left<Format>(0, kSide);
#pragma unroll
      for (int k = 0; k < kAcross; ++k) {
#pragma unroll
        for (int i = 0; i < kOwn; ++i) weighted[k].x[i] *= keeps[i];
        weighted[k].add(low, s.rows.template right<Format>(kRun, kSide * k));
        weighted[k].add(high, s.rows.template right<Format>(kRun + kSide, kSide * k));
      }
    }
    __syncthreads();

    const int64_t part = head.flat * job.keys.chunks + chunk;
#pragma unroll
    for (int i = 0; i < kOwn; ++i) {
      const int slot = first_slot + kSide * warp() + places.row(i);
      const int reader = places.of_row(i, position);
      if (slot >= head.slots) continue;
      float* row = job.partial_rows + (part * p.slots + slot) * kWidth;
#pragma unroll
      for (int k = 0; k < kAcross; ++k) {
        const int column = kSide * k + places.column(i);
        row[column] = s.first_nonfinite[column] <= reader ? NAN : weighted[k].x[i];
      }
    }
    sum = reduce<2>(sum, Sum{});
    if (first_slot + own_row() < head.slots && own_half() == 0) {
      job.softmax[part * p.slots + first_slot + own_row()] = {shift, sum};
    }
    if (!sums_values) return;
#pragma unroll
    for (int k = 0; k < 8; ++k) s.value_sums[values.row(0)][values.column() + k] = value_sum[k];
    __syncthreads();
    for_own_columns<kWidth>([&](int column) {
      float total = 0;
      for (const auto& row : s.value_sums) total += row[column];
      job.column_sums[part * kWidth + column] = total;
    });
  }
}

}  // namespace

bool launch_on_tensor_cores(const Job& job, const Context& context) {
  const int64_t dim = std::max(job.p.key_dim, job.p.value_dim);
  return with_tensor_cores(job.p.query.dtype, dim, context, [&](auto width, auto format) {
    constexpr int kWidth = decltype(width)::value;
    const int64_t blocks = job.heads() * job.keys.chunks * row_blocks(job.p.slots);
    launch<Shared<kWidth>>(tensor_attend_kernel<kWidth, decltype(format)>, blocks, kThreads, job,
                           context);
  });
}

}  // namespace probsparse::cuda
