// The values and the best choices of the idle slots, for the informed bound. See informed.h.
//
// With P[s,t] the chance, under the policy, that the next idle slot after one in phase s is in t,
// the values w at level 0 and the price κ solve
//
//     w = reward - κ·(drift - cost_drop) + P·w        w[0] = 0
#pragma once

#include <cassert>
#include <cstring>

#include "hessenberg.h"
#include "informed_busy.h"

namespace ccrn {
namespace {

class InformedIdleSlots {
  using Action = InformedProcess::Action;

 public:
  struct Solution {
    double price;     // κ
    double rounding;  // the allowance for rounding in a gain, given the size of the values
  };

  // The unknowns are w[1], w[2], ... and then κ, so the band is one wider than the moves reach.
  InformedIdleSlots(InformedProcess& process, const InformedBusySlots& busy, Arena& arena)
      : process_(process),
        busy_(busy),
        phases_(process.phases),
        top_(process.top),
        stride_(RoundUp(phases_, kLanes)),
        phases_in_reach_(process.band.width + 1),
        system_(phases_, process.band.width + 1, arena),
        unknowns_(arena.Take<double>(phases_)),
        next_idle_(arena.Take<double>(phases_in_reach_ * (top_ + 1) * stride_)) {}

  // Solves for the present policy, whose busy slots must be factorised. The values go to level 0 of
  // each phase.
  Solution Solve() {
    SetSystemToMinusP();
    for (Index s = 0; s < phases_; ++s) {
      const Action& action = process_.ActionAt(s, process_.ChosenEnd(s, 0));
      const bool reachable = process_.Reachable(s);
      double* row = system_[s];
      row[s] += 1 + kIdleDiscount;
      std::memmove(row, row + 1, sizeof(double) * (phases_ - 1));  // drops the column of w[0]
      row[phases_ - 1] = reachable ? process_.drift() - action.cost_drop : 0;
      unknowns_[s] = reachable ? action.reward : 0;
    }
    system_.Factorise();
    system_.Solve(unknowns_);

    double largest = 0;
    for (Index s = 0; s < phases_; ++s) {
      busy_.LevelsOf(s)[0].value = s == 0 ? 0 : unknowns_[s - 1];
      largest = Greater(Abs(unknowns_[s]), largest);
    }
    return {unknowns_[phases_ - 1], kRelativeRounding * (1 + 2 * largest)};
  }

  // Takes the better end for an idle slot in phase s, once the busy slots have their values.
  // Returns its gain, which is the right side of the equation above less the left.
  double Improve(Index s, const Solution& solution) {
    double gains[kEnds];
    for (Index end = 0; end < kEnds; ++end) {
      const Action& action = process_.ActionAt(s, end);
      gains[end] = action.reward + solution.price * (action.cost_drop - process_.drift()) -
                   busy_.LevelsOf(s)[0].value;
      process_.ForEachMove(s, end, process_.table.Idle(), [&](Index t, double chance) {
        gains[end] += chance * busy_.LevelsOf(t)[0].before_arrival;
      });
    }
    ChooseBetter(process_.EndDecision(s, 0), gains[kLowEnd], gains[kHighEnd], solution.rounding);
    return GreaterOrNaN(gains[kLowEnd], gains[kHighEnd]);
  }

  // Writes the share of all slots that are idle in each phase, [phases], for the last policy
  // solved. The row of the inverse that gives κ weighs each phase's reward by its share over drift
  // - λ.
  void FindShares(double* shares) const {
    const double net_drift = process_.drift() - process_.load();
    system_.LastRowOfInverse(shares);
    for (Index s = 0; s < phases_; ++s) shares[s] = Abs(shares[s]) * net_drift;
  }

 private:
  static constexpr double kRelativeRounding = 4e-15;

  // Returns the chance that the next idle slot is in each phase, [stride], from phase s and a level
  // before a slot's arrival. Only the phases that one move reaches are kept, in a ring.
  double* NextIdle(Index s, Index level) const {
    assert(0 <= level && level <= top_);
    return next_idle_ + (s % phases_in_reach_ * (top_ + 1) + level) * stride_;
  }

  // P[s] is the sum, over the idle moves from s to t, of their chance times NextIdle(t, 0). It is
  // gathered by t, while that is in the ring.
  void SetSystemToMinusP() {
    const MoveRange idle = process_.table.Idle();
    system_.Clear();
    process_.ForEachReachable([&](Index t) {
      FindNextIdle(t);
      for (Index k = idle.first; k < idle.end; ++k) {
        const Index s = t - process_.band.offsets[k];
        if (s < 0 || s >= phases_ || !process_.Reachable(s)) continue;
        process_.ForEachMove(s, process_.ChosenEnd(s, 0), {k, k + 1}, [&](Index, double chance) {
          AddScaled(-chance, NextIdle(t, 0), t, stride_, system_[s]);
        });
      }
    });
  }

  // Fills NextIdle(s, level) for every level, from that of the later phases. These are the two
  // sweeps that give the values in informed_busy.h, with a vector in place of each value.
  void FindNextIdle(Index s) {
    const InformedLevel* levels = busy_.LevelsOf(s);
    const Index first_pack = s / kLanes;  // no earlier phase can be reached
    const Index end_pack = stride_ / kLanes;
    const auto packs = [&](Index level) { return reinterpret_cast<Pack*>(NextIdle(s, level)); };

    // Going down: the paths that change the phase before the level falls.
    for (Index level = top_; level > 0; --level) {
      const double per_pivot = levels[level].per_pivot;
      const double climbs = levels[level].climbs * per_pivot;
      Pack* own = packs(level);
      const Pack* higher = packs(Min(level + 1, top_));
      for (Index i = first_pack; i < end_pack; ++i) {
        own[i] = level == top_ ? Pack{} : climbs * higher[i];
      }
      process_.ForEachExit(s, level, [&](Index t, double chance, Index next_level) {
        AddScaled(chance * per_pivot, NextIdle(t, next_level), t, stride_, NextIdle(s, level));
      });
    }

    // At level 0 the queue is idle already.
    for (Index i = first_pack; i < end_pack; ++i) packs(0)[i] = Pack{};
    NextIdle(s, 0)[s] = 1;

    // Going up: the paths that fall first. The level below is then done with, and takes in the
    // chance of an arrival.
    const double load = process_.load();
    for (Index level = 1; level <= top_; ++level) {
      const double falls = levels[level].falls * levels[level].per_pivot;
      Pack* own = packs(level);
      Pack* lower = packs(level - 1);
      for (Index i = first_pack; i < end_pack; ++i) {
        own[i] += falls * lower[i];
        lower[i] += load * (own[i] - lower[i]);
      }
    }
  }

  InformedProcess& process_;
  const InformedBusySlots& busy_;
  const Index phases_;
  const Index top_;
  const Index stride_;  // the phases, padded to whole packs
  const Index phases_in_reach_;
  Hessenberg system_;
  double* const unknowns_;   // [phases] the system's right side, and then its solution
  double* const next_idle_;  // [phases in reach][top + 1][stride]
};

}  // namespace
}  // namespace ccrn
