// The second launch of attend_backward.cu, for 16-bit inputs on the tensor cores.
#include "cuda/active.cuh"
#include "cuda/fragments.cuh"

namespace probsparse::cuda {
namespace {

using Job = SplitJob<AttendBackwardProblem>;
constexpr int kKeys = kSide;

template <int kWidth>
struct Shared {
  NarrowTile<kBlockRows, kWidth> queries, grad_outputs;
  union {
    struct {
      NarrowTile<kKeys, kWidth> keys, values;
      NarrowTile<kBlockRows, kKeys> weights, grad_scores;
    } operands;
    struct {
      Tile<kKeys, kWidth> grad_keys, grad_values;
    } results;
  };
  NarrowTile<kKeys, kWidth> lazy_gradients;
  float lazy_sum[kWidth];
  int scratch[kThreads / 32];
};
static_assert(2 * sizeof(Shared<64>) <= kMostSharedBytes, "two blocks must fit an SM of sm_75");

// A block of active rows: Q and dO in shared memory, and the rest of its own row in each lane.
template <int kWidth, class Format>
struct ActiveBlock {
  int position;
  uint32_t stream;
  float log_sum, correction;  // dO . O, the softmax's correction term

  PROBSPARSE_DEVICE void gather(Shared<kWidth>& s, const Job& job, const Head& head,
                                int first_slot) {
    const AttendBackwardProblem& p = job.p;
    const auto at = [&](int row) { return head.position(first_slot + row); };
#pragma unroll 1
    for (int first = 0; first < kBlockRows; first += kSide) {
      Share<kSide, kWidth> queries, grad_outputs;
      queries.load(head.rows(p.query, p.key_dim), [&](int r) { return at(first + r); });
      grad_outputs.load(head.rows(p.grad_output, p.value_dim),
                        [&](int r) { return at(first + r); });
      queries.put(s.queries, first), grad_outputs.put(s.grad_outputs, first);
    }
    __syncthreads();
    const Rows output = head.rows(p.output, p.value_dim);
    const int own = at(own_row());
    float total = 0;
#pragma unroll 1
    for (int column = 8 * own_half(); column < kWidth; column += 16) {
      float a[8], b[8];
      widen_eight<Format>(
          output.by_eights() ? output.load_eight(own, column) : output.gather_eight(own, column),
          a);
      widen_eight<Format>(s.grad_outputs.eight(own_row(), column), b);
#pragma unroll
      for (int k = 0; k < 8; ++k) total = fmaf(a[k], b[k], total);
    }
    const float* log_sums = static_cast<const float*>(p.log_sum) + head.flat * p.slots;
    position = own, stream = head.dropout_stream(own), correction = reduce<2>(total, Sum{});
    log_sum = own < 0 ? 0 : log_sums[first_slot + own_row()];
  }

  // A warp leaves its rows' weights after dropout, and their scores' gradient.
  PROBSPARSE_DEVICE void differentiate_softmax(Shared<kWidth>& s, const Job& job, const Head& head,
                                               const Places& places, int first,
                                               unsigned valid) const {
    auto& o = s.operands;
    Product scores, grad_weights;
#pragma unroll(kWidth <= 64 ? 4 : 2)
    for (int k = 0; k < kWidth; k += kSide) {
      scores.add(s.queries.template left<Format>(kSide * warp(), k),
                 o.keys.template right<Format, wmma::col_major>(0, k));
      grad_weights.add(s.grad_outputs.template left<Format>(kSide * warp(), k),
                       o.values.template right<Format, wmma::col_major>(0, k));
    }
#pragma unroll
    for (int i = 0; i < kOwn; ++i) {
      const int row = kSide * warp() + places.row(i), column = places.column(i);
      const bool visible =
          head.sees(places.of_row(i, position), first + column) && valid >> column & 1;
      const uint32_t key = first + column;
      const bool dropped =
          job.p.seed && Dropout::draw(places.of_row(i, stream), key) < job.dropout.threshold;
      const float weight =
          exp2f(__fmul_rn(scores.x[i], job.exponent_scale) - places.of_row(i, log_sum));
      const float gain = dropped ? 0 : job.gain;
      const unsigned both = narrow_two<Format>(
          weight * gain, weight * (grad_weights.x[i] * gain - places.of_row(i, correction)));
      o.weights.at[row][column] = visible ? both & 0xffff : 0;
      o.grad_scores.at[row][column] = visible ? both >> 16 : 0;
    }
  }
};

// Writes rows first, first + 1, ... up to `stop`, with zeros where `bits` is not set.
template <class Format, int kWidth>
PROBSPARSE_DEVICE void store_run(Tile<kKeys, kWidth>& tile, const Rows& to, int first, int stop,
                                 unsigned bits, float factor) {
  using Mine = Share<kKeys, kWidth>;
#pragma unroll
  for (int i = 0; i < Mine::kEach; ++i) {
    const int row = Mine::row(i), column = Mine::column();
    if (first + row >= stop) continue;
    const float4 a = times(tile.four(row, column), factor);
    const float4 b = times(tile.four(row, column + 4), factor);
    const float x[] = {a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w};
    to.store_eight(first + row, column,
                   bits >> row & 1 ? narrow_eight<Format>(x) : uint4{0, 0, 0, 0});
  }
}

// A warp owns 16 active rows of the scores and of dQ, and every fourth fragment of dK and dV. With
// more than one block of active rows they take turns, and dQ is kept in the workspace.
template <int kWidth, class Format>
__global__ void __launch_bounds__(kThreads, 2)
    tensor_attend_backward_kernel(const __grid_constant__ Job job) {
  if constexpr (kIsCompiled<Format>) {
    constexpr int kAcross = kWidth / kSide, kEach = (kWidth + kBlockRows - 1) / kBlockRows;
    auto& s = shared<Shared<kWidth>>();
    auto& o = s.operands;
    const AttendBackwardProblem& p = job.p;
    const Head head(p, job.keys.chunks);
    const int start = head.part * job.keys.length, key_length = static_cast<int>(p.key_length);
    const int stop = start + min(job.keys.length, key_length - start);
    int count = count_unpadded(p.key_padding, head.batch, p.causal ? stop : key_length, s.scratch);
    sum_chunks<kWidth>(s.lazy_sum, job.column_sums + head.flat * job.queries.chunks * kWidth,
                       p.causal ? head.part + 1 : 0, job.queries.chunks,
                       p.causal ? 1 : head.lazy_weight(count));
    const Places places(&s.results.grad_keys.at[0][0]);

    Share<kKeys, kWidth> keys, values, lazy_gradients;
    const auto load_run = [&](int first) {
      const int end = min(stop, first + kKeys);
      const unsigned valid = unpadded_bits(p.key_padding, head.batch, first, end);
      keys.load_run(head.rows(p.key, p.key_dim), first, valid);
      values.load_run(head.rows(p.value, p.value_dim), first, valid);
      if (p.causal) {
        const unsigned unpadded = unpadded_bits(p.query_padding, head.batch, first, end);
        lazy_gradients.load_run(head.rows(p.grad_output, p.value_dim), first,
                                unpadded & ~head.active_bits(first));
      }
      return valid;
    };
    ActiveBlock<kWidth, Format> active;
    Product grad_queries[kAcross], grad_keys[kEach], grad_values[kEach];
    // Calls body(element of dQ, its place in the workspace).
    const auto for_own_grad_queries = [&](int first_slot, auto body) {
#pragma unroll
      for (int i = 0; i < kOwn; ++i) {
        const int slot = first_slot + kSide * warp() + places.row(i);
        if (slot >= head.slots) continue;
        float* row = job.partial_rows + (blockIdx.x * p.slots + slot) * kWidth + places.column(i);
#pragma unroll
        for (int k = 0; k < kAcross; ++k) body(grad_queries[k].x[i], row[kSide * k]);
      }
    };
    const auto leave = [](float& element, float& place) { place = element; };
    const auto differentiate = [&](int first, unsigned valid, int rows) {
      if (kSide * warp() < rows) active.differentiate_softmax(s, job, head, places, first, valid);
      __syncthreads();
      if (kSide * warp() < rows) {
        const auto grad_scores = o.grad_scores.template left<Format>(kSide * warp(), 0);
#pragma unroll
        for (int k = 0; k < kAcross; ++k) {
          grad_queries[k].add(grad_scores, o.keys.template right<Format>(0, kSide * k));
        }
      }
#pragma unroll(kWidth <= 64 ? 4 : 1)
      for (int row = 0; row < kBlockRows; row += kSide) {
        if (row >= rows || kSide * warp() >= kWidth) break;
        const auto weights = o.weights.template left<Format, wmma::col_major>(row, 0);
        const auto grad_scores = o.grad_scores.template left<Format, wmma::col_major>(row, 0);
#pragma unroll
        for (int k = 0; k < kEach; ++k) {
          const int column = kSide * warp() + kBlockRows * k;
          grad_values[k].add(weights, s.grad_outputs.template right<Format>(row, column));
          grad_keys[k].add(grad_scores, s.queries.template right<Format>(row, column));
        }
      }
      __syncthreads();
    };

    // Backwards, because a causal value's gradient is a sum over the rows after it.
    const int last = start + max(stop - start - 1, 0) / kKeys * kKeys;
    const bool take_turns = head.slots > kBlockRows;
    constexpr bool kAhead = kWidth <= 64;  // wider rows leave no registers to load a run ahead
    unsigned next_valid = kAhead ? load_run(last) : 0;
    if (!take_turns) active.gather(s, job, head, 0);
    for (int first = last; first >= start; first -= kKeys) {
      const unsigned valid = kAhead ? next_valid : load_run(first);
      keys.put(o.keys), values.put(o.values);
      if (p.causal) lazy_gradients.put(s.lazy_gradients);
      if (kAhead && first > start) next_valid = load_run(first - kKeys);
      __syncthreads();
      if (take_turns) {
#pragma unroll 1
        for (int first_slot = 0; first_slot < head.slots; first_slot += kBlockRows) {
          active.gather(s, job, head, first_slot);
#pragma unroll
          for (Product& x : grad_queries) x = Product();
          if (first != last) {
            for_own_grad_queries(first_slot, [](float& element, float place) { element = place; });
          }
          differentiate(first, valid, head.slots - first_slot);
          for_own_grad_queries(first_slot, leave);
        }
      } else {
        differentiate(first, valid, head.slots);
      }

#pragma unroll
      for (int k = 0; k < kEach; ++k) {
        const int column = kSide * warp() + kBlockRows * k;
        if (column >= kWidth) break;
        if (!p.causal) {
#pragma unroll
          for (int i = 0; i < kOwn; ++i) {
            grad_values[k].x[i] += s.lazy_sum[column + places.column(i)];
          }
        }
        grad_keys[k].put(s.results.grad_keys, 0, column);
        grad_values[k].put(s.results.grad_values, 0, column);
        grad_keys[k] = grad_values[k] = Product();
      }
      __syncthreads();
      if (p.causal) {
        count -= __popc(valid);
        const float own_weight = head.lazy_weight(count + count_through(valid, lane()));
        for_own_columns<kWidth>([&](int column) {  // whole warps, since kWidth is a multiple of 32
          const float later = s.lazy_sum[column];
          float total = 0;
#pragma unroll
          for (int j = kKeys - 1; j >= 0; --j) {
            total += Format::widen(s.lazy_gradients.at[j][column]) *
                     __shfl_sync(kWholeWarp, own_weight, j);
            s.results.grad_values.at[j][column] += later + total;
          }
          s.lazy_sum[column] = later + total;
        });
        __syncthreads();
      }
      const int end = min(stop, first + kKeys);
      store_run<Format>(s.results.grad_keys, head.rows(p.grad_key, p.key_dim), first, end, valid,
                        job.scale);
      store_run<Format>(s.results.grad_values, head.rows(p.grad_value, p.value_dim), first, end,
                        valid, 1);
      __syncthreads();
    }
    if (!take_turns) for_own_grad_queries(0, leave);
  }
}

}  // namespace

bool launch_on_tensor_cores(const Job& job, const Context& context) {
  const int64_t dim = std::max(job.p.key_dim, job.p.value_dim);
  return with_tensor_cores(job.p.query.dtype, dim, context, [&](auto width, auto format) {
    constexpr int kWidth = decltype(width)::value;
    launch<Shared<kWidth>>(tensor_attend_backward_kernel<kWidth, decltype(format)>,
                           job.heads() * job.keys.chunks, kThreads, job, context);
  });
}

}  // namespace probsparse::cuda
