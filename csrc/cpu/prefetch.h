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
  // Addresses to fetch, `step` bytes apart.
  struct Stream {
    uintptr_t address, step;
  };

  void clear() { count_ = next_ = 0, lines_left_ = 0; }

  // Queues `rows` for `heads` heads that lie `head_stride` elements apart.
  void add(const Rows& rows, int64_t heads = 1, int64_t head_stride = 0) {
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

  // A stream of `steps` addresses. Once the queue is empty, it is one line already in cache.
  PROBSPARSE_INLINE Stream take(int64_t steps) {
    if (steps == 0 || !refill()) return {reinterpret_cast<uintptr_t>(this), 0};
    const int64_t lines = std::min(steps, lines_left_);
    const Stream stream{
        address_, lines == steps ? kCacheLine : uint32_t(lines * kCacheLine) / uint32_t(steps)};
    address_ += lines * kCacheLine, lines_left_ -= lines;
    return stream;
  }

  static PROBSPARSE_INLINE void fetch(uintptr_t address) {
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
  }

  // For loops without a matrix product to hide behind.
  PROBSPARSE_INLINE void fetch_lines(int64_t lines) {
    for (; lines > 0 && refill(); --lines, --lines_left_, address_ += kCacheLine) fetch(address_);
  }

 private:
  // Whether any line is left.
  PROBSPARSE_INLINE bool refill() {
    if (lines_left_ > 0) return true;
    if (next_ == count_) return false;
    Region& region = queue_[next_];
    address_ = region.address, lines_left_ = region.lines;
    region.address += region.stride;
    next_ += --region.runs == 0;
    return true;
  }

  static constexpr int kCapacity = 3, kShortestRun = 3 * kCacheLine;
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
