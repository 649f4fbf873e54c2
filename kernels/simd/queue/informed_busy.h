// The values and the best choices of the busy slots, for the informed bound. See informed.h.
//
// A busy slot earns nothing and never lowers the phase. So once the later phases have their values,
// and level 0 has its own, the levels q of one phase are a small birth-death decision process:
//
//     (falls + climbs + leaves)·w[q] = falls·w[q - 1] + climbs·w[q + 1] + from_exits[q]
//
// where from_exits is the mean value that the moves to later phases lead to. The gain of an action
// is the right side less the left. It is 0 for the policy's own, and above 0 for a better one.
#pragma once

#include "informed_process.h"

namespace ccrn {
namespace {

// What is known of one level of one phase.
struct InformedLevel {
  // Under the policy.
  double falls;
  double climbs;
  double per_pivot;  // 1 over the chance to leave this level, and not come back from above

  double value;           // w, at the start of a slot
  double before_arrival;  // (1 - λ)·w[q] + λ·w[q + 1], the value before a slot's arrival is known

  double from_exits[kEnds];
  double gains[kEnds];
};

// The same for a slot above the top level, where the value is that of the top at every level.
struct AboveTop {
  double from_exits[kEnds];
  double gains[kEnds];
};

class InformedBusySlots {
  using Action = InformedProcess::Action;

 public:
  InformedBusySlots(InformedProcess& process, Arena& arena)
      : process_(process),
        top_(process.top),
        levels_(arena.Take<InformedLevel>(process.phases * (top_ + 2))),
        above_(arena.Take<AboveTop>(process.phases)) {}

  // Returns the levels of a phase, from 0 to one above the top.
  InformedLevel* LevelsOf(Index s) const { return levels_ + s * (top_ + 2); }
  const AboveTop& AboveTopOf(Index s) const { return above_[s]; }

  // Eliminates the levels of one phase under the policy, from the top down, with no subtraction.
  void Factorise(Index s) {
    // A top that could neither fall nor change its phase would never be left.
    const Action& at_top = process_.ActionAt(s, process_.ChosenEnd(s, top_));
    if (at_top.leaves < kIdleDiscount) process_.TopDecision(s) = 0;

    double higher_leaves = 0;  // the chance that the phase changes before the level above falls
    for (Index level = top_; level > 0; --level) {
      const Action& action = process_.ActionAt(s, process_.ChosenEnd(s, level));
      InformedLevel& own = LevelsOf(s)[level];
      own.falls = process_.StandsForHigher(s, level) ? 0 : action.falls;
      own.climbs = level == top_ ? 0 : action.climbs;
      const double leaves = action.leaves + own.climbs * higher_leaves;
      own.per_pivot = 1 / (own.falls + leaves);
      higher_leaves = leaves * own.per_pivot;
    }
  }

  // Finds the best choices of one phase and their values, by policy iteration. The later phases
  // must be done. Returns the most that any action still gains, at any level.
  double Improve(Index s, double rounding) {
    SumExits(s);
    double most_gain = 0;
    for (Index round = 0; round < kMostPolicyRounds; ++round) {
      SolveValues(s);
      most_gain = FindGains(s);
      if (!ChooseBest(s, rounding)) break;
      Factorise(s);
    }
    InformedLevel* levels = LevelsOf(s);
    const double load = process_.load();
    for (Index level = 0; level <= top_; ++level) {
      levels[level].before_arrival =
          (1 - load) * levels[level].value + load * levels[level + 1].value;
    }
    return most_gain;
  }

 private:
  // Finds from_exits for both ends, at each level of a phase and above the top.
  void SumExits(Index s) {
    InformedLevel* levels = LevelsOf(s);
    for (Index end = 0; end < kEnds; ++end) {
      double from_above_top = 0;
      for (Index level = 1; level <= top_; ++level) levels[level].from_exits[end] = 0;
      const auto add_exit = [&](Index t, double chance, Index packets_served) {
        const InformedLevel* others = LevelsOf(t);
        for (Index level = 1; level <= top_; ++level) {
          levels[level].from_exits[end] += chance * others[level - packets_served].before_arrival;
        }
        from_above_top += chance * others[top_].value;
      };
      process_.ForEachMove(s, end, process_.table.ServedAway(),
                           [&](Index t, double chance) { add_exit(t, chance, 1); });
      process_.ForEachMove(s, end, process_.table.KeptAway(),
                           [&](Index t, double chance) { add_exit(t, chance, 0); });
      above_[s].from_exits[end] = from_above_top;
    }
  }

  // Solves the equation at the top of this file for the policy, with the factors of `Factorise`.
  void SolveValues(Index s) {
    InformedLevel* levels = LevelsOf(s);

    // Going down: the value of changing the phase before the level falls.
    double value = 0;
    for (Index level = top_; level > 0; --level) {
      const Index end = process_.ChosenEnd(s, level);
      InformedLevel& own = levels[level];
      const double from_exits =
          process_.StandsForHigher(s, level) ? above_[s].from_exits[end] : own.from_exits[end];
      value = (from_exits + own.climbs * value) * own.per_pivot;
      own.value = value;
    }

    // Going up: that of falling first.
    for (Index level = 1; level <= top_; ++level) {
      InformedLevel& own = levels[level];
      own.value += own.falls * own.per_pivot * levels[level - 1].value;
    }
    levels[top_ + 1].value = levels[top_].value;
  }

  // Finds the gain of each end, at each level and above the top. Returns the largest, or 0.
  double FindGains(Index s) {
    InformedLevel* levels = LevelsOf(s);
    AboveTop& above = above_[s];
    double most = 0;
    for (Index end = 0; end < kEnds; ++end) {
      const Action& action = process_.ActionAt(s, end);
      for (Index level = 1; level <= top_; ++level) {
        InformedLevel& own = levels[level];
        const double step_down = levels[level - 1].value - own.value;
        const double step_up = levels[level + 1].value - own.value;
        own.gains[end] = own.from_exits[end] + action.falls * step_down + action.climbs * step_up -
                         action.leaves * own.value;
        most = Greater(own.gains[end], most);
      }
      above.gains[end] = above.from_exits[end] - action.leaves * levels[top_].value;
      most = GreaterOrNaN(most, above.gains[end]);
    }
    return most;
  }

  // Takes each decision of a phase by the gains. Returns whether any changed.
  bool ChooseBest(Index s, double rounding) {
    const InformedLevel* levels = LevelsOf(s);
    const double* at_top = levels[top_].gains;
    const double* above_top = above_[s].gains;
    const double best_at_top = Greater(at_top[kLowEnd], at_top[kHighEnd]);
    const double best_above_top = Greater(above_top[kLowEnd], above_top[kHighEnd]);
    bool changed = ChooseBetter(process_.TopDecision(s), best_at_top, best_above_top, rounding);
    for (Index level = 1; level <= top_; ++level) {
      const double* gains = process_.StandsForHigher(s, level) ? above_top : levels[level].gains;
      changed |=
          ChooseBetter(process_.EndDecision(s, level), gains[kLowEnd], gains[kHighEnd], rounding);
    }
    return changed;
  }

  InformedProcess& process_;
  const Index top_;
  InformedLevel* const levels_;  // [phases][top + 2]
  AboveTop* const above_;        // [phases]
};

}  // namespace
}  // namespace ccrn
