// What a queue does above level 0, given the share of all slots that it spends idle in each phase.
#pragma once

#include "cycles.h"

namespace ccrn {
namespace {

// The results of the operation.
enum LevelResult { kIdleMass, kBusyMass, kMeanHeld, kTail };

template <class V, class Run>
class Levels {
 public:
  Levels(const Cycles<V, Run>& cycles, Arena& arena)
      : cycles_(cycles),
        entering_(arena.Take<V>(cycles.band.states)),
        kept_(arena.Take<V>(cycles.band.states)),
        inflow_(arena.Take<V>(cycles.layout.places)) {}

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
    Spread(true, [&](Index s, V slots) { put(kBusyMass, s, slots); });
    for (Index level = 0; level < levels; ++level) {
      V above = {};
      for (Index s = 0; s < states; ++s) above += entering_[s] * cycles_.phase(s).length;
      put(kTail, level, above);
      Spread(false, [](Index, V) {});
      for (Index s = 0; s < states; ++s) entering_[s] = load * kept_[s];
    }
  }

 private:
  // The slots x in each phase that follow from entering a level, at that level alone or from it
  // `upward`: x = entering + x·(λ·Y + (1 - λ)·K), or with all of K. It leaves x·K in `kept_`.
  template <class Visit>
  void Spread(bool upward, Visit visit) {
    const V load = cycles_.load(), counted = upward ? V{} + 1.0 : 1.0 - load;
    cycles_.Clear(0, inflow_);
    for (Index s = 0; s < cycles_.band.states; ++s) kept_[s] = V{};
    for (Index s = 0; s < cycles_.band.states; ++s) {
      const auto& own = cycles_.phase(s);
      const V inflow = inflow_[cycles_.box(s).place] + kept_[s] * (counted + load * own.ends);
      const V slots = (entering_[s] + inflow) / (upward ? own.pivot : own.pivot + own.climbs);
      visit(s, slots);
      cycles_.ForEachMove(s, cycles_.kept, cycles_.idle,
                          [&](Index, Index t, V move) { kept_[t] += slots * move; });
      cycles_.ForEachMove(s, 1, cycles_.kept, [&](Index, Index t, V move) {
        inflow_[cycles_.box(t).place] += slots * load * move;
      });
      cycles_.AddRow(s, load * kept_[s], inflow_);
    }
  }

  const Cycles<V, Run>& cycles_;
  V *const entering_, *const kept_, *const inflow_;
};

}  // namespace
}  // namespace ccrn
