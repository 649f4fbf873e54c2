// Gaussian elimination with row exchanges, of a matrix that has a narrow band below its diagonal.
#pragma once

#include <cassert>

#include "../functions.h"
#include "arena.h"

namespace ccrn {
namespace {

// Adds factor·from to `to`, in whole packs from the one that holds `first` up to `end`.
CCRN_INLINE void AddScaled(double factor, const double* from, Index first, Index end, double* to) {
  assert(first >= 0 && end % kLanes == 0);
  for (Index i = first / kLanes; i < end / kLanes; ++i) {
    reinterpret_cast<Pack*>(to)[i] += factor * reinterpret_cast<const Pack*>(from)[i];
  }
}

// A matrix A, [size][size], with at most `below` diagonals under the main one. A caller clears it,
// fills its rows, factorises it, and can then solve with it.
class Hessenberg {
 public:
  Hessenberg(Index size, Index below, Arena& arena)
      : size_(size),
        below_(below),
        stride_(RoundUp(size, kLanes)),
        values_(arena.Take<double>(size * stride_)),
        multipliers_(arena.Take<double>(size * below)),
        rows_(arena.Take<double*>(size)),
        pivot_rows_(arena.Take<Index>(size)) {}

  void Clear() {
    Zero(values_, size_ * stride_);
    for (Index row = 0; row < size_; ++row) rows_[row] = values_ + row * stride_;
  }

  // Returns a row, which is padded to whole packs.
  double* operator[](Index row) const { return rows_[row]; }

  // Leaves the upper triangular factor in the rows, and notes the steps that led to it.
  void Factorise() {
    for (Index k = 0; k < size_; ++k) {
      Index largest = k;
      for (Index row = k + 1; row < BandEnd(k); ++row) {
        largest = Abs(rows_[row][k]) > Abs(rows_[largest][k]) ? row : largest;
      }
      pivot_rows_[k] = largest;
      Swap(rows_[k], rows_[largest]);

      const double scale = -1 / rows_[k][k];
      for (Index row = k + 1; row < BandEnd(k); ++row) {
        const double multiplier = rows_[row][k] * scale;
        Multiplier(k, row) = multiplier;
        if (multiplier != 0) AddScaled(multiplier, rows_[k], k, stride_, rows_[row]);
      }
    }
  }

  // Replaces x, [size], with A⁻¹·x.
  void Solve(double* x) const {
    for (Index k = 0; k < size_; ++k) {
      Swap(x[k], x[pivot_rows_[k]]);
      for (Index row = k + 1; row < BandEnd(k); ++row) x[row] += Multiplier(k, row) * x[k];
    }
    for (Index k = size_ - 1; k >= 0; --k) {
      x[k] /= rows_[k][k];
      for (Index row = 0; row < k; ++row) x[row] -= rows_[row][k] * x[k];
    }
  }

  // Writes the last row of A⁻¹ to y, [size].
  void LastRowOfInverse(double* y) const {
    for (Index k = size_ - 1; k >= 0; --k) {
      y[k] = k == size_ - 1 ? 1 / rows_[k][k] : 0;
      for (Index row = k + 1; row < BandEnd(k); ++row) y[k] += Multiplier(k, row) * y[row];
      Swap(y[k], y[pivot_rows_[k]]);
    }
  }

 private:
  // Not std::swap, of which the linker would keep one copy for all instruction sets.
  template <class T>
  static void Swap(T& a, T& b) {
    const T first = a;
    a = b;
    b = first;
  }

  // From this row on, column k is zero.
  Index BandEnd(Index k) const { return Min(k + below_ + 1, size_); }

  // The multiple of row k that was added to a later row.
  double& Multiplier(Index k, Index row) const {
    assert(k < row && row < BandEnd(k));
    return multipliers_[k * below_ + row - k - 1];
  }

  const Index size_;
  const Index below_;
  const Index stride_;
  double* const values_;       // [size][stride]
  double* const multipliers_;  // [size][below]
  double** const rows_;        // [size] in their order after the exchanges
  Index* const pivot_rows_;    // [size] the row that was exchanged with each
};

}  // namespace
}  // namespace ccrn
