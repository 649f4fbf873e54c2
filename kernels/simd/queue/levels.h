// What a queue does above level 0, given the share of all slots that it spends idle in each phase.
#pragma once

#include "cycles.h"

namespace ccrn {
namespace {

// The results of the operation.
enum LevelResult { kIdleMass, kBusyMass, kMeanHeld, kTail };

template <class Forward>
class Levels {
  using V = typename Forward::Number;

 public:
  Levels(const Forward& cycles, Arena& arena)
      : cycles_(cycles),
        entering_(arena.Take<V>(cycles.band.states)),
        kept_(arena.Take<V>(cycles.band.states)) {}

  // Calls put(result, column, value), with the chance that the level is above each of `levels`.
  template <class Mass, class Put>
  void Store(Mass idle, Index levels, Put put) {
    const Index states = cycles_.band.states;
    const V load = cycles_.load();
    V held = {};
    for (Index s = 0; s < states; ++s) entering_[s] = V{};
    for (Index s = 0; s < states; ++s) {
      put(kIdleMass, s, idle(s));
      held += idle(s) * cycles_.TotalsFrom(s).held;
      cycles_.ForEachMove(s, cycles_.idle, cycles_.band.count,
                          [&](Index, Index t, V move) { entering_[t] += idle(s) * load * move; });
    }
    put(kMeanHeld, 0, held);
    cycles_.Spread(true, entering_, kept_, [&](Index s, V slots) { put(kBusyMass, s, slots); });
    for (Index level = 0; level < levels; ++level) {
      V above = {};
      for (Index s = 0; s < states; ++s) above += entering_[s] * cycles_.phase(s).length;
      put(kTail, level, above);
      cycles_.Spread(false, entering_, kept_, [](Index, V) {});
      for (Index s = 0; s < states; ++s) entering_[s] = load * kept_[s];
    }
  }

 private:
  const Forward& cycles_;
  V *const entering_, *const kept_;
};

}  // namespace
}  // namespace ccrn
