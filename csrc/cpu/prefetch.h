// Fetches the next tile while the matrix products work on this one.
//
// In a [batch, length, heads, dim] tensor one head's rows are far apart, which defeats the hardware
// prefetcher. So a task walks several heads together, and asks for their rows in address order, one
// cache line for each step of a product.
#pragma once

#include "cpu/tile.h"

namespace probsparse::PROBSPARSE_ISA {

class Prefetcher {
 public:
  // `lines` cache lines, `step` bytes apart.
  struct Run {
    uintptr_t address, step;
    int64_t lines;
  };

  void clear() { count_ = next_ = 0, lines_left_ = 0; }

  // Queues `rows` for `heads` heads that lie `head_stride` elements apart.
  void add(const Rows& rows, int64_t heads, int64_t head_stride) {
    if (rows.column_stride != 1 || rows.count <= 0 || count_ == kCapacity) return;
    if (heads > 1 && head_stride != rows.dim) return;
    const int64_t size = item_size(rows.dtype);
    int64_t bytes = heads * rows.dim * size, runs = rows.count;
    if (rows.row_stride * size == bytes) bytes *= std::exchange(runs, 1);
    if (bytes < kShortestRun) return;
    queue_[count_++] = {reinterpret_cast<uintptr_t>(rows.data),
                        static_cast<uintptr_t>(rows.row_stride * size), ceil_div(bytes, kCacheLine),
                        runs};
  }

  // The next run of at most `most` lines. Once the queue is empty, it is one line already in cache.
  PROBSPARSE_INLINE Run take(int64_t most) {
    if (lines_left_ == 0) {
      if (next_ == count_) return {reinterpret_cast<uintptr_t>(this), 0, most};
      Region& region = queue_[next_];
      address_ = region.address;
      lines_left_ = region.lines;
      region.address += region.stride;
      next_ += --region.runs == 0;
    }
    const Run run{address_, kCacheLine, std::min(most, lines_left_)};
    address_ += run.lines * kCacheLine;
    lines_left_ -= run.lines;
    return run;
  }

  static PROBSPARSE_INLINE void fetch(uintptr_t address) {
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
  }

  // For loops without a matrix product to hide behind.
  PROBSPARSE_INLINE void fetch_lines(int64_t lines) {
    while (lines > 0 && (lines_left_ > 0 || next_ < count_)) {
      const Run run = take(lines);
      for (int64_t i = 0; i < run.lines; ++i) fetch(run.address + i * kCacheLine);
      lines -= run.lines;
    }
  }

 private:
  static constexpr int kCapacity = 3, kShortestRun = 4 * kCacheLine;
  struct Region {
    uintptr_t address, stride;
    int64_t lines, runs;
  };

  Region queue_[kCapacity];
  int count_ = 0, next_ = 0;
  uintptr_t address_ = 0;
  int64_t lines_left_ = 0;
};

}  // namespace probsparse::PROBSPARSE_ISA
