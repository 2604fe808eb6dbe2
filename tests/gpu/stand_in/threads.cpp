// Runs a block's threads as coroutines, as far apart in time as CUDA allows: a thread runs until it
// must wait, and a warp runs all the way to the next barrier before another starts. So a missing
// barrier gives a wrong result in some order. Shared memory starts as NaN in each block, ends where
// the launch said, and has sm_75's limits.
#include <cuda_runtime.h>
#include <sanitizer/asan_interface.h>
#include <ucontext.h>

#include <map>
#include <memory>
#include <numeric>
#include <random>
#include <string>
#include <vector>

dim3 threadIdx, blockIdx, blockDim;
__align__(32) float4 probsparse_shared[4096];

namespace stand_in {

int architecture = 80;

namespace {

enum class State { kDone, kExchanging, kAtBarrier };
constexpr size_t kStackBytes = 128 << 10;

struct Thread {
  void* resume[5];
  std::unique_ptr<char[]> stack;
  State state;
  int line;
  uint32_t offer;
  uintptr_t collectives;  // a hash of those since it last waited
};

Thread threads[1024];
void* scheduler[5];
const std::function<void()>* kernel_body;
uint32_t offers[32];
int votes, counted_votes;
std::map<const void*, size_t> allowed_shared;
std::string failure, skipped_barrier, barriers_passed;
int order;
uintptr_t last_stream;

// The builtins switch stacks without the system call that swapcontext makes.
[[gnu::noinline, gnu::no_sanitize_address]] void jump(void** to) { __builtin_longjmp(to, 1); }

[[gnu::noinline, gnu::no_sanitize_address]] void transfer(void** from, void** to) {
  if (!__builtin_setjmp(from)) jump(to);
}

void wait(State state, int line) {
  Thread& self = threads[threadIdx.x];
  self.state = state, self.line = line;
  transfer(self.resume, scheduler);
}

void serve() {
  for (;;) {
    wait(State::kDone, 0);
    (*kernel_body)();
  }
}

[[gnu::noinline, gnu::no_sanitize_address]] void start(Thread& thread) {
  static ucontext_t context;
  thread.stack.reset(new char[kStackBytes]);
  getcontext(&context);
  context.uc_stack = {thread.stack.get(), 0, kStackBytes};
  makecontext(&context, serve, 0);
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// Order 0 is ascending, 1 descending, and any other is the seed of a shuffle.
std::vector<unsigned> in_order(unsigned count, std::minstd_rand& random) {
  std::vector<unsigned> items(count);
  std::iota(items.begin(), items.end(), 0);
  if (order == 1) std::reverse(items.begin(), items.end());
  if (order > 1) std::shuffle(items.begin(), items.end(), random);
  return items;
}

bool together(const Thread* first, unsigned count) {
  return std::all_of(first, first + count, [&](const Thread& thread) {
    return thread.state == first->state && thread.line == first->line;
  });
}

bool run_block(std::minstd_rand& random) {
  do {
    counted_votes = votes, votes = 0;
    for (const unsigned warp : in_order(blockDim.x / 32, random)) {
      Thread* lanes = threads + 32 * warp;
      const std::vector<unsigned> lane_order = in_order(32, random);
      do {
        for (const unsigned lane : lane_order) {
          threadIdx.x = 32 * warp + lane;
          lanes[lane].collectives = 0;
          transfer(scheduler, lanes[lane].resume);
        }
        if (!together(lanes, 32)) return false;
        for (int lane = 0; lane < 32; ++lane) {
          if (lanes[lane].collectives != lanes->collectives) return false;
          offers[lane] = lanes[lane].offer;
        }
      } while (lanes->state == State::kExchanging);
    }
    if (!together(threads, blockDim.x)) return false;
  } while (threads->state != State::kDone);
  return true;
}

cudaError_t fail(cudaError_t status, const char* why) {
  failure = why;
  return status;
}

}  // namespace

const uint32_t* exchange(unsigned mask, uint32_t offer, int line) {
  threads[threadIdx.x].offer = offer;
  wait(State::kExchanging, mask == 0xffffffffu ? line : -threadIdx.x);
  return offers;
}

void note_collective(uintptr_t what) {
  uintptr_t& hash = threads[threadIdx.x].collectives;
  hash = hash * 1000003 + what;
}

int barrier(int vote, const char* file, int line) {
  if (threadIdx.x == 0 || !skipped_barrier.empty()) {
    const std::string site =
        std::string(std::strrchr(file, '/') + 1) + ":" + std::to_string(line) + " ";
    if (site == skipped_barrier) return vote;
    if (barriers_passed.find(site) == std::string::npos) barriers_passed += site;
  }
  votes += vote != 0;
  wait(State::kAtBarrier, line);
  return counted_votes;
}

cudaError_t allow_shared(const void* kernel, int bytes) {
  if (bytes > 64 << 10) return fail(cudaErrorInvalidValue, "more shared memory than sm_75 has");
  allowed_shared[kernel] = bytes;
  return cudaSuccess;
}

cudaError_t launch(const void* kernel, const std::function<void()>& body, unsigned blocks,
                   unsigned count, size_t shared_bytes, cudaStream_t stream) {
  if (blocks == 0 || count == 0 || count > 1024 || count % 32) {
    return fail(cudaErrorInvalidValue, "a bad grid or block");
  }
  if (shared_bytes > std::max<size_t>(allowed_shared[kernel], 48 << 10)) {
    return fail(cudaErrorInvalidValue, "shared memory past 48 KiB was not asked for");
  }
  kernel_body = &body, blockDim.x = count, last_stream = reinterpret_cast<uintptr_t>(stream);
  for (threadIdx.x = 0; threadIdx.x < count; ++threadIdx.x) {
    if (!threads[threadIdx.x].stack) start(threads[threadIdx.x]);
  }
  ASAN_POISON_MEMORY_REGION(probsparse_shared, sizeof probsparse_shared);
  ASAN_UNPOISON_MEMORY_REGION(probsparse_shared, shared_bytes);
  std::minstd_rand random(order);
  for (const unsigned block : in_order(blocks, random)) {
    blockIdx.x = block;
    std::memset(probsparse_shared, 0xff, shared_bytes);
    if (run_block(random)) continue;
    for (Thread& thread : threads) thread.stack.reset();
    return fail(cudaErrorLaunchFailure, "threads diverged at a barrier, a shuffle or a fragment");
  }
  return cudaSuccess;
}

}  // namespace stand_in

const char* cudaGetErrorString(cudaError_t status) {
  return status == cudaErrorInvalidDevice ? "invalid device" : stand_in::failure.c_str();
}

// What the tests reach through ctypes. A barrier is named "file:line ".
#pragma GCC visibility push(default)
extern "C" {
void set_order(int order) { stand_in::order = order; }
void set_architecture(int architecture) { stand_in::architecture = architecture; }
void skip_barrier(const char* site) { stand_in::skipped_barrier = site; }
const char* barriers_passed() { return stand_in::barriers_passed.c_str(); }
void forget_barriers() { stand_in::barriers_passed.clear(); }
uintptr_t last_stream() { return stand_in::last_stream; }
}
#pragma GCC visibility pop
