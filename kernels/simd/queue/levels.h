// The distribution of a queue's length, or level, given the share of all slots that it spends idle
// in each phase. cycles.h has the symbols.
#pragma once

#include "cycles.h"
#include "operands.h"

namespace ccrn {
namespace {

template <class ForwardPass>
class Levels {
  using V = typename ForwardPass::Number;

 public:
  Levels(const ForwardPass& cycles, Arena& arena)
      : cycles_(cycles),
        phases_(cycles.band.states),
        entering_(arena.Take<V>(phases_)),
        kept_into_(arena.Take<V>(phases_)) {}

  // Stores every result, by chain.Put(result, column, value). `idle_share(s)` is the share of all
  // slots that are idle in phase s, which is also the rate at which cycles begin there.
  template <class IdleShare, class Chain>
  void Store(IdleShare idle_share, const QueueLevelsResults& results, const Chain& chain) {
    const V load = cycles_.load();
    V held = {};
    for (Index s = 0; s < phases_; ++s) entering_[s] = V{};
    for (Index s = 0; s < phases_; ++s) {
      chain.Put(results.idle_shares, s, idle_share(s));
      held += idle_share(s) * cycles_.TotalsFrom(s).held;
      cycles_.ForEachMove(s, cycles_.table.Idle(), [&](Index, Index t, V chance) {
        entering_[t] += idle_share(s) * load * chance;
      });
    }
    chain.Put(results.mean_length, 0, held);

    cycles_.CountSlots(CountedSlots::kAtOrAboveLevel, entering_, kept_into_,
                       [&](Index s, V slots) { chain.Put(results.busy_shares, s, slots); });

    for (Index level = 0; level < results.tail.length; ++level) {
      // Each rise from this level keeps the queue above it for one busy period.
      V above = {};
      for (Index s = 0; s < phases_; ++s) above += entering_[s] * cycles_.period(s).length;
      chain.Put(results.tail, level, above);

      // The queue rises from the next level when a slot there keeps its packet and another arrives.
      cycles_.CountSlots(CountedSlots::kAtLevel, entering_, kept_into_, [](Index, V) {});
      for (Index s = 0; s < phases_; ++s) entering_[s] = load * kept_into_[s];
    }
  }

 private:
  const ForwardPass& cycles_;
  const Index phases_;
  V* const entering_;   // [phases] the rate at which the queue rises to a level in each phase
  V* const kept_into_;  // [phases] the rate at which slots keep their packet and move to each phase
};

}  // namespace
}  // namespace ccrn
