// An array on the heap. It stands in for std::vector, whose code the linker would share between the
// instruction sets.
#pragma once

#include <cassert>
#include <new>

#include "../kernel.h"

namespace ccrn {
namespace {

template <class T>
class Array {
 public:
  explicit Array(Index size = 0) { Resize(size); }
  Array(const Array&) = delete;
  Array& operator=(const Array&) = delete;
  ~Array() { operator delete(values_, kAlignment); }

  // Gives it this size, and leaves its values undefined.
  void Resize(Index size) {
    if (size > capacity_) {
      void* larger = operator new(sizeof(T) * size, kAlignment);
      operator delete(values_, kAlignment);
      values_ = static_cast<T*>(larger);
      capacity_ = size;
    }
    size_ = size;
  }

  void Fill(const T& value) {
    for (Index i = 0; i < size_; ++i) values_[i] = value;
  }

  CCRN_INLINE T& operator[](Index i) const {
    assert(0 <= i && i < size_);
    return values_[i];
  }

 private:
  static constexpr std::align_val_t kAlignment{kScratchAlignment};

  T* values_ = nullptr;
  Index size_ = 0;
  Index capacity_ = 0;
};

}  // namespace
}  // namespace ccrn
