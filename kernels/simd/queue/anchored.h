// What a gradient needs of the idle chain: the share of each phase, and its relative value.
//
// The chain leaks at rate 1 from one phase, its anchor a, which makes the A of idle_chain.h
// invertible. If a cycle from each phase earns r and lasts τ slots, then
//
//     mean = (A⁻¹·r)[a] / (A⁻¹·τ)[a]
//     shares = (row a of A⁻¹) / (A⁻¹·τ)[a]
//     relative values = A⁻¹·r - mean·A⁻¹·τ
//
// That subtraction loses digits if the anchor takes long to reach. ../gradient.h does the same for
// a chain with no queue.
#pragma once

#include "../gradient.h"
#include "idle_chain.h"

namespace ccrn {
namespace {

template <class ForwardPass>
class AnchoredIdleChain {
  using V = typename ForwardPass::Number;

 public:
  AnchoredIdleChain(const ForwardPass& cycles, IdleChain<ForwardPass>& idle, Arena& arena)
      : cycles_(cycles),
        idle_(idle),
        shares_(idle.TakeVector(arena)),
        values_(idle.TakeVector(arena)),
        times_(idle.TakeVector(arena)) {}

  // Solves for the reward r that is a cycle's totals with these weights. The anchor is phase 0, or
  // the most likely phase where that is too far. Returns the most cycles that any phase takes on
  // average to leak. Above kLongestTime, the solution is not to be trusted.
  V Solve(const CycleTotals<V>& weights) {
    V anchor = {};
    const V longest = SolveAbout(anchor, weights);
    if (!Any(longest > kLongestTime)) return longest;
    anchor = longest > kLongestTime ? MostLikelyPhase() : anchor;
    return SolveAbout(anchor, weights);
  }

  // Writes to `d_ends`, by place, the derivative of the mean with respect to the chance that a
  // cycle from s ends in each phase. Returns its derivatives with respect to that cycle's totals.
  CycleTotals<V> Differentiate(Index s, const CycleTotals<V>& weights, V* d_ends) const {
    const Index places = cycles_.layout.places;
    const V share = shares_[idle_.Place(s)];
    const V own_value = values_[idle_.Place(s)];
    for (Index place = Greater<Index>(idle_.WindowStart(s), 0); place < places; ++place) {
      d_ends[place] = share * (values_[place] - own_value);
    }
    // A busy slot also lengthens the cycle, which costs the mean.
    return {share * (weights.busy - mean_), share * weights.reward, share * weights.held};
  }

 private:
  enum RightSide { kReward, kSlots, kCycles };

  // As `Solve`, with the number of the anchor given for each lane.
  V SolveAbout(V anchor, const CycleTotals<V>& weights) {
    const auto one_at_anchor = [&](Index s) { return anchor == double(s) ? Filled<V>(1) : V{}; };
    const auto describe = [&](Index s) {
      const CycleTotals<V> totals = cycles_.TotalsFrom(s);
      IdleRow<V> row;
      row.leak = one_at_anchor(s) + kRestart;
      row.slots = 1.0 + totals.busy;
      row.right_sides[kReward] =
          weights.busy * totals.busy + weights.reward * totals.reward + weights.held * totals.held;
      row.right_sides[kSlots] = row.slots;
      row.right_sides[kCycles] = Filled<V>(1);
      return row;
    };
    Tally<V> unused;
    idle_.Eliminate(describe, unused);
    idle_.SolveLeft(one_at_anchor, shares_);
    idle_.SolveRight(kReward, values_);
    idle_.SolveRight(kSlots, times_);

    V reward = {};
    V slots = {};
    for (Index s = 0; s < cycles_.band.states; ++s) {
      reward = anchor == double(s) ? values_[idle_.Place(s)] : reward;
      slots = anchor == double(s) ? times_[idle_.Place(s)] : slots;
    }
    const V per_slot = 1.0 / slots;
    mean_ = reward * per_slot;
    for (Index place = 0; place < cycles_.layout.places; ++place) {
      shares_[place] *= per_slot;
      values_[place] -= mean_ * times_[place];
    }

    idle_.SolveRight(kCycles, times_);
    V longest = {};
    for (Index s = 0; s < cycles_.band.states; ++s) {
      longest = Greater(times_[idle_.Place(s)], longest);
    }
    return longest;
  }

  // Returns, for each lane, the number of the phase with the largest share.
  V MostLikelyPhase() const {
    V phase = {};
    V largest = {};
    for (Index s = 0; s < cycles_.band.states; ++s) {
      const V share = shares_[idle_.Place(s)];
      phase = share > largest ? Filled<V>(s) : phase;
      largest = Greater(share, largest);
    }
    return phase;
  }

  const ForwardPass& cycles_;
  IdleChain<ForwardPass>& idle_;
  V* const shares_;  // by place: the share of all slots that are idle in each phase
  V* const values_;  // by place: the relative values
  V* const times_;   // by place: the mean time until the chain leaks, in slots and then in cycles
  V mean_ = {};      // reward per slot
};

}  // namespace
}  // namespace ccrn
