// Spreads the chains of one call over the threads of a pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <new>
#include <thread>

#include "kernel.h"

namespace ccrn {

// Returns once a condition holds, or after a moment. A thread that is about to sleep does this
// first, since waking it again can take longer than a small call.
template <class Condition>
void WatchBriefly(Condition holds) {
  using Clock = std::chrono::steady_clock;
  const Clock::time_point end = Clock::now() + std::chrono::microseconds(200);
  while (!holds() && Clock::now() < end) std::this_thread::yield();
}

// Hands out the numbers [0, count) to every thread that calls Work.
//
// The caller works too, and then waits only for tasks that another thread has begun. So it cannot
// deadlock when it runs on the pool itself and no other thread is free.
class Tasks {
 public:
  using Task = std::function<void(Index task, void* scratch)>;

  Tasks(Index count, size_t scratch_bytes, Task task)
      : count_(count), scratch_bytes_(scratch_bytes), task_(std::move(task)) {}

  // Does tasks until none is left to begin, with scratch memory of this thread's own. Once it has
  // run out of memory it only counts them off, so that `Wait` still returns.
  void Work() {
    Index task = next_++;
    if (task >= count_) return;
    void* scratch = operator new(scratch_bytes_, kAlignment, std::nothrow);
    bool had_memory = scratch != nullptr;
    Index taken = 0;
    while (task < count_) {
      try {
        if (had_memory) task_(task, scratch);
      } catch (const std::bad_alloc&) {
        had_memory = false;
      }
      ++taken;
      task = next_++;
    }

    std::lock_guard<std::mutex> lock(mutex_);
    if (!had_memory) out_of_memory_ = true;
    operator delete(scratch, kAlignment);
    finished_ += taken;
    assert(finished_ <= count_);
    if (finished_ == count_) all_finished_.notify_one();
  }

  // Waits for every task. Returns false if a thread could not get the memory that it needed.
  bool Wait() {
    WatchBriefly([this] { return finished_ == count_; });
    std::unique_lock<std::mutex> lock(mutex_);
    all_finished_.wait(lock, [this] { return finished_ == count_; });
    return !out_of_memory_;
  }

 private:
  static constexpr std::align_val_t kAlignment{kScratchAlignment};

  const Index count_;
  const size_t scratch_bytes_;
  const Task task_;
  std::atomic<Index> next_{0};  // the first task that no thread has taken

  std::mutex mutex_;  // guards what follows, though `finished_` may be read without it
  std::condition_variable all_finished_;
  std::atomic<Index> finished_{0};
  bool out_of_memory_ = false;
};

// Makes subnormal numbers count as 0 on this thread, for as long as it lives. They are a hundred
// times slower on x86, and their reciprocals overflow. XLA does the same on its own threads.
struct FlushSubnormals {
#if defined(CCRN_X86)
  // Two bits of the control register MXCSR.
  static constexpr unsigned kFlushResults = 0x8000;
  static constexpr unsigned kFlushInputs = 0x0040;

  const unsigned saved = __builtin_ia32_stmxcsr();
  FlushSubnormals() { __builtin_ia32_ldmxcsr(saved | kFlushResults | kFlushInputs); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved); }
#elif defined(__aarch64__)
  // One bit of the control register FPCR, for both results and inputs.
  static constexpr uint64_t kFlush = uint64_t{1} << 24;

  static void Write(uint64_t bits) { asm volatile("msr fpcr, %0" : : "r"(bits) : "memory"); }

  uint64_t saved;
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved));
    Write(saved | kFlush);
  }
  ~FlushSubnormals() { Write(saved); }
#endif
};

// How the chains of a call are to be solved.
struct Plan {
  bool packed;    // whether each lane takes a chain
  Index scratch;  // values for one chain
  Index flops;    // of one chain, roughly
};

// How many packs go in a share, where `chains_per_pack` of the `count` chains are solved at once.
inline Index PacksPerShare(const Plan& plan, Index count, Index chains_per_pack, Index threads) {
  constexpr Index kTaskFlops = 1 << 17;  // less than this is not worth a task
  constexpr Index kSharesPerThread = 8;
  constexpr Index kLongShare = 32;
  assert(plan.flops > 0);
  const Index worth_a_task = 1 + kTaskFlops / plan.flops;
  // Long shares keep the lanes full, where they leave enough to even out the threads.
  const Index leaves_enough = count / (kSharesPerThread * threads * chains_per_pack);
  return std::max(worth_a_task, std::min(leaves_enough, kLongShare));
}

// Cuts `chains`, [count], into shares, and calls run(share) on each, on the threads of the pool and
// on this one. Returns once all are done: true, or false if memory ran out.
template <class Pool, class Run>
bool ForEachShare(Pool& pool, const Plan& plan, Index lanes, const Index* chains, Index count,
                  Run run) {
  const Index threads = std::max<Index>(pool.num_threads(), 1);
  const bool packed = plan.packed;
  const Index chains_per_pack = packed ? lanes : 1;
  const Index share_length = chains_per_pack * PacksPerShare(plan, count, chains_per_pack, threads);
  const Index share_count = (count + share_length - 1) / share_length;
  const size_t scratch_bytes = sizeof(double) * chains_per_pack * plan.scratch;

  const auto run_share = [=](Index number, void* scratch) {
    [[maybe_unused]] const FlushSubnormals flush;
    const Index first = number * share_length;
    run(Share{chains + first, std::min(share_length, count - first), packed, scratch});
  };
  // Shared, since a thread of the pool may start only after this call has returned.
  const auto tasks = std::make_shared<Tasks>(share_count, scratch_bytes, run_share);
  try {
    for (Index thread = 1; thread < std::min(threads, share_count); ++thread) {
      pool.Schedule([tasks] { tasks->Work(); });
    }
  } catch (const std::bad_alloc&) {  // fewer threads do it, and those at work must be waited for
  }
  tasks->Work();
  return tasks->Wait();
}

}  // namespace ccrn
