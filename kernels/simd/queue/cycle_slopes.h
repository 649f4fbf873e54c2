// cycles.h in reverse: from the slopes of a mean along each cycle's ends and totals, to
// its slopes along the operands. Here every quantity is the slope along its namesake there.
#pragma once

#include "cycles.h"

namespace ccrn {
namespace {

template <class Forward, class Phase>
class CycleSlopes {
  using V = typename Forward::Number;
  using Run = typename Forward::Numbers;
  using Totals = typename Forward::Totals;

 public:
  CycleSlopes(const Forward& cycles, Arena& arena)
      : cycles_(cycles),
        band_(cycles.band),
        volume_(cycles.layout.Volume()),
        phases_(arena.Take<Phase>(band_.states)),
        moves_(arena.Take<V>(band_.states * (band_.count + 2))),
        ends_(arena.Take<V>(volume_)),
        sums_(arena.Take<V>(cycles.layout.places)) {}

  // Calls put(operand, column, slope) for each operand that `problem` has a result for.
  template <class Choice, class Put>
  void Store(const Problem& problem, Choice choice, Put put) const {
    const Index count = band_.count;
    const auto wanted = [&](Index operand) { return problem.results[operand].length > 0; };
    for (Index s = 0; s < band_.states; ++s) {
      const double* table = cycles_.table(s);
      V of_choices[2] = {};
      for (Index k = 0; k < count + 2; ++k) {
        const Index mode = k < count ? k >= cycles_.idle : k - count, at = s * (count + 2) + k;
        of_choices[mode] += moves_[at] * (table[2 * k] - table[2 * k + 1]);
        if (!wanted(0)) continue;
        put(0, 2 * at, moves_[at] * choice(mode, s));
        put(0, 2 * at + 1, moves_[at] * (1.0 - choice(mode, s)));
      }
      for (Index mode = 0; mode < 2; ++mode) {
        if (wanted(kChoices + mode)) put(kChoices + mode, s, of_choices[mode]);
      }
      if (wanted(kCosts)) put(kCosts, s, phases_[s].cost);
    }
    if (wanted(kLoad)) put(kLoad, 0, load_);
  }

 protected:
  // `of_cycle(s, vector)` writes the slope along each end of the cycle from s, by place, and
  // returns those along its totals.
  template <class OfCycle>
  void ThroughIdleSlots(OfCycle of_cycle) {
    load_ = V{};
    Zero(phases_, band_.states), Zero(moves_, band_.states * (band_.count + 2));
    Zero(ends_, volume_), Zero(sums_, cycles_.layout.places);
    for (Index s = 0; s < band_.states; ++s) ThroughIdleSlot(s, of_cycle(s, sums_), sums_);
  }

  V* moves(Index s) const { return moves_ + s * (band_.count + 2); }

  // The reverse of AddRow. Returns the slope along its factor.
  V ThroughAddRow(Index s, V factor, const V* vector) const {
    const Run *row = reinterpret_cast<const Run*>(cycles_.ends()),
              *from = reinterpret_cast<const Run*>(vector);
    Run *to = reinterpret_cast<Run*>(ends_), sum = {};
    cycles_.ForEachRun(s, [&](Index entry, Index place) {
      const Run slope = from[place];
      sum += slope * row[entry], to[entry] += factor * slope;
    });
    if constexpr (Forward::kAlong > 1) {
      return Sum(sum);
    } else {
      return sum;
    }
  }

  void ThroughIdleSlot(Index s, const Totals& totals, const V* ends) {
    const V load = cycles_.load();
    moves(s)[band_.count + 1] = totals.reward, phases_[s].cost = totals.held;
    cycles_.ForEachMove(s, cycles_.idle, band_.count, [&](Index k, Index t, V move) {
      const V quiet = ends[cycles_.box(t).place], begins = load * move;
      const V busy = ThroughAddRow(t, begins, ends) + totals.busy * cycles_.phase(t).length +
                     totals.held * cycles_.phase(t).held;
      moves(s)[k] = (1.0 - load) * quiet + load * busy, load_ += move * (busy - quiet);
      phases_[t].length += begins * totals.busy, phases_[t].held += begins * totals.held;
    });
  }

  const Forward& cycles_;
  const Band band_;
  const Index volume_;
  Phase* const phases_;
  V *const moves_, *const ends_, *const sums_;
  V load_ = {};
};

}  // namespace
}  // namespace ccrn
