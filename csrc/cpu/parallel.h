// Runs tasks on torch's own OpenMP threads, so that two pools never spin against each other.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>

namespace probsparse {

// `entry` is the address of GOMP_parallel in the OpenMP runtime that torch loaded. With 0, each
// call starts its own threads.
void use_openmp(uintptr_t entry);

// Calls `body` on `threads` threads at most, and rethrows the first exception.
void run_on_threads(int threads, const std::function<void()>& body);

// Hands out the numbers 0 to count - 1, each once.
class TaskQueue {
 public:
  explicit TaskQueue(int64_t count) : count_(count) {}

  // -1 when none is left.
  int64_t take() {
    const int64_t task = next_.fetch_add(1, std::memory_order_relaxed);
    return task < count_ ? task : -1;
  }

 private:
  std::atomic<int64_t> next_{0};
  const int64_t count_;
};

// Calls `worker(queue)` once on each thread. A worker sets up its scratch, then drains the queue.
template <class Worker>
void parallel(int threads, int64_t tasks, Worker&& worker) {
  if (tasks == 0) return;
  TaskQueue queue(tasks);
  run_on_threads(tasks > 1 ? threads : 1, [&] { worker(queue); });
}

// Each thread calls `make_worker()` once, and then worker(task, upcoming) for each of its tasks.
// `upcoming` is one that the thread has claimed for later, so that it can prefetch for it, or -1.
template <class MakeWorker>
void parallel_looking_ahead(int threads, int64_t tasks, MakeWorker&& make_worker) {
  parallel(threads, tasks, [&](TaskQueue& queue) {
    int64_t task = queue.take();
    if (task < 0) return;
    auto worker = make_worker();
    while (task >= 0) {
      const bool claim = task + 2 * threads < tasks;  // the last tasks go to whoever is free
      const int64_t upcoming = claim ? queue.take() : -1;
      worker(task, upcoming);
      task = claim ? upcoming : queue.take();
    }
  });
}

}  // namespace probsparse
