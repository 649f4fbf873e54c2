// Gaussian elimination with row exchanges, of a matrix that has a narrow band below its diagonal.
#pragma once

#include "../functions.h"
#include "layout.h"

namespace ccrn {
namespace {

// Adds factor·from to `to`, in whole packs from the one that holds `first` up to `end`.
CCRN_INLINE void AddScaled(double factor, const double* from, Index first, Index end, double* to) {
  for (Index i = first / kLanes; i < end / kLanes; ++i) {
    reinterpret_cast<Pack*>(to)[i] += factor * reinterpret_cast<const Pack*>(from)[i];
  }
}

class Hessenberg {
 public:
  Hessenberg(Index size, Index below, Arena& arena)
      : size_(size),
        below_(below),
        stride_(RoundUp(size, kLanes)),
        values_(arena.Take<double>(size * stride_)),
        shares_(arena.Take<double>(size * below)),
        rows_(arena.Take<double*>(size)),
        swaps_(arena.Take<Index>(size)) {}

  void Clear() {
    std::memset(values_, 0, sizeof(double) * size_ * stride_);
    for (Index s = 0; s < size_; ++s) rows_[s] = values_ + s * stride_;
  }

  double* operator[](Index row) const { return rows_[row]; }

  void Factorise() {
    for (Index k = 0; k < size_; ++k) {
      Index best = k;
      for (Index s = k + 1; s < End(k); ++s)
        best = Abs(rows_[s][k]) > Abs(rows_[best][k]) ? s : best;
      Swap(rows_[k], rows_[swaps_[k] = best]);
      const double scale = -1 / rows_[k][k];
      for (Index s = k + 1; s < End(k); ++s) {
        const double share = Share(k, s) = rows_[s][k] * scale;
        if (share != 0) AddScaled(share, rows_[k], k, stride_, rows_[s]);
      }
    }
  }

  // Replaces x with A⁻¹ x.
  void Right(double* x) const {
    for (Index k = 0; k < size_; ++k) {
      Swap(x[k], x[swaps_[k]]);
      for (Index s = k + 1; s < End(k); ++s) x[s] += Share(k, s) * x[k];
    }
    for (Index k = size_ - 1; k >= 0; --k) {
      x[k] /= rows_[k][k];
      for (Index s = 0; s < k; ++s) x[s] -= rows_[s][k] * x[k];
    }
  }

  // Gives the last row of A⁻¹.
  void LastRow(double* y) const {
    for (Index k = size_ - 1; k >= 0; --k) {
      y[k] = k == size_ - 1 ? 1 / rows_[k][k] : 0;
      for (Index s = k + 1; s < End(k); ++s) y[k] += Share(k, s) * y[s];
      Swap(y[k], y[swaps_[k]]);
    }
  }

 private:
  template <class T>
  static void Swap(T& a, T& b) {
    const T first = a;
    a = b, b = first;
  }

  Index End(Index k) const { return Min(k + below_ + 1, size_); }
  double& Share(Index k, Index s) const { return shares_[k * below_ + s - k - 1]; }

  const Index size_, below_, stride_;
  double *const values_, *const shares_, **const rows_;
  Index* const swaps_;
};

}  // namespace
}  // namespace ccrn
