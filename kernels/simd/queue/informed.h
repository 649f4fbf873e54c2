// The informed bound: the best mean reward of a rising queue, if its choices may depend on its
// length q as well as on its phase. operands.h has the operands and results.
//
// A busy slot lowers q + the phase's cost by drift - λ on average, whatever is chosen. With a price
// κ on each of those units, busy slots are free, and the values w of the decision process stay
// bounded however long the queue. Any w and κ then give the bound
//
//     κ·(drift - λ) + the most that any action in any reachable state gains over w
//
// so it rests on no convergence. Policy iteration makes it tight. A round solves for the values at
// level 0 (informed_idle.h), which is a Newton step, and then finds exactly the best busy slots of
// each phase, from the last down (informed_busy.h).
#pragma once

#include "informed_busy.h"
#include "informed_idle.h"
#include "informed_losses.h"
#include "informed_process.h"
#include "layout.h"
#include "operands.h"

namespace ccrn {
namespace {

class InformedSolver {
 public:
  InformedSolver(const Problem& problem, Arena& arena)
      : inputs_(problem),
        results_(problem),
        process_(problem, arena),
        busy_(process_, arena),
        idle_(process_, busy_, arena),
        losses_(process_, busy_, idle_, arena) {}

  // Stores the InformedResults of one chain.
  void Solve(Index chain) {
    process_.Read(inputs_, chain, RowOfResult(results_.best_choices, chain));
    *RowOfResult(results_.bound, chain) = IteratePolicy(inputs_.SufficientBound(chain));
    losses_.FindShares();
    losses_.StoreLosses(RowOfResult(results_.losses, chain));
    *RowOfResult(results_.truncation_error, chain) = losses_.TruncationError();
  }

 private:
  // No round follows one in which every gain is this small.
  static constexpr double kSettledGain = 1e-11;

  // Improves the policy until it settles or its bound is low enough. Returns the least bound found.
  double IteratePolicy(double sufficient_bound) {
    process_.ForEachReachable([&](Index s) { busy_.Factorise(s); });
    double bound = kInfinity;
    for (Index round = 0; round < kMostPolicyRounds; ++round) {
      const InformedIdleSlots::Solution solution = idle_.Solve();
      double most_gain = 0;
      process_.ForEachReachable([&](Index s) {
        most_gain = GreaterOrNaN(most_gain, busy_.Improve(s, solution.rounding));
      });
      process_.ForEachReachable(
          [&](Index s) { most_gain = GreaterOrNaN(most_gain, idle_.Improve(s, solution)); });

      const double mean_reward = solution.price * (process_.drift() - process_.load());
      bound = Lesser(mean_reward + most_gain + solution.rounding, bound);  // a NaN is passed over
      const bool settled = most_gain <= Greater(kSettledGain, 4 * solution.rounding);
      if (settled || bound <= sufficient_bound) break;
    }
    return bound;
  }

  const InformedInputs inputs_;
  const InformedResults results_;
  InformedProcess process_;
  InformedBusySlots busy_;
  InformedIdleSlots idle_;
  InformedLosses losses_;
};

// Solves the chains of a share, one at a time.
inline void SolveInformed(const Problem& problem, const Share& share) {
  const Index levels = InformedInputs(problem).starting_choices.length / problem.band.states;
  Arena arena(share.scratch, sizeof(double) * InformedScratch(problem.band, levels));
  InformedSolver solver(problem, arena);
  for (Index k = 0; k < share.count; ++k) solver.Solve(share.chains[k]);
}

}  // namespace
}  // namespace ccrn
