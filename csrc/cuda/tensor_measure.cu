// The sparsity measure of 16-bit inputs on the tensor cores, where all queries share one sample.
#include <climits>

#include "cuda/fragments.cuh"
#include "cuda/sampler.cuh"

namespace probsparse::cuda {
namespace {

constexpr int kKeys = 64, kQueriesPerBlock = 4 * kBlockRows;

template <int kWidth>
struct Shared {
  NarrowTile<kBlockRows, kWidth> queries;
  NarrowTile<kKeys, kWidth> keys;
  WarpScores scores[kThreads / 32];
  int key_at[kKeys];
  alignas(16) int first_reader[kKeys];  // the first query that sees each key
};

// A sample that fits one tile is loaded once.
template <int kWidth, class Format>
__global__ void __launch_bounds__(kThreads, 2)
    tensor_measure_kernel(const __grid_constant__ MeasureProblem p) {
  if constexpr (kIsCompiled<Format>) {
    auto& s = shared<Shared<kWidth>>();
    const Sampler head(p, kQueriesPerBlock);
    const float scale = static_cast<float>(p.scale);
    const int stop = min(head.length, head.start + kQueriesPerBlock);
    const int samples = static_cast<int>(p.samples);
    Share<kBlockRows, kWidth> queries;
    const auto load_queries = [&](int first) {
      queries.load(head.rows(p.query), [&](int r) { return first + r < stop ? first + r : -1; });
    };
    const auto load_keys = [&](int sample) {
      if (thread() < kKeys) {
        const int key = s.key_at[thread()] = head.key(0, sample + thread());
        s.first_reader[thread()] = key < 0 ? INT_MAX : head.sees(0, key) ? 0 : key;
      }
      __syncthreads();
      Share<kKeys, kWidth> keys;
      keys.load(head.rows(p.key), [&](int r) { return s.key_at[r]; });
      keys.put(s.keys);
    };

    load_queries(head.start);
    if (samples <= kKeys) load_keys(0);
    for (int first = head.start; first < stop; first += kBlockRows) {
      queries.put(s.queries);
      load_queries(first + kBlockRows);
      __syncthreads();
      float top = -INFINITY, sum = 0;
      int seen = 0;
#pragma unroll 1
      for (int sample = 0; sample < samples; sample += 2 * kSide) {
        const int offset = sample % kKeys;
        if (samples > kKeys && offset == 0) {
          __syncthreads();
          load_keys(sample);
          __syncthreads();
        }
        Product products[2];
#pragma unroll
        for (int k = 0; k < kWidth; k += kSide) {
          const auto left = s.queries.template left<Format>(kSide * warp(), k);
#pragma unroll
          for (int j = 0; j < 2; ++j) {
            products[j].add(left,
                            s.keys.template right<Format, wmma::col_major>(offset + kSide * j, k));
          }
        }
        products[0].put(s.scores[warp()], 0, 0), products[1].put(s.scores[warp()], 0, kSide);
        float scores[kSide];
        s.scores[warp()].take(scores);
#pragma unroll
        for (int j = 0; j < kSide; ++j) {
          if (first + own_row() < s.first_reader[offset + kSide * own_half() + j]) continue;
          const float score = scores[j] * scale;
          top = fmaxf(top, score), sum += score, ++seen;
        }
      }
      top = reduce<2>(top, Max{}), sum = reduce<2>(sum, Sum{}), seen = reduce<2>(seen, Sum{});
      if (own_half() == 0) head.write(first + own_row(), top, sum, seen);
      __syncthreads();
    }
  }
}

}  // namespace

bool launch_on_tensor_cores(const MeasureProblem& p, const Context& context) {
  return with_tensor_cores(p.query.dtype, p.key_dim, context, [&](auto width, auto format) {
    constexpr int kWidth = decltype(width)::value;
    const int64_t blocks = p.batch * p.heads * ceil_div(p.query_length, kQueriesPerBlock);
    launch<Shared<kWidth>>(tensor_measure_kernel<kWidth, decltype(format)>, blocks, kThreads, p,
                           context);
  });
}

}  // namespace probsparse::cuda
