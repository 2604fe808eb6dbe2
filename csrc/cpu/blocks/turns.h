// In a backward pass the chunks of a head add to the keys' gradients in their own order, each
// waiting for the one before to pass those keys. So the sums do not depend on the threads.
#pragma once

#include <atomic>
#include <thread>

#include "cpu/blocks/chunk.h"

namespace probsparse::PROBSPARSE_ISA {

// How many keys a chunk, and with it every earlier one of its head, has passed.
struct alignas(kCacheLine) Progress {
  std::atomic<int64_t> passed{0};
};

struct Turn {
  // Calls add() once the chunk before has passed `keys` keys.
  template <class Add>
  void pass(int64_t keys, Add&& add) const {
    while (before && before->passed.load(std::memory_order_acquire) < keys) {
      std::this_thread::yield();
    }
    add();
    own->passed.store(keys, std::memory_order_release);
  }

  const Progress* before;
  Progress* own;
};

// Calls run(task, turn) of each thread's Worker. That must not throw, or the next chunk would wait
// for ever.
template <class Worker>
void run_in_turns(const AttendBlocksBackwardProblem& p, const Chunks& chunks, int threads) {
  std::vector<Progress> progress(chunks.heads * chunks.each);
  parallel(threads, chunks.heads * chunks.each, [&](TaskQueue& queue) {
    Worker worker(p, chunks);
    // A few heads alternate, so that the chunk before has usually ended. It has always begun.
    const int64_t round = 2 * threads;
    for (int64_t task; (task = queue.take()) >= 0;) {
      const int64_t first = task / (round * chunks.each) * round, rest = task - first * chunks.each;
      const int64_t heads = std::min(round, chunks.heads - first);
      const int64_t head = first + rest % heads, chunk = rest / heads;
      Progress* const own = &progress[head * chunks.each + chunk];
      const Turn turn{chunk > 0 ? own - 1 : nullptr, own};
      worker.run(chunks.task(head, chunk), turn);
      turn.pass(INT64_MAX, [] {});
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
