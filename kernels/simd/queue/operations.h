// The averages, the levels and the gradient of a queue, in plain doubles. operands.h says what each
// takes and gives. A chain whose answer cannot be vouched for is solved again by exact.cc.
//
// The ForwardPass is RisingCycles or TieredCycles. Its number type V is a pack with a chain on each
// lane, or a double.
#pragma once

#include <cassert>

#include "../gradient.h"
#include "anchored.h"
#include "idle_chain.h"
#include "levels.h"
#include "operands.h"
#include "rising_adjoints.h"
#include "tier_adjoints.h"

namespace ccrn {
namespace {

// Reads the operands and writes the results of the chains that are on the lanes.
template <class V>
class QueuesOnLanes {
 public:
  CCRN_INLINE QueuesOnLanes(const QueueInputs& inputs, const Chains<V>& chains)
      : chains(chains),
        load_(inputs.load),
        busy_choices_(inputs.busy_choices, chains),
        idle_choices_(inputs.idle_choices, chains),
        costs_(inputs.costs, chains),
        bypassed_(inputs.bypassed, chains) {}

  CCRN_INLINE V Load() const { return Scalars(load_, chains); }
  CCRN_INLINE V BusyChoice(Index s) const { return ProbabilityOrNaN(busy_choices_[s]); }
  CCRN_INLINE V IdleChoice(Index s) const { return ProbabilityOrNaN(idle_choices_[s]); }
  CCRN_INLINE V Cost(Index s) const { return costs_[s]; }
  CCRN_INLINE V Bypassed(Index s) const { return bypassed_[s]; }

  CCRN_INLINE void Put(const Result& result, Index column, V values) const {
    assert(0 <= column && column < result.length);
    Store(result, chains, column, values);
  }

  const Chains<V>& chains;

 private:
  static CCRN_INLINE V ProbabilityOrNaN(V choice) {
    return choice * (1.0 - choice) < 0.0 ? Filled<V>(kNaN) : choice;
  }

  const Rows& load_;
  const LaneRows<V> busy_choices_;
  const LaneRows<V> idle_choices_;
  const LaneRows<V> costs_;
  const LaneRows<V> bypassed_;
};

// What an operation needs room for. The plans of ../run.h allot a share's scratch by the same two.
struct QueueNeeds {
  Index passes;      // over the cycles
  bool with_shares;  // whether it finds the share of slots that is idle in each phase
};
constexpr QueueNeeds kNeedsOfAverages{1, false};
constexpr QueueNeeds kNeedsOfLevels{1, true};
constexpr QueueNeeds kNeedsOfGradient{2, true};

// What the three operations have in common: the memory, the forward pass and the idle chain.
template <class ForwardPass>
class QueueSolver {
  using V = typename ForwardPass::Number;

 public:
  // The right sides of `EliminateWithRestart`, which are the totals of each cycle.
  enum RightSide { kBusy, kReward, kHeld };

  QueueSolver(const Problem& problem, const Share& share, QueueNeeds needs)
      : arena(share.scratch, ScratchBytes(problem.band, needs)),
        cycles(problem, arena),
        idle(cycles, arena, needs.with_shares),
        problem_(problem),
        share_(share) {}

  // Takes the chains of the share in turn, as many at once as V has lanes. Solves their cycles, and
  // then calls finish(their QueuesOnLanes).
  template <class Finish>
  void ForEachPack(Finish finish) {
    const QueueInputs inputs(problem_);
    for (Index first = 0; first < share_.count; first += kLanesOf<V>) {
      const Chains<V> chains(share_, first);
      const QueuesOnLanes<V> queues(inputs, chains);
      PrefetchChoices<V>(problem_, share_, first + kLanesOf<V>);
      cycles.Solve(queues);
      finish(queues);
    }
  }

  // Eliminates the idle chain that restarts from phase 0 at this rate, as in ../restart.h, and
  // returns the tally of its pivots. The rate is per slot, so closed classes are weighted by time.
  Tally<V> EliminateWithRestart(double rate) {
    const auto describe = [&](Index s) {
      const CycleTotals<V> totals = cycles.TotalsFrom(s);
      IdleRow<V> row;
      row.slots = 1.0 + totals.busy;
      row.leak = rate * row.slots;
      row.right_sides[kBusy] = totals.busy;
      row.right_sides[kReward] = totals.reward;
      row.right_sides[kHeld] = totals.held;
      return row;
    };
    Tally<V> tally;
    idle.Eliminate(describe, tally);
    return tally;
  }

  // Returns the mean of a total over all slots, after an elimination at the rate kRestart. That is
  // its sum from phase 0 until the first restart, over the 1/kRestart slots that this takes.
  V MeanPerSlot(RightSide total) const { return idle.SolutionAtPhaseZero(total) * kRestart; }

  // Calls solve_exactly(chain) for each chain whose answer the restart may have changed, by the
  // tests of ../restart.h. `ClosedClasses` counts those of all the moves together, and the idle
  // chain has no fewer, so `FirstTermLeads` errs to the safe side. This overwrites the elimination.
  void RedoIfRestartMatters(const Chains<V>& chains, const Tally<V>& tally,
                            void (*solve_exactly)(const OneChain&)) {
    const Mask<V> unproved = tally.Doubtful();
    if (!Any(unproved)) return;
    const V rise_of_log_z = EliminateWithRestart(kHigherRestart).LogZ() - tally.LogZ();
    for (Index lane = 0; lane < chains.count; ++lane) {
      if (!Lane(unproved, lane)) continue;
      const OneChain chain{problem_, chains[lane], {1, 1}};  // busy and idle moves both count
      if (!FirstTermLeads(chain, Lane(rise_of_log_z, lane))) solve_exactly(chain);
    }
  }

  Arena arena;
  ForwardPass cycles;
  IdleChain<ForwardPass> idle;

 private:
  static Index ScratchBytes(const Band& band, QueueNeeds needs) {
    const Layout layout(band, ForwardPass::kRunLength);
    const Index for_cycles = needs.passes * CycleScratch(band, layout);
    return sizeof(V) * (for_cycles + IdleScratch(band, layout, needs.with_shares));
  }

  const Problem& problem_;
  const Share& share_;
};

// Stores the QueueAveragesResults of each chain in a share.
template <class ForwardPass, class V = typename ForwardPass::Number>
void SolveQueueAverages(const Problem& problem, const Share& share) {
  const QueueAveragesResults results(problem);
  QueueSolver<ForwardPass> solver(problem, share, kNeedsOfAverages);
  solver.ForEachPack([&](const QueuesOnLanes<V>& queues) {
    const Tally<V> tally = solver.EliminateWithRestart(kRestart);
    queues.Put(results.busy_share, 0, solver.MeanPerSlot(solver.kBusy));
    queues.Put(results.mean_reward, 0, solver.MeanPerSlot(solver.kReward));
    queues.Put(results.mean_held, 0, solver.MeanPerSlot(solver.kHeld));
    solver.RedoIfRestartMatters(queues.chains, tally, ExactQueueAverages);
  });
}

// Stores the QueueLevelsResults of each chain in a share.
template <class ForwardPass, class V = typename ForwardPass::Number>
void SolveQueueLevels(const Problem& problem, const Share& share) {
  const QueueLevelsResults results(problem);
  QueueSolver<ForwardPass> solver(problem, share, kNeedsOfLevels);
  Levels<ForwardPass> levels(solver.cycles, solver.arena);
  V* idle_shares = solver.idle.TakeVector(solver.arena);
  const auto restarts_into = [](Index s) { return Filled<V>(s == 0 ? kRestart : 0); };
  const auto idle_share = [&](Index s) { return idle_shares[solver.idle.Place(s)]; };
  solver.ForEachPack([&](const QueuesOnLanes<V>& queues) {
    const Tally<V> tally = solver.EliminateWithRestart(kRestart);
    solver.idle.SolveLeft(restarts_into, idle_shares);
    levels.Store(idle_share, results, queues);
    solver.RedoIfRestartMatters(queues.chains, tally, ExactQueueLevels);
  });
}

// Stores the QueueGradientResults of each chain in a share: an anchored solve of the idle chain,
// and then the pass over the cycles in reverse. If it is `rough`, that stands however far the
// anchor.
template <class ForwardPass, class V = typename ForwardPass::Number>
void SolveQueueGradient(const Problem& problem, const Share& share, bool rough) {
  const QueueCotangents cotangents(problem);
  const QueueGradientResults results(problem);
  QueueSolver<ForwardPass> solver(problem, share, kNeedsOfGradient);
  AnchoredIdleChain<ForwardPass> anchored(solver.cycles, solver.idle, solver.arena);
  typename ForwardPass::ReversePass adjoints(solver.cycles, solver.arena);
  solver.ForEachPack([&](const QueuesOnLanes<V>& queues) {
    const Chains<V>& chains = queues.chains;
    CycleTotals<V> weights;
    weights.busy = Scalars(cotangents.busy_share, chains);
    weights.reward = Scalars(cotangents.mean_reward, chains);
    weights.held = Scalars(cotangents.mean_held, chains);

    const V time_to_anchor = anchored.Solve(weights);
    adjoints.Solve([&](Index s, V* d_ends) { return anchored.Differentiate(s, weights, d_ends); });
    adjoints.Store(results, queues);
    for (Index lane = 0; lane < chains.count; ++lane) {
      if (!rough && Lane(time_to_anchor, lane) > kLongestTime) {
        ExactQueueGradient({problem, chains[lane], {}});
      }
    }
  });
}

}  // namespace
}  // namespace ccrn
