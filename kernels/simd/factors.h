// An elimination that keeps its factors, and the solutions that follow from them.
//
// It factorises A = diag(leak + the sum of each state's moves) - moves. In row p, column p holds
// the pivot's reciprocal, later columns the censored moves, and earlier ones the multipliers.
#pragma once

#include "narrow.h"
#include "wide.h"

namespace ccrn {
namespace {

// W is the band's half-width if that is known when compiling, and otherwise 0.
template <class V, Index W>
class Factors {
 public:
  Factors(const Band& band, const Order* order, void* scratch)
      : band_(band),
        vectors_(static_cast<V*>(scratch)),
        rows_(vectors_ + kVectors * VectorLength(band)),
        wide_(band, order, AllRows(band), rows_) {
    std::memset(scratch, 0, sizeof(V) * (kVectors * VectorLength(band) + W * kLength));
  }

  // One of kVectors, indexed by position, with zeros for a width beyond each end.
  V* Vector(Index number) const { return vectors_ + number * VectorLength(band_) + width(); }

  // `load(p, moves, carried)` gives the leak and `Carried` - 1 right-hand sides, and the moves.
  template <Index Carried, class Load>
  CCRN_INLINE void Eliminate(Load load, Tally<V>& tally) {
    if constexpr (W == 0) {
      wide_.template Eliminate<Carried>(load, tally);
    } else {
      V given[2 * W + 1] = {};
      for (Index p = 0; p < band_.states; ++p) {
        V carried[kCarried];
        load(p, given + W, carried);
        EliminateRow<Carried>(p, given, carried, tally);
      }
    }
  }

  V LastPivot() const { return Row(band_.states - 1)[leak()]; }

  // The solutions of A x = each right-hand side.
  CCRN_INLINE void Right(V* first, V* second) const {
    const Index w = width();
    for (Index p = band_.states - 1; p >= 0; --p) {
      const V* row = Row(p);
      V sums[2] = {row[leak() + 1], row[leak() + 2]};
      CCRN_UNROLL for (Index d = w; d > 0; --d) {
        sums[0] += row[d] * first[p + d], sums[1] += row[d] * second[p + d];
      }
      first[p] = sums[0] * row[0], second[p] = sums[1] * row[0];
    }
  }

  // Replaces y, which is zero before position `first`, with y A⁻¹.
  CCRN_INLINE void Left(V* y, Index first) const {
    const Index w = width();
    for (Index p = first; p < band_.states; ++p) {
      const V* row = Row(p);
      const V value = y[p] *= row[0];
      CCRN_UNROLL for (Index d = 1; d <= w; ++d) y[p + d] += value * row[d];
    }
    for (Index p = band_.states - 1; p > 0; --p) {
      const V *row = Row(p), value = y[p];
      CCRN_UNROLL for (Index d = 1; d <= w; ++d) y[p - d] += value * row[-d];
    }
  }

 private:
  static constexpr Index kLength = W + kFinishedLength<W>;

  CCRN_INLINE Index width() const { return W ? W : band_.width; }
  CCRN_INLINE Index leak() const { return W ? W + 1 : wide_.At(0).carried - Row(0); }

  // Points at the row's own column. A narrow band has W rows of zeros before its first.
  CCRN_INLINE V* Row(Index p) const {
    return W ? rows_ + (p + W) * kLength + W : &wide_.At(0)[0] + p * RowLength(band_);
  }

  template <Index Carried>
  CCRN_INLINE void EliminateRow(Index p, const V* given, V* carried, Tally<V>& tally) {
    V moves[2 * W + 1], *row = Row(p);
    CCRN_UNROLL for (Index i = 0; i <= 2 * W; ++i) moves[i] = given[i];
    CCRN_UNROLL for (Index i = 0; i < W; ++i) {
      row[i - W] = Reroute<W, Carried>(moves + i, carried, row - (W - i) * kLength);
    }
    Finish<W, Carried>(moves + W, carried, row, p + 1 < band_.states ? &tally : nullptr);
  }

  const Band band_;
  V *const vectors_, *const rows_;
  WideBand<V> wide_;
};

}  // namespace
}  // namespace ccrn
