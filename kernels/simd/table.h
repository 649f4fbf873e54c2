// The table that two-mode chains share: [S states][K moves, then 2 rewards][chosen, declined].
//
// In each mode and state, a chain makes a choice with some probability `yes`. So its chance of
// move k in that mode, and likewise its reward there, is yes·chosen + (1 - yes)·declined.
#pragma once

#include "kernel.h"

namespace ccrn {
namespace {

constexpr Index kModes = 2;

// The chance of a move, or a reward, for each outcome of the choice.
struct Outcomes {
  double chosen;
  double declined;

  CCRN_INLINE bool IsPresent() const { return chosen != 0 || declined != 0; }
  CCRN_INLINE double GainOfChoosing() const { return chosen - declined; }

  template <class V>
  CCRN_INLINE V Expected(V yes) const {
    return yes * chosen + (1.0 - yes) * declined;
  }
};

// Where a table of so many moves has the `chosen` of a state's entry. Its `declined` comes next.
// Entry k is move k, and entry K + mode is the reward of that mode.
CCRN_INLINE Index TableOffset(Index moves, Index state, Index entry) {
  return 2 * (state * (moves + kModes) + entry);
}

// The entries of one state.
class TableRow {
 public:
  // A queue's table has more `entries` for each state, of which this reads only the moves.
  CCRN_INLINE TableRow(const double* table, Index moves, Index entries, Index state)
      : values_(table + 2 * state * entries), moves_(moves) {
    assert(table != nullptr && state >= 0);
  }

  CCRN_INLINE TableRow(const double* table, Index moves, Index state)
      : TableRow(table, moves, moves + kModes, state) {}

  CCRN_INLINE TableRow(const Problem& problem, Index state)
      : TableRow(problem.table, problem.band.count, problem.table_entries, state) {
    assert(state < problem.band.states);
  }

  CCRN_INLINE Outcomes Move(Index k) const {
    assert(0 <= k && k < moves_);
    return Entry(k);
  }

  CCRN_INLINE Outcomes Reward(Index mode) const { return Entry(moves_ + mode); }

 private:
  CCRN_INLINE Outcomes Entry(Index entry) const {
    return {values_[2 * entry], values_[2 * entry + 1]};
  }

  const double* values_;
  Index moves_;
};

}  // namespace
}  // namespace ccrn
