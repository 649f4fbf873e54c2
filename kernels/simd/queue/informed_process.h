// The decision process behind the informed bound, and the present policy for it. See informed.h.
//
// A state is a phase and a level, which is the length of the queue. Each choice of table.h has a
// range, and the ranges together are the box. A slot's moves are linear in its choice, so an action
// is just the low or the high end of that range.
//
// Levels are told apart up to a top level, which a rise does not leave. In each phase the policy
// says whether the top is that level itself, or stands for all above it and so cannot fall either.
#pragma once

#include <cassert>
#include <cstring>

#include "../functions.h"
#include "arena.h"
#include "operands.h"
#include "table.h"

namespace ccrn {
namespace {

// The two actions are numbered 0 and 1, here and in the stored policy.
constexpr Index kLowEnd = 0;
constexpr Index kHighEnd = 1;
constexpr Index kEnds = 2;

// No policy iteration takes more rounds. The bound holds wherever it stops.
constexpr Index kMostPolicyRounds = 40;

// The idle slots are discounted at this rate, so that every policy has values, even one with
// several closed classes. The bound is checked with no discount.
constexpr double kIdleDiscount = 1e-13;

// Returns the greater of two numbers, or NaN if either is NaN.
inline double GreaterOrNaN(double a, double b) { return a != a || a > b ? a : b; }

// Sets a decision to 1 if that gains more than 0 does, and to 0 if it gains less. It stays as it is
// if the gains are within rounding. Returns whether it changed.
inline bool ChooseBetter(double& decision, double gain_of_0, double gain_of_1, double rounding) {
  const double before = decision;
  const double better = gain_of_1 > gain_of_0 ? 1 : 0;
  decision = Abs(gain_of_1 - gain_of_0) > rounding ? better : before;
  return decision != before;
}

class InformedProcess {
 public:
  // The slots of one phase, at one end of the box.
  struct Action {
    double falls;      // the chance that a busy slot keeps the phase and lowers the level
    double climbs;     // that it keeps the phase and raises the level
    double leaves;     // that it changes the phase
    double reward;     // of an idle slot
    double cost_drop;  // how far an idle slot lowers the phase's cost, on average
  };

  InformedProcess(const Problem& problem, Arena& arena)
      : band(problem.band),
        table(problem),
        phases(band.states),
        top(InformedInputs(problem).starting_choices.length / phases - 2),
        actions_(arena.Take<Action>(phases * kEnds)),
        moves_(arena.Take<double>(phases * kEnds * band.count)),
        reachable_(arena.Take<bool>(phases)),
        unexplored_(arena.Take<Index>(phases)) {
    assert(top >= 1 && !band.falling);
  }

  // Takes in one chain. Its policy is kept in `policy`, [top + 2][phases], from its starting
  // choices on. Row 0 has the end taken in an idle slot, the next rows that taken at each level,
  // and the last row whether the top stands for those above it.
  void Read(const InformedInputs& inputs, Index chain, double* policy) {
    load_ = inputs.Load(chain);
    drift_ = inputs.Drift(chain);
    policy_ = policy;
    std::memcpy(policy, Row(inputs.starting_choices, chain), sizeof(double) * (top + 2) * phases);
    const double* box = Row(inputs.box, chain);
    const double* costs = Row(inputs.costs, chain);
    for (Index s = 0; s < phases; ++s) {
      for (Index end = 0; end < kEnds; ++end) ReadAction(s, end, box, costs);
    }
    FindReachable();
  }

  double load() const { return load_; }
  double drift() const { return drift_; }
  bool Reachable(Index s) const { return reachable_[s]; }
  const Action& ActionAt(Index s, Index end) const { return actions_[kEnds * s + end]; }

  // The entries of the policy, each 0 or 1. Level 0 is an idle slot.
  double& EndDecision(Index s, Index level) {
    assert(0 <= level && level <= top);
    return policy_[level * phases + s];
  }
  double& TopDecision(Index s) { return policy_[(top + 1) * phases + s]; }

  // Returns the end of the box that the policy takes.
  Index ChosenEnd(Index s, Index level) const {
    assert(0 <= level && level <= top);
    return static_cast<Index>(policy_[level * phases + s]);
  }

  // Whether this is the top level, and the policy has it stand for those above it.
  bool StandsForHigher(Index s, Index level) const {
    return level == top && policy_[(top + 1) * phases + s] != 0;
  }

  // Calls visit(s) for each phase that some policy can reach from phase 0, from the last down.
  template <class Visit>
  void ForEachReachable(Visit visit) const {
    for (Index s = phases - 1; s >= 0; --s) {
      if (reachable_[s]) visit(s);
    }
  }

  // Calls visit(the phase that it leads to, its chance) for each move in the range that can happen.
  template <class Visit>
  CCRN_INLINE void ForEachMove(Index s, Index end, MoveRange range, Visit visit) const {
    assert(end == kLowEnd || end == kHighEnd);
    const double* moves = moves_ + (kEnds * s + end) * band.count;
    for (Index k = range.first; k < range.end; ++k) {
      if (moves[k] > 0) {
        const Index t = s + band.offsets[k];
        assert(0 <= t && t < phases);
        visit(t, moves[k]);
      }
    }
  }

  // Calls visit(the phase that it leads to, its chance, the level then, before any arrival) for
  // each move by which a busy slot changes the phase under the policy.
  template <class Visit>
  CCRN_INLINE void ForEachExit(Index s, Index level, Visit visit) const {
    const Index level_if_served = StandsForHigher(s, level) ? level : level - 1;
    ForEachMove(s, ChosenEnd(s, level), table.ServedAway(),
                [&](Index t, double chance) { visit(t, chance, level_if_served); });
    ForEachMove(s, ChosenEnd(s, level), table.KeptAway(),
                [&](Index t, double chance) { visit(t, chance, level); });
  }

  const Band band;
  const QueueTable table;
  const Index phases;
  const Index top;  // level

 private:
  // Finds the moves and the Action of phase s at one end of a box, [end][busy, idle][phases].
  void ReadAction(Index s, Index end, const double* box, const double* costs) {
    const double busy_choice = box[2 * end * phases + s];
    const double idle_choice = box[(2 * end + 1) * phases + s];
    const auto average = [&](Index column) {
      const double choice = table.OfBusySlot(column) ? busy_choice : idle_choice;
      const TableEntry entry = table.At(s, column);
      return choice * entry.taken + (1 - choice) * entry.declined;
    };
    double* moves = moves_ + (kEnds * s + end) * band.count;
    for (Index k = 0; k < band.count; ++k) moves[k] = average(k);

    Action action = {};
    action.falls = (1 - load_) * moves[table.ServedInPlace()];
    action.climbs = load_ * moves[table.KeptInPlace()];
    action.reward = average(table.Reward());
    const auto add_exit = [&](Index, double chance) { action.leaves += chance; };
    ForEachMove(s, end, table.ServedAway(), add_exit);
    ForEachMove(s, end, table.KeptAway(), add_exit);
    ForEachMove(s, end, table.Idle(), [&](Index t, double chance) {
      action.cost_drop += chance * (costs[s] - costs[t]);
    });
    actions_[kEnds * s + end] = action;
  }

  // A depth-first search from phase 0, along the moves of both ends.
  void FindReachable() {
    Zero(reachable_, phases);
    reachable_[0] = true;
    unexplored_[0] = 0;
    Index waiting = 1;
    while (waiting > 0) {
      --waiting;
      const Index s = unexplored_[waiting];
      for (Index end = 0; end < kEnds; ++end) {
        ForEachMove(s, end, table.All(), [&](Index t, double) {
          if (reachable_[t]) return;
          reachable_[t] = true;
          unexplored_[waiting] = t;
          ++waiting;
        });
      }
    }
  }

  Action* const actions_;    // [phases][ends]
  double* const moves_;      // [phases][ends][moves]
  bool* const reachable_;    // [phases]
  Index* const unexplored_;  // [phases] the stack of `FindReachable`
  double* policy_ = nullptr;
  double load_ = 0;
  double drift_ = 0;
};

}  // namespace
}  // namespace ccrn
