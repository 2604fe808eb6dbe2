// How a problem is cut into tasks, and how a task walks its tiles.
#pragma once

#if defined(__linux__)
#include <unistd.h>
#elif defined(__APPLE__)
#include <sys/sysctl.h>
#endif

#include "cpu/parallel.h"
#include "cpu/prefetch.h"

namespace probsparse::PROBSPARSE_ISA {

// Positions [start, stop) of `heads` neighbouring heads of one batch item.
struct Task {
  int64_t batch = 0, head = 0, heads = 0, chunk = 0, start = 0, stop = 0;
};

// What a task's tiles, present and prefetched, may take of a core's second-level cache.
inline int64_t cache_budget() {
  static const int64_t budget = [] {
    int64_t size = 0;
#if defined(_SC_LEVEL2_CACHE_SIZE)
    size = sysconf(_SC_LEVEL2_CACHE_SIZE);
#elif defined(__APPLE__)
    size_t bytes = sizeof size;
    if (sysctlbyname("hw.l2cachesize", &size, &bytes, nullptr, 0) != 0) size = 0;
#endif
    return size > 0 ? std::clamp<int64_t>(size - (256 << 10), 256 << 10, 768 << 10) : 768 << 10;
  }();
  return budget;
}

// Chunks follow from the length alone, and heads never share arithmetic. So results are the same
// bit for bit whatever the batch, the layout and the number of threads.
class Plan {
 public:
  // `lead` is the tensor whose layout matters most. A head needs `state_bytes` of scratch, and
  // `slots` rows of results for each chunk.
  Plan(const Scoring& p, const Tensor& lead, int64_t dim, int64_t length, int64_t slots,
       int64_t state_bytes, int available_threads)
      : heads_(p.heads), length_(length) {
    chunk_length_ = round_up(std::max({kShortestChunk, 16 * slots, length / kMostChunks}), kTile);
    chunks = std::max<int64_t>(1, ceil_div(length, chunk_length_));
    const int64_t elements = p.batch * p.heads * std::max(p.query_length, p.key_length) * dim;
    threads = elements < kLeastParallelElements ? 1 : available_threads;
    if (lead.head_stride < lead.row_stride) {
      const int64_t head_bytes = state_bytes + 4 * kTile * dim * item_size(lead.dtype);
      group = std::clamp<int64_t>(cache_budget() / head_bytes, 1, std::max<int64_t>(p.heads, 1));
    }
    const auto count = [&] { return p.batch * ceil_div(p.heads, group) * chunks; };
    while (group > 1 && threads > 1 && count() < 4 * threads) group = ceil_div(group, 2);
    if (p.heads > 0) group = ceil_div(p.heads, ceil_div(p.heads, group));
    tasks = count();
  }

  // An index of -1 gives a task with nothing in it.
  Task task(int64_t index) const {
    if (index < 0) return {};
    const int64_t groups = ceil_div(heads_, group);
    const int64_t head = index % groups * group, chunk = index / groups % chunks;
    const int64_t start = chunk * chunk_length_;
    return {index / groups / chunks,
            head,
            std::min(group, heads_ - head),
            chunk,
            start,
            std::min(start + chunk_length_, length_)};
  }

  // Where the result of a task's `i`th head is kept, in an array of [batch, heads, chunks].
  int64_t part(const Task& task, int64_t i) const {
    return (task.batch * heads_ + task.head + i) * chunks + task.chunk;
  }

  // Each thread calls `make_worker()` once, and then worker(task, upcoming) for each of its tasks.
  template <class MakeWorker>
  void run(MakeWorker&& make_worker) const {
    parallel_looking_ahead(threads, tasks, [&] {
      return [this, worker = make_worker()](int64_t index, int64_t upcoming) mutable {
        worker(task(index), task(upcoming));
      };
    });
  }

  int threads;
  int64_t group = 1, chunks, tasks;

 private:
  static constexpr int64_t kShortestChunk = 4096, kMostChunks = 256;
  static constexpr int64_t kLeastParallelElements = 1 << 14;

  int64_t heads_, length_, chunk_length_;
};

// The positions of `task` in its `index`th tile.
inline Task tile_of(Task task, int64_t index) {
  task.start += index * kTile;
  task.stop = std::min(task.stop, task.start + kTile);
  return task;
}

inline int64_t tile_count(const Task& task) { return ceil_div(task.stop - task.start, kTile); }

// The rows of a tile's `i`th head.
inline Rows head_rows(const Tensor& tensor, int64_t dim, const Task& tile, int64_t i,
                      const Padding& padding = {}) {
  return Rows(tensor, dim, tile.batch, tile.head + i, tile.start, tile.stop - tile.start, padding);
}

inline void prefetch(Prefetcher& ahead, const Tensor& tensor, int64_t dim, const Task& tile) {
  if (tile.start < tile.stop)
    ahead.add(head_rows(tensor, dim, tile, 0), tensor.span(tile.head, tile.heads),
              tensor.head_stride);
}

}  // namespace probsparse::PROBSPARSE_ISA
