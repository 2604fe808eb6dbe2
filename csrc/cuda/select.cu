// Top-u and online selection of the active queries.
#include "common/ranking.h"
#include "cuda/block.cuh"
#include "cuda/launch.cuh"

namespace probsparse::cuda {
namespace {

constexpr int kNever = kNeverSelected<float>, kMostThreads = 1024;

struct SelectShared {
  int scratch[kMostThreads / 32], above[kMostThreads / 32], tied[kMostThreads / 32];
};

// The least cut from `low` to `high` that at most `slots` ranks exceed, or any that exactly
// `slots` do.
template <class CountAbove>
PROBSPARSE_DEVICE int bisect(int low, int high, int slots, CountAbove count_above) {
  while (low < high) {
    const int middle = static_cast<int>((int64_t{low} + high) >> 1), count = count_above(middle);
    if (count == slots) return middle;
    if (count < slots) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  return high;
}

// A block finds the cut between one head's active and lazy queries. It looks first among each
// thread's two best, which gives the answer unless one thread holds three winners. Each warp has a
// stretch of the queries, so that it can write its winners in order on its own.
__global__ void __launch_bounds__(kMostThreads) select_top_kernel(const SelectProblem p) {
  auto& s = shared<SelectShared>();
  const int length = static_cast<int>(p.length);
  const int warps = static_cast<int>(blockDim.x / 32),
            stretch = ((length - 1) / (32 * warps) + 1) * 32;
  const int start = warp() * stretch, stop = min(start + stretch, length);
  const float* measure = static_cast<const float*>(p.measure) + blockIdx.x * p.length;
  int64_t* selected = p.query_index + blockIdx.x * p.slots;
  const auto for_own_ranks = [&](auto body) {
#pragma unroll 8
    for (int i = start + lane(); i < stop; i += 32) body(rank_of(measure[i]));
  };
  const auto count_above = [&](int bound) {
    int count = 0;
    for_own_ranks([&](int rank) { count += rank > bound; });
    return reduce_block(count, Sum{}, s.scratch);
  };
  const int slots =
      static_cast<int>(p.factor ? own_count(count_above(kNever), p.factor, p.slots) : p.slots);

  int best = kNever, second = kNever;
  for_own_ranks([&](int rank) { second = max(second, min(best, rank)), best = max(best, rank); });
  const int top = reduce_block(best, Max{}, s.scratch);
  int cut = bisect(kNever, top, slots, [&](int bound) {
    const int firsts = __syncthreads_count(best > bound);
    return firsts + __syncthreads_count(second > bound);
  });
  if (count_above(cut) > slots) cut = bisect(cut + 1, top, slots, count_above);

  int above = 0, tied = 0;
  for_own_ranks([&](int rank) { above += rank > cut, tied += rank == cut; });
  above = reduce<32>(above, Sum{}), tied = reduce<32>(tied, Sum{});
  if (lane() == 0) s.above[warp()] = above, s.tied[warp()] = tied;
  __syncthreads();
  int all_above = 0, all_tied = 0;
  for (int w = 0; w < warps; ++w) {
    if (w == warp()) above = all_above, tied = all_tied;  // now of the queries before this stretch
    all_above += s.above[w], all_tied += s.tied[w];
  }
  const int ties = cut == kNever ? 0 : min(slots - all_above, all_tied);  // lowest indices first
  int used = above + min(tied, ties);
  for (int first = start; first < stop; first += 32) {
    const int rank = first + lane() < stop ? rank_of(measure[first + lane()]) : kNever;
    const unsigned tied_bits = __ballot_sync(kWholeWarp, rank == cut);
    const bool chosen =
        rank > cut || (rank == cut && tied + count_through(tied_bits, lane()) <= ties);
    const unsigned chosen_bits = __ballot_sync(kWholeWarp, chosen);
    if (chosen) selected[used + count_through(chosen_bits, lane()) - 1] = first + lane();
    tied += __popc(tied_bits), used += __popc(chosen_bits);
  }
  for (int slot = all_above + ties + thread(); slot < p.slots; slot += 32 * warps)
    selected[slot] = -1;
}

// Bit j says that query first + j is there, and is not padding.
PROBSPARSE_DEVICE unsigned selectable_bits(const float* measure, int first, int length) {
  const int i = first + lane();
  return __ballot_sync(kWholeWarp, i < length && rank_of(measure[i]) > kNever);
}

// The positions at which a slot's block, the one before and the one after begin.
struct Edges {
  int before, start, stop;
};

// With a factor, the blocks are cut from the unpadded queries alone. A spare slot's block is empty.
PROBSPARSE_DEVICE Edges edges_of(const SelectProblem& p, const float* measure, int64_t slot) {
  const int length = static_cast<int>(p.length);
  int unpadded = p.factor ? 0 : length;
  for (int first = 0; p.factor && first < length; first += 32) {
    unpadded += __popc(selectable_bits(measure, first, length));
  }
  const int64_t slots = own_count(unpadded, p.factor, p.slots);
  if (slot >= slots) return {0, 0, 0};
  const auto edge = [&](int64_t i) { return static_cast<int>(i * unpadded / slots); };
  const Edges ranks{edge(slot ? slot - 1 : 0), edge(slot), edge(slot + 1)};
  if (unpadded == length) return ranks;

  // A rank's position is the count of the positions up to which there are no more queries than it.
  Edges found{0, 0, 0};
  for (int first = 0, passed = 0; first < length && passed <= ranks.stop; first += 32) {
    const unsigned bits = selectable_bits(measure, first, length);
    const int through = first + lane() < length ? passed + count_through(bits, lane()) : length;
    found.before += through <= ranks.before;
    found.start += through <= ranks.start;
    found.stop += through <= ranks.stop;
    passed += __popc(bits);
  }
  return {reduce<32>(found.before, Sum{}), reduce<32>(found.start, Sum{}),
          reduce<32>(found.stop, Sum{})};
}

// A warp fills one slot, from its own block of queries and the one before.
__global__ void __launch_bounds__(kThreads) select_online_kernel(const SelectProblem p) {
  const int64_t flat_slot = int64_t{blockIdx.x} * (kThreads / 32) + warp();
  if (flat_slot >= p.rows * p.slots) return;
  const int64_t slot = flat_slot % p.slots;
  const float* measure = static_cast<const float*>(p.measure) + flat_slot / p.slots * p.length;
  const auto [before, start, stop] = edges_of(p, measure, slot);

  int bar = slot == 0 ? Ranking<float>::kMagnitude : kNever;  // the first block has none to beat
#pragma unroll 4
  for (int i = before + lane(); i < start; i += 32) {
    bar = max(bar, rank_of(measure[i]));
  }
  bar = reduce<32>(bar, Max{});
  int first = stop, last = -1;
#pragma unroll 4
  for (int i = start + lane(); i < stop; i += 32) {
    const int rank = rank_of(measure[i]);
    if (rank > bar) first = min(first, i);
    if (rank > kNever) last = i;
  }
  first = -reduce<32>(-first, Max{}), last = reduce<32>(last, Max{});
  if (lane() == 0) p.query_index[flat_slot] = first < stop ? first : last;
}

}  // namespace

void run(const SelectProblem& p, const Context& context) {
  check_length(p.length);
  if (p.slots == 0) return;
  if (p.online) {
    launch<NoShared>(select_online_kernel, ceil_div(p.rows * p.slots, kThreads / 32), kThreads, p,
                     context);
  } else {
    launch<SelectShared>(select_top_kernel, p.rows, p.length > 4096 ? kMostThreads : 256, p,
                         context);
  }
}

}  // namespace probsparse::cuda
