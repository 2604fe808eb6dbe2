#include "cpu/parallel.h"

#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#if defined(__SSE2__)
#include <emmintrin.h>
#endif

namespace probsparse {
namespace {

using OpenMpParallel = void (*)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
OpenMpParallel openmp_parallel = nullptr;

struct Region {
  const std::function<void()>& body;
  std::mutex mutex{};
  std::exception_ptr error{};

  static void enter(void* self) {
    Region& region = *static_cast<Region*>(self);
    try {
      region.body();
    } catch (...) {
      const std::lock_guard<std::mutex> lock(region.mutex);
      if (!region.error) region.error = std::current_exception();
    }
#if defined(__SSE2__)
    _mm_sfence();  // streaming stores are not ordered by the join
#endif
  }
};

}  // namespace

void use_openmp(uintptr_t entry) { openmp_parallel = reinterpret_cast<OpenMpParallel>(entry); }

void run_on_threads(int threads, const std::function<void()>& body) {
  Region region{body};
  if (threads > 1 && openmp_parallel) {
    openmp_parallel(&Region::enter, &region, threads, 0);
  } else {
    std::vector<std::thread> helpers;
    helpers.reserve(threads);
    try {
      for (int i = 1; i < threads; ++i) helpers.emplace_back(&Region::enter, &region);
    } catch (const std::system_error&) {
      // The threads that did start drain the whole queue.
    }
    Region::enter(&region);
    for (std::thread& helper : helpers) helper.join();
  }
  if (region.error) std::rethrow_exception(region.error);
}

}  // namespace probsparse
