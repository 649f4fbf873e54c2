// GTH elimination of a band of half-width W, a row at a time. The row stays in registers while the
// W before it are applied, so each value is stored once.
//
// A finished row is its pivot's reciprocal, its W moves onward, and then what it carries.
#pragma once

#include "restart.h"

namespace ccrn {
namespace {

template <Index W>
constexpr Index kFinishedLength = 1 + W + kCarried;

// Sends `moves[0]`, the move into a finished row, on along that row. Returns the multiplier.
template <Index W, Index Carried>
CCRN_INLINE Pack Reroute(Pack* moves, Pack* carried, const Pack* finished) {
  const Pack share = moves[0] * finished[0];
  CCRN_UNROLL for (Index d = 1; d <= W; ++d) moves[d] += share * finished[d];
  CCRN_UNROLL for (Index e = 0; e < Carried; ++e) carried[e] += share * finished[1 + W + e];
  return share;
}

// Finishes the row whose own column is `moves[0]`. State 0's pivot is not for the tally.
template <Index W, Index Carried>
CCRN_INLINE void Finish(const Pack* moves, const Pack* carried, Pack* row, Tally<Pack>* tally) {
  Pack sums[2] = {carried[0], moves[1]};
  CCRN_UNROLL for (Index d = 2; d <= W; ++d) sums[d & 1] += moves[d];
  const Pack pivot = sums[0] + sums[1], inverse = 1.0 / pivot;
  row[0] = inverse;
  CCRN_UNROLL for (Index d = 1; d <= W; ++d) row[d] = moves[d];
  CCRN_UNROLL for (Index e = 0; e < Carried; ++e) row[1 + W + e] = carried[e];
  if (tally) tally->Note(pivot, carried[0] * inverse);
}

// Leaves in `last` what state 0 carries once every other state is gone: the leak and two rewards.
template <Index W, class Source>
CCRN_INLINE void EliminateNarrow(Source& source, Index states, double restart, Tally<Pack>& tally,
                                 Pack* last) {
  constexpr Index kRing = W <= 1 ? 1 : W <= 2 ? 2 : W <= 4 ? 4 : 8;
  Pack rows[kRing][kFinishedLength<W>] = {}, given[2 * W + 1] = {};
  for (Index p = 0;; ++p) {
    Pack moves[2 * W + 1], carried[kCarried] = {Filled<Pack>(restart)};
    source.Load(p, given + W, carried + 1);
    CCRN_UNROLL for (Index i = 0; i <= 2 * W; ++i) moves[i] = given[i];
    CCRN_UNROLL for (Index i = 0; i < W; ++i) {
      Reroute<W, kCarried>(moves + i, carried, rows[(p - W + i) & (kRing - 1)]);
    }
    if (p + 1 == states) {
      CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) last[e] = carried[e];
      return;
    }
    Finish<W, kCarried>(moves + W, carried, rows[p & (kRing - 1)], &tally);
  }
}

}  // namespace
}  // namespace ccrn
