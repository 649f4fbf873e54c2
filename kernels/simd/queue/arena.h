// The scratch memory of a queue's solvers, which is taken once and used for chain after chain.
#pragma once

#include <cassert>
#include <cstring>

#include "../kernel.h"

namespace ccrn {
namespace {

// The least multiple of `step` that is at least `count`.
constexpr Index RoundUp(Index count, Index step) { return (count + step - 1) / step * step; }

template <class T>
void Zero(T* values, Index count) {
  assert(count >= 0);
  std::memset(static_cast<void*>(values), 0, sizeof(T) * count);
}

// Hands out the parts of one block of memory, each a whole number of cache lines from its start.
// It does not own the block. layout.h says how large that must be.
class Arena {
 public:
  Arena(void* memory, Index bytes) : next_(static_cast<char*>(memory)), free_bytes_(bytes) {}

  // A copy would hand out the same parts again.
  Arena(const Arena&) = delete;

  // Returns room for `count` values, which are not initialised.
  template <class T>
  T* Take(Index count) {
    const Index bytes = RoundUp(count * sizeof(T), kCacheLineBytes);
    assert(0 <= bytes && bytes <= free_bytes_);
    T* part = reinterpret_cast<T*>(next_);
    next_ += bytes;
    free_bytes_ -= bytes;
    return part;
  }

 private:
  static constexpr Index kCacheLineBytes = 64;

  char* next_;
  Index free_bytes_;
};

}  // namespace
}  // namespace ccrn
