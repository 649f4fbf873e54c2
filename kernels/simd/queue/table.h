// The table of a queue's moves, [phase][column][choice taken, declined].
//
// A slot is busy if the queue holds a packet, and then it either serves or keeps that packet. The
// columns are the chances of the moves that serve (D), of those that keep (K), and of those of an
// idle slot. Move k takes phase s to s + offsets[k], and the first of each kind stays in s. Three
// more columns follow: the chance to serve, the reward of a busy slot, and that of an idle one.
#pragma once

#include <cassert>

#include "../kernel.h"

namespace ccrn {
namespace {

// The moves from `first` up to but not including `end`.
struct MoveRange {
  Index first;
  Index end;
};

// One column of the table, in one phase.
struct TableEntry {
  double taken;
  double declined;

  bool IsPresent() const { return taken != 0 || declined != 0; }
};

class QueueTable {
 public:
  explicit QueueTable(const Problem& problem)
      : values_(problem.table),
        first_kept_(FindFirstKept(problem)),
        first_idle_(problem.split),
        moves_(problem.band.count),
        is_varied_(problem.table_is_varied) {}

  TableEntry At(Index phase, Index column) const {
    assert(0 <= column && column < Columns());
    const double* pair = values_ + 2 * (phase * Columns() + column);
    return {pair[0], pair[1]};
  }

  MoveRange Served() const { return {0, first_kept_}; }
  MoveRange Kept() const { return {first_kept_, first_idle_}; }
  MoveRange Busy() const { return {0, first_idle_}; }
  MoveRange Idle() const { return {first_idle_, moves_}; }
  MoveRange All() const { return {0, moves_}; }

  // Those that change the phase.
  MoveRange ServedAway() const { return {1, first_kept_}; }
  MoveRange KeptAway() const { return {first_kept_ + 1, first_idle_}; }

  // Single columns.
  Index ServedInPlace() const { return 0; }
  Index KeptInPlace() const { return first_kept_; }
  Index Service() const { return moves_; }
  Index BusyReward() const { return moves_ + 1; }
  Index IdleReward() const { return moves_ + 2; }

  Index Columns() const { return moves_ + 3; }

  // Whether a column depends on the choice of a busy slot, and not on that of an idle one.
  bool OfBusySlot(Index column) const {
    return column < first_idle_ || column == Service() || column == BusyReward();
  }

  // Whether an entry can make a difference to the results. One that is 0 still has a gradient.
  bool Matters(Index phase, Index column) const {
    return is_varied_ || At(phase, column).IsPresent();
  }

 private:
  // The moves that keep begin at the second offset of 0.
  static Index FindFirstKept(const Problem& problem) {
    Index move = 1;
    while (problem.band.offsets[move] != 0) ++move;
    assert(move < problem.split);
    return move;
  }

  const double* const values_;
  const Index first_kept_;
  const Index first_idle_;
  const Index moves_;
  const bool is_varied_;
};

}  // namespace
}  // namespace ccrn
