// The operations on a queue, the quick way. Each chain that it cannot vouch for goes the exact way.
#pragma once

#include "../gradient.h"
#include "idle_chain.h"
#include "levels.h"
#include "rising_slopes.h"
#include "tier_slopes.h"

namespace ccrn {
namespace {

// Takes the chains of a share in turn, as many at once as V has lanes.
template <class Forward, class V = typename Forward::Number>
class Queues {
 public:
  Queues(const Problem& problem, const Share& share, bool with_shares)
      : arena(share.scratch),
        cycles(problem, arena),
        idle(cycles, arena, with_shares),
        problem_(problem),
        share_(share) {}

  // Calls finish(chains, choice, put) once their cycles are solved.
  template <class Finish>
  void ForEach(Finish finish) {
    for (Index first = 0; first < share_.count; first += kLanesOf<V>) {
      const Chains<V> chains(share_, first);
      const LaneRows<V> costs(problem_.operands[kCosts], chains),
          choices[2] = {{problem_.operands[kChoices], chains},
                        {problem_.operands[kChoices + 1], chains}};
      const auto choice = [&](Index mode, Index s) {
        const V yes = choices[mode][s];
        return yes * (1.0 - yes) < 0.0 ? Filled<V>(kNaN) : yes;
      };
      PrefetchChoices<V>(problem_, share_, first + kLanesOf<V>);
      cycles.Solve(Scalars(problem_.operands[kLoad], chains), choice,
                   [&](Index s) { return costs[s]; });
      finish(chains, choice, [&](Index result, Index column, V values) {
        Store(problem_.results[result], chains, column, values);
      });
    }
  }

  // Every slot restarts at this rate, so that closed classes are weighted by time.
  Tally<V> Restart(double rate) {
    Tally<V> tally;
    const auto load = [&](Index s, V* carried) {
      const auto totals = cycles.TotalsFrom(s);
      carried[0] = rate * (1.0 + totals.busy);
      carried[1] = totals.busy, carried[2] = totals.reward, carried[3] = totals.held;
      return 1.0 + totals.busy;
    };
    idle.Eliminate(load, tally);
    return tally;
  }

  // Calls exact(chain) wherever the restart may have mattered. `ClosedClasses` counts those of all
  // the moves together, and the idle chain has no fewer, so `FirstTermLeads` errs to the safe side.
  void Confirm(const Chains<V>& chains, const Tally<V>& tally, void (*exact)(const OneChain&)) {
    const Mask<V> doubtful = tally.Doubtful();
    if (!Any(doubtful)) return;
    const V rise = Restart(kHigherRestart).LogZ() - tally.LogZ();
    for (Index lane = 0; lane < chains.count; ++lane) {
      const OneChain chain{problem_, chains[lane], {1, 1}};
      if (Lane(doubtful, lane) && !FirstTermLeads(chain, Lane(rise, lane))) exact(chain);
    }
  }

  Arena arena;
  Forward cycles;
  IdleChain<Forward> idle;

 private:
  const Problem& problem_;
  const Share& share_;
};

template <class Forward, class V = typename Forward::Number>
void SolveQueueAverages(const Problem& problem, const Share& share) {
  Queues<Forward> queues(problem, share, false);
  queues.ForEach([&](const Chains<V>& chains, auto, auto put) {
    const Tally<V> tally = queues.Restart(kRestart);
    for (Index k = 0; k < 3; ++k) put(k, 0, queues.idle.FromPhaseZero(k + 1) * kRestart);
    queues.Confirm(chains, tally, ExactQueueAverages);
  });
}

template <class Forward, class V = typename Forward::Number>
void SolveQueueLevels(const Problem& problem, const Share& share) {
  Queues<Forward> queues(problem, share, true);
  Levels<Forward> levels(queues.cycles, queues.arena);
  V* mass = queues.idle.Vector(queues.arena);
  queues.ForEach([&](const Chains<V>& chains, auto, auto put) {
    const Tally<V> tally = queues.Restart(kRestart);
    queues.idle.Left([](Index s) { return Filled<V>(s ? 0 : kRestart); }, mass);
    const auto idle = [&](Index s) { return mass[queues.idle.Place(s)]; };
    levels.Store(idle, problem.results[kTail].length, put);
    queues.Confirm(chains, tally, ExactQueueLevels);
  });
}

// The idle phases' shares of all slots, and their relative values, as in gradient.h.
template <class Forward, class V = typename Forward::Number>
class AnchoredIdleChain {
 public:
  explicit AnchoredIdleChain(Queues<Forward>& queues)
      : mass(queues.idle.Vector(queues.arena)),
        values(queues.idle.Vector(queues.arena)),
        queues_(queues),
        spare_(queues.idle.Vector(queues.arena)) {}

  // Returns the most cycles that it takes to reach an anchor. Where those are too many, the anchor
  // moves to the most likely phase.
  V SolveAbout(V& anchors, const V* weights) {
    IdleChain<Forward>& idle = queues_.idle;
    const Index states = queues_.cycles.band.states;
    const auto anchor = [&](Index s) { return anchors == double(s) ? Filled<V>(1) : V{}; };
    const auto load = [&](Index s, V* carried) {
      const auto totals = queues_.cycles.TotalsFrom(s);
      carried[0] = anchor(s) + kRestart;
      carried[1] = weights[0] * totals.busy + weights[1] * totals.reward + weights[2] * totals.held;
      carried[2] = 1.0 + totals.busy, carried[3] = Filled<V>(1);
      return carried[2];
    };
    Tally<V> unused;
    idle.Eliminate(load, unused);
    idle.Left(anchor, mass), idle.Right(1, values), idle.Right(2, spare_);

    V reward = {}, slots = {}, longest = {}, most = {};
    for (Index s = 0; s < states; ++s) {
      reward = anchors == double(s) ? values[idle.Place(s)] : reward;
      slots = anchors == double(s) ? spare_[idle.Place(s)] : slots;
    }
    const V scale = 1.0 / slots;
    mean = reward * scale;
    for (Index p = 0; p < queues_.cycles.layout.places; ++p) {
      mass[p] *= scale, values[p] -= mean * spare_[p];
    }
    idle.Right(3, spare_);
    for (Index s = 0; s < states; ++s) longest = Greater(spare_[idle.Place(s)], longest);
    for (Index s = 0; s < states; ++s) {
      const V own = mass[idle.Place(s)];
      anchors = ((own > most) & (longest > kLongestTime)) ? Filled<V>(s) : anchors;
      most = Greater(own, most);
    }
    return longest;
  }

  V *const mass, *const values, mean = {};

 private:
  Queues<Forward>& queues_;
  V* const spare_;
};

template <class Forward, class V = typename Forward::Number>
void SolveQueueGradient(const Problem& problem, const Share& share) {
  Queues<Forward> queues(problem, share, true);
  AnchoredIdleChain<Forward> chain(queues);
  typename Forward::Slopes slopes(queues.cycles, queues.arena);
  queues.ForEach([&](const Chains<V>& chains, auto choice, auto put) {
    V weights[3], anchors = {};
    for (Index k = 0; k < 3; ++k) weights[k] = Scalars(problem.operands[kCotangents + k], chains);
    V longest = chain.SolveAbout(anchors, weights);
    if (Any(longest > kLongestTime)) longest = chain.SolveAbout(anchors, weights);

    slopes.Solve([&](Index s, V* ends) {
      const Index place = queues.idle.Place(s), places = queues.cycles.layout.places;
      const V mass = chain.mass[place], own = chain.values[place];
      for (Index p = Greater<Index>(queues.idle.First(s), 0); p < places; ++p) {
        ends[p] = mass * (chain.values[p] - own);
      }
      using Totals = typename Forward::Totals;
      return Totals{mass * (weights[0] - chain.mean), mass * weights[1], mass * weights[2]};
    });
    slopes.Store(problem, choice, put);
    for (Index lane = 0; lane < chains.count; ++lane) {
      if (Lane(longest, lane) > kLongestTime) ExactQueueGradient({problem, chains[lane], {}});
    }
  });
}

}  // namespace
}  // namespace ccrn
