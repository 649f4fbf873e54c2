// An elimination that keeps its factors, and the solutions that follow from them.
//
// It factorises A = diag(leak + the sum of each state's moves) - moves. In row p, column p holds
// 1 / pivot, the later columns its moves among the states that were left, and the earlier ones the
// multipliers of narrow.h. Rows, columns and vectors are indexed by position, as in sources.h.
#pragma once

#include "narrow.h"
#include "wide.h"

namespace ccrn {
namespace {

// In place of a half-width W, where that is not known when compiling.
constexpr Index kAnyWidth = 0;

// The factors of the chains on the lanes, and kVectors vectors, in `FactorScratch` values.
template <class V, Index W>
class Factors {
 public:
  // `order` may be null.
  Factors(const Band& band, const Order* order, void* scratch)
      : band_(band),
        vectors_(static_cast<V*>(scratch)),
        rows_(vectors_ + kVectors * VectorLength(band)),
        wide_(band, order, AllRows(band), rows_) {
    assert(kWide || (W == band.width && order == nullptr));
    // The vectors, and after them the W rows that a narrow band has before its first.
    std::memset(scratch, 0, sizeof(V) * (kVectors * VectorLength(band) + W * kNarrowRowLength));
  }

  // One of the vectors, [S], with zeros for a half-width beyond each end.
  V* Vector(Index number) const {
    assert(0 <= number && number < kVectors);
    return vectors_ + number * VectorLength(band_) + Width();
  }

  // Factorises, and notes each pivot but the last. `load(p, moves, carried)` writes row p as in
  // sources.h, and the first `CarriedCount` of what it carries: its leak, then right-hand sides.
  template <Index CarriedCount, class Load>
  CCRN_INLINE void Eliminate(Load load, Tally<V>& tally) {
    if constexpr (kWide) {
      wide_.template Eliminate<CarriedCount>(load, tally);
    } else {
      V loaded[2 * W + 1] = {};  // stays zero where the chain has no move
      for (Index p = 0; p < band_.states; ++p) {
        V carried[kCarried];
        load(p, loaded + W, carried);
        EliminateNarrowRow<CarriedCount>(p, loaded, carried, tally);
      }
    }
  }

  // The last row has nowhere to move, so its pivot is its leak.
  V LastPivot() const { return Diagonal(band_.states - 1)[CarriedOffset() + carry::kLeak]; }

  // Writes A⁻¹·b to two of the vectors, for the two right-hand sides b that the rows carried. From
  // the last position back, x[p] = (b[p] + the sum over d of move(p → p + d)·x[p + d]) / pivot.
  CCRN_INLINE void SolveRight(V* first, V* second) const {
    const Index width = Width();
    for (Index p = band_.states - 1; p >= 0; --p) {
      const V* row = Diagonal(p);
      V first_sum = row[CarriedOffset() + carry::kFirstSide];
      V second_sum = row[CarriedOffset() + carry::kSecondSide];
      CCRN_UNROLL for (Index d = width; d > 0; --d) {
        first_sum += row[d] * first[p + d];
        second_sum += row[d] * second[p + d];
      }
      first[p] = first_sum * row[0];
      second[p] = second_sum * row[0];
    }
  }

  // Replaces y, one of the vectors, with y·A⁻¹. It must be zero before the position
  // `first_nonzero`.
  CCRN_INLINE void SolveLeft(V* y, Index first_nonzero) const {
    assert(0 <= first_nonzero && first_nonzero < band_.states);
    const Index width = Width();
    // Forward along the moves.
    for (Index p = first_nonzero; p < band_.states; ++p) {
      const V* row = Diagonal(p);
      y[p] *= row[0];
      const V value = y[p];
      CCRN_UNROLL for (Index d = 1; d <= width; ++d) y[p + d] += value * row[d];
    }
    // Back along the multipliers.
    for (Index p = band_.states - 1; p > 0; --p) {
      const V* row = Diagonal(p);
      const V value = y[p];
      CCRN_UNROLL for (Index d = 1; d <= width; ++d) y[p - d] += value * row[-d];
    }
  }

 private:
  static constexpr bool kWide = W == kAnyWidth;
  // A row of a narrow band is its W multipliers, and then a finished row of narrow.h.
  static constexpr Index kNarrowRowLength = W + kFinishedLength<W>;

  CCRN_INLINE Index Width() const { return kWide ? band_.width : W; }

  // Points at column p of row p, so that entry d is column p + d.
  CCRN_INLINE V* Diagonal(Index p) const {
    if constexpr (kWide) {
      return &wide_.At(0)[0] + p * RowLength(band_);
    } else {
      return rows_ + (p + W) * kNarrowRowLength + W;
    }
  }

  // Where a row has what it carries, from its diagonal.
  CCRN_INLINE Index CarriedOffset() const {
    return kWide ? wide_.At(0).carried - Diagonal(0) : kFinishedCarried<W>;
  }

  // Applies the W rows before row p to its `loaded` moves, [2W + 1], and stores it as factors.
  template <Index CarriedCount>
  CCRN_INLINE void EliminateNarrowRow(Index p, const V* loaded, V* carried, Tally<V>& tally) {
    V moves[2 * W + 1];
    V* row = Diagonal(p);
    CCRN_UNROLL for (Index i = 0; i <= 2 * W; ++i) moves[i] = loaded[i];
    CCRN_UNROLL for (Index i = 0; i < W; ++i) {
      const V* earlier = row - (W - i) * kNarrowRowLength;
      row[i - W] = Reroute<W, CarriedCount>(moves + i, carried, earlier);
    }
    FinishRow<W, CarriedCount>(moves + W, carried, row, p + 1 < band_.states ? &tally : nullptr);
  }

  const Band band_;
  V* const vectors_;
  V* const rows_;
  WideBand<V> wide_;  // on the same rows, and used only with kAnyWidth
};

}  // namespace
}  // namespace ccrn
