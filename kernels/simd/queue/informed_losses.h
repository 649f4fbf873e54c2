// First-order estimates of what would lower the informed bound. See informed.h.
//
// Each is a sum of differences between gains, weighted by the share of all slots that the policy
// spends at each level and phase. They guide a search, and no bound rests on them.
#pragma once

#include "informed_idle.h"

namespace ccrn {
namespace {

class InformedLosses {
 public:
  InformedLosses(const InformedProcess& process, const InformedBusySlots& busy,
                 const InformedIdleSlots& idle, Arena& arena)
      : process_(process),
        busy_(busy),
        idle_(idle),
        phases_(process.phases),
        top_(process.top),
        idle_shares_(arena.Take<double>(phases_)),
        shares_(arena.Take<double>(phases_ * (top_ + 1))) {}

  // Finds the share of all slots at each busy level and phase, for the two estimates.
  void FindShares() {
    idle_.FindShares(idle_shares_);
    Zero(shares_, phases_ * (top_ + 1));
    process_.ForEachReachable([&](Index s) {
      process_.ForEachMove(s, process_.ChosenEnd(s, 0), process_.table.Idle(),
                           [&](Index t, double chance) { Enter(t, 0, idle_shares_[s] * chance); });
    });
    for (Index s = 0; s < phases_; ++s) {
      if (process_.Reachable(s)) SpreadOverLevels(s);
    }
  }

  // Writes to `losses`, [ends][phases], what the mean reward would lose if the busy slots of a
  // phase took that end at every level. It is -1 for a phase that cannot be reached.
  void StoreLosses(double* losses) const {
    for (Index s = 0; s < phases_; ++s) {
      const bool reachable = process_.Reachable(s);
      for (Index end = 0; end < kEnds; ++end) losses[end * phases_ + s] = reachable ? 0 : -1;
      if (!reachable) continue;
      for (Index level = 1; level <= top_; ++level) {
        const double* gains = busy_.LevelsOf(s)[level].gains;
        const double advantage_of_high = SharesOf(s)[level] * (gains[kHighEnd] - gains[kLowEnd]);
        const Index worse_end = advantage_of_high < 0 ? kHighEnd : kLowEnd;
        losses[worse_end * phases_ + s] += Abs(advantage_of_high);
      }
    }
  }

  // Returns how much of the bound may come from the top level being too low: from the choice to
  // have it stand for itself or for those above it.
  double TruncationError() const {
    double error = 0;
    for (Index s = 0; s < phases_; ++s) {
      if (!process_.Reachable(s)) continue;
      const double* at_top = busy_.LevelsOf(s)[top_].gains;
      const double* above_top = busy_.AboveTopOf(s).gains;
      const double best_at_top = Greater(at_top[kLowEnd], at_top[kHighEnd]);
      const double best_above_top = Greater(above_top[kLowEnd], above_top[kHighEnd]);
      error += SharesOf(s)[top_] * Abs(best_above_top - best_at_top);
    }
    return error;
  }

 private:
  double* SharesOf(Index s) const { return shares_ + s * (top_ + 1); }

  // Adds a flow into phase t, at a level before the slot's arrival.
  void Enter(Index t, Index level, double flow) {
    const double load = process_.load();
    SharesOf(t)[level] += (1 - load) * flow;
    SharesOf(t)[Min(level + 1, top_)] += load * flow;
  }

  // Turns the flows into the levels of a phase into their shares, and passes on what leaves for the
  // later phases. This is the transpose of the solve for the values in informed_busy.h.
  void SpreadOverLevels(Index s) {
    const InformedLevel* levels = busy_.LevelsOf(s);
    double* shares = SharesOf(s);
    for (Index level = top_; level > 1; --level) {
      shares[level - 1] += shares[level] * levels[level].falls * levels[level].per_pivot;
    }
    for (Index level = 1; level <= top_; ++level) {
      if (level > 1) shares[level] += shares[level - 1] * levels[level - 1].climbs;
      shares[level] *= levels[level].per_pivot;
      process_.ForEachExit(s, level, [&](Index t, double chance, Index next_level) {
        Enter(t, next_level, shares[level] * chance);
      });
    }
  }

  const InformedProcess& process_;
  const InformedBusySlots& busy_;
  const InformedIdleSlots& idle_;
  const Index phases_;
  const Index top_;
  double* const idle_shares_;  // [phases]
  double* const shares_;       // [phases][top + 1] of which level 0 is not read
};

}  // namespace
}  // namespace ccrn
