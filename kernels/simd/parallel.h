// Spreads the chains of one call over the threads of a pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#include "kernel.h"

namespace ccrn {

// Hands out the numbers [0, count) to every thread that calls Work.
//
// The caller works too, and then waits only for tasks that another thread has begun. So it cannot
// deadlock when it runs on the pool itself and no other thread is free.
class Tasks {
 public:
  using Task = std::function<void(Index task, void* scratch)>;

  Tasks(Index count, size_t scratch_bytes, Task task)
      : count_(count), scratch_bytes_(scratch_bytes), task_(std::move(task)) {}

  void Work() {
    Index task = next_++, finished = 0;
    if (task >= count_) return;
    void* scratch = operator new(scratch_bytes_, kAlignment, std::nothrow);
    bool had_memory = scratch;
    for (; task < count_; task = next_++, ++finished) {
      try {
        if (had_memory) task_(task, scratch);
      } catch (const std::bad_alloc&) {
        had_memory = false;
      }
    }
    std::lock_guard<std::mutex> lock(mutex_);
    out_of_memory_ |= !had_memory;
    operator delete(scratch, kAlignment);
    if ((finished_ += finished) == count_) all_finished_.notify_one();
  }

  // False if a thread could not get the memory that it needed.
  bool Wait() {
    std::unique_lock<std::mutex> lock(mutex_);
    all_finished_.wait(lock, [this] { return finished_ == count_; });
    return !out_of_memory_;
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  const Index count_;
  const size_t scratch_bytes_;
  const Task task_;
  std::atomic<Index> next_{0};
  std::mutex mutex_;
  std::condition_variable all_finished_;
  Index finished_ = 0;
  bool out_of_memory_ = false;
};

// A pool with the interface of XLA's, for calls that do not come through XLA.
class OwnThreads {
 public:
  explicit OwnThreads(Index count) : count_(count) {}
  ~OwnThreads() {
    for (std::thread& thread : threads_) thread.join();
  }

  Index num_threads() const { return count_; }

  template <class Function>
  void Schedule(Function function) {
    try {
      threads_.emplace_back(std::move(function));
    } catch (const std::system_error&) {  // no thread to be had: the caller does its share
    }
  }

 private:
  const Index count_;
  std::vector<std::thread> threads_;
};

// Subnormal numbers are a hundred times slower on x86, and far below the restart. XLA flushes them
// on its own threads; this does so on any.
struct FlushSubnormals {
#ifdef CCRN_X86
  const unsigned saved = __builtin_ia32_stmxcsr();
  FlushSubnormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved); }
#endif
};

// How the chains of a call are to be solved.
struct Plan {
  bool packed;
  Index scratch;  // values for one chain
  Index flops;    // of one chain, roughly
};

// Calls run(share) on shares that cover the chains.
template <class Pool, class Run>
bool ForEachShare(Pool& pool, const Plan& plan, Index lanes, const Index* chains, Index count,
                  Run run) {
  constexpr Index kTaskFlops = 1 << 17;
  const Index threads = std::max<Index>(pool.num_threads(), 1);
  const bool packed = plan.packed;
  const Index together = packed ? lanes : 1;
  // Long shares keep the lanes full, where they leave enough to even out the threads.
  const Index packs =
      std::max(1 + kTaskFlops / plan.flops, std::min<Index>(count / (8 * threads * together), 32));
  const Index each = together * packs, shares = (count + each - 1) / each;

  auto tasks =
      std::make_shared<Tasks>(shares, 8 * together * plan.scratch, [=](Index task, void* memory) {
        [[maybe_unused]] const FlushSubnormals flush;
        run(Share{chains + task * each, std::min(each, count - task * each), packed, memory});
      });
  for (Index helper = 1; helper < std::min(threads, shares); ++helper) {
    pool.Schedule([tasks] { tasks->Work(); });
  }
  tasks->Work();
  return tasks->Wait();
}

}  // namespace ccrn
