// GTH elimination of a band whose half-width W is known when compiling, a row at a time.
//
// To eliminate a state is to send each move into it on along its own moves. For a later row r,
//   multiplier = move(r → p) / pivot(p),     move(r → t) += multiplier·move(p → t) for t > p,
// and likewise for what the rows carry (kernel.h). The pivot is the row's leak plus its moves to
// later positions, so nothing is subtracted.
//
// A row stays in registers while the W before it are applied to it, so each value is stored once.
// It is then finished, and kept as [1 / pivot, its moves to the next W positions, what it carries].
#pragma once

#include "restart.h"

namespace ccrn {
namespace {

// Where a finished row has what it carries, and its length.
template <Index W>
constexpr Index kFinishedCarried = 1 + W;
template <Index W>
constexpr Index kFinishedLength = kFinishedCarried<W> + kCarried;

// Sends moves[0], the move into a finished row, on along that row. That adds to moves[1] up to
// moves[W], and to the first `CarriedCount` of `carried`. Returns the multiplier.
template <Index W, Index CarriedCount>
CCRN_INLINE Pack Reroute(Pack* moves, Pack* carried, const Pack* finished) {
  const Pack multiplier = moves[0] * finished[0];
  CCRN_UNROLL for (Index d = 1; d <= W; ++d) moves[d] += multiplier * finished[d];
  CCRN_UNROLL for (Index i = 0; i < CarriedCount; ++i) {
    carried[i] += multiplier * finished[kFinishedCarried<W> + i];
  }
  return multiplier;
}

// Sums the pivot of a row that has no move back left, and writes the row to `finished`. Its own
// column is moves[0]. The pivot is noted unless `tally` is null, as it is for the last row.
template <Index W, Index CarriedCount>
CCRN_INLINE void FinishRow(const Pack* moves, const Pack* carried, Pack* finished,
                           Tally<Pack>* tally) {
  Pack sums[2] = {carried[carry::kLeak], moves[1]};  // two, which need not wait for each other
  CCRN_UNROLL for (Index d = 2; d <= W; ++d) sums[d & 1] += moves[d];
  const Pack pivot = sums[0] + sums[1];
  const Pack inverse = 1.0 / pivot;
  finished[0] = inverse;
  CCRN_UNROLL for (Index d = 1; d <= W; ++d) finished[d] = moves[d];
  CCRN_UNROLL for (Index i = 0; i < CarriedCount; ++i) {
    finished[kFinishedCarried<W> + i] = carried[i];
  }
  if (tally) tally->Note(pivot, carried[carry::kLeak] * inverse);
}

// The least power of two that is at least `count`.
constexpr Index LeastPowerOfTwo(Index count) {
  Index power = 1;
  while (power < count) power *= 2;
  return power;
}

// Eliminates every state but state 0, where each leaks at the rate `restart` and has its two
// rewards as right-hand sides. Writes what state 0 then carries to `last_carried`, [kCarried].
template <Index W, class Source>
CCRN_INLINE void EliminateNarrow(Source& source, Index states, double restart, Tally<Pack>& tally,
                                 Pack* last_carried) {
  static_assert(1 <= W && W <= kNarrow);
  assert(states >= 1);
  // The latest finished rows, in a ring. Its zeros stand for the rows before the first.
  constexpr Index kRing = LeastPowerOfTwo(W);
  Pack finished[kRing][kFinishedLength<W>] = {};
  Pack loaded[2 * W + 1] = {};  // stays zero where the chain has no move
  for (Index p = 0;; ++p) {
    Pack moves[2 * W + 1];  // to the positions from p - W to p + W
    Pack carried[kCarried] = {Filled<Pack>(restart)};
    source.Load(p, loaded + W, carried + carry::kFirstSide);
    CCRN_UNROLL for (Index i = 0; i <= 2 * W; ++i) moves[i] = loaded[i];
    CCRN_UNROLL for (Index i = 0; i < W; ++i) {
      const Index earlier = p - W + i;
      Reroute<W, kCarried>(moves + i, carried, finished[earlier & (kRing - 1)]);
    }
    if (p + 1 == states) {
      CCRN_UNROLL for (Index i = 0; i < kCarried; ++i) last_carried[i] = carried[i];
      return;
    }
    FinishRow<W, kCarried>(moves + W, carried, finished[p & (kRing - 1)], &tally);
  }
}

}  // namespace
}  // namespace ccrn
