// The threads of calls that do not come through XLA.
//
// To start a thread takes as long as to solve a thousand small chains, so they are kept.
#pragma once

#include <pthread.h>
#include <sched.h>

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

#include "parallel.h"

namespace ccrn {

class KeptThreads {
 public:
  // Those of this process. They are never destroyed, since they may be waiting when it ends.
  static KeptThreads& OfThisProcess() {
    static KeptThreads* kept = [] {
      // A forked child has none of the threads, and its copy of their mutex may be locked.
      pthread_atfork(nullptr, nullptr, [] { kept = new KeptThreads; });
      return new KeptThreads;
    }();
    return *kept;
  }

  // Queues a function, and starts one more thread if there are fewer than `wanted`. If there is no
  // thread at all, the function is dropped.
  void Schedule(std::function<void()> function, Index wanted) {
    {
      const std::lock_guard<std::mutex> lock(mutex_);
      if (started_ < wanted) Start();
      if (started_ == 0) return;  // the caller does it all
      queue_.push_back(std::move(function));
      ++queued_;
    }
    has_work_.notify_one();
  }

 private:
  void Start() try {
    std::thread([this] { Serve(); }).detach();
    ++started_;
  } catch (const std::system_error&) {  // no thread to be had
  }

  [[noreturn]] void Serve() {
    for (;;) {
      WatchBriefly([this] { return queued_ > 0; });  // a loop of calls soon has more
      std::unique_lock<std::mutex> lock(mutex_);
      has_work_.wait(lock, [this] { return queued_ > 0; });
      const std::function<void()> function = std::move(queue_.front());
      queue_.pop_front();
      --queued_;
      lock.unlock();
      function();
    }
  }

  std::mutex mutex_;  // guards what follows, though `queued_` may be read without it
  std::condition_variable has_work_;
  std::deque<std::function<void()>> queue_;
  std::atomic<Index> queued_{0};
  Index started_ = 0;
};

// The cores on which the thread that makes it may run. They may have changed since a kept thread
// was started.
class Affinity {
 public:
#ifdef __linux__
  Affinity() : known_(sched_getaffinity(0, sizeof cores_, &cores_) == 0) {}

  void ApplyToThisThread() const {
    const Affinity own;
    if (known_ && !CPU_EQUAL(&cores_, &own.cores_)) sched_setaffinity(0, sizeof cores_, &cores_);
  }

 private:
  cpu_set_t cores_ = {};
  bool known_;
#else
  void ApplyToThisThread() const {}
#endif
};

// A pool with the interface of XLA's. The calling thread is one of its `count`.
class OwnThreads {
 public:
  explicit OwnThreads(Index count) : count_(count) {}

  Index num_threads() const { return count_; }

  void Schedule(std::function<void()> function) {
    const auto on_callers_cores = [function = std::move(function), callers = Affinity()] {
      callers.ApplyToThisThread();
      function();
    };
    KeptThreads::OfThisProcess().Schedule(on_callers_cores, count_ - 1);
  }

 private:
  const Index count_;
};

}  // namespace ccrn
