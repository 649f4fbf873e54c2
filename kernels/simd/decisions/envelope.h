// GTH elimination of a chain whose moves lie in an envelope: a band whose edges may vary by row.
//
// It solves A·x = b, where A = diag(leak + the sum of each state's moves) - moves. A state's leak
// is the rate at which it leaves the chain. Each pivot is a sum, so nothing is subtracted. A block
// diagonal matrix is an envelope too, and each of its blocks can be solved alone.
#pragma once

#include "../functions.h"
#include "array.h"

namespace ccrn {
namespace {

// A run of states or of columns, with both ends included. It is empty if `last` is below `first`.
struct Reach {
  Index first;
  Index last;

  void Include(Reach other) {
    first = other.first < first ? other.first : first;
    last = other.last > last ? other.last : last;
  }
};

class Envelope {
 public:
  explicit Envelope(Index size) : rows_(size), size_(size) {}

  // Makes room for moves from each state s to those in reach[s], which holds s. All are 0 at first.
  void Clear(const Array<Reach>& reach) {
    Index count = 0;
    Index last =
        0;  // eliminating a state passes its moves on, so no row ends before an earlier one
    for (Index s = 0; s < size_; ++s) {
      last = reach[s].last > last ? reach[s].last : last;
      rows_[s].reach = {reach[s].first, last};
      rows_[s].column_0 = count - reach[s].first;
      count += last - reach[s].first + 1;
    }
    entries_.Resize(count);
    entries_.Fill(0);
  }

  Reach ReachOf(Index s) const { return rows_[s].reach; }
  double& Leak(Index s) { return rows_[s].leak; }

  // The move from s to t. After `Factorise`, it is a multiplier if t is before s.
  CCRN_INLINE double& At(Index s, Index t) const {
    assert(rows_[s].reach.first <= t && t <= rows_[s].reach.last);
    return entries_[rows_[s].column_0 + t];
  }

  // Eliminates the states from the first to the last, one row at a time.
  void Factorise() {
    for (Index s = 0; s < size_; ++s) {
      Row& row = rows_[s];
      for (Index earlier = row.reach.first; earlier < s; ++earlier) {
        const Row& gone = rows_[earlier];
        const double multiplier = At(s, earlier) *= gone.per_pivot;
        if (multiplier == 0) continue;
        row.leak += multiplier * gone.leak;
        const double* __restrict from = &At(earlier, earlier);
        double* __restrict to = &At(s, earlier);
        for (Index k = 1; k <= gone.reach.last - earlier; ++k) to[k] += multiplier * from[k];
      }
      double pivot = row.leak;
      for (Index later = s + 1; later <= row.reach.last; ++later) pivot += At(s, later);
      row.per_pivot = 1 / pivot;
    }
  }

  // Replaces b with A⁻¹·b on the states of one block. b[s] is at x[s].
  template <class V>
  CCRN_INLINE void Solve(Reach block, V* x) const {
    for (Index s = block.first + 1; s <= block.last; ++s) {
      V sum = x[s];
      for (Index t = rows_[s].reach.first; t < s; ++t) sum += At(s, t) * x[t];
      x[s] = sum;
    }
    for (Index s = block.last; s >= block.first; --s) {
      V sum = x[s];
      for (Index t = rows_[s].reach.last; t > s; --t) sum += At(s, t) * x[t];
      x[s] = rows_[s].per_pivot * sum;
    }
  }

  // The same with the transpose of A. It turns the flows into the states into their visits.
  void SolveTransposed(Reach block, double* x) const {
    for (Index s = block.first; s <= block.last; ++s) {
      const double visits = x[s] *= rows_[s].per_pivot;
      for (Index t = s + 1; t <= rows_[s].reach.last; ++t) x[t] += At(s, t) * visits;
    }
    for (Index s = block.last; s > block.first; --s) {
      const double visits = x[s];
      for (Index t = rows_[s].reach.first; t < s; ++t) x[t] += At(s, t) * visits;
    }
  }

 private:
  struct Row {
    Reach reach;
    Index column_0;  // where the row's entry for state 0 would be
    double leak;
    double per_pivot;
  };

  Array<Row> rows_;
  Array<double> entries_;
  const Index size_;
};

}  // namespace
}  // namespace ccrn
