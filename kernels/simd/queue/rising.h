// Busy periods in which the phase only rises. G, Y and H are then triangular, so one pass gives
// each entry from those before it. docs/kernel.md has the formulas.
#pragma once

#include "cycles.h"

namespace ccrn {
namespace {

template <class V>
struct RisingPeriod : Period<V> {
  V leaves, climbs;  // the chances that a slot changes the phase, and only raises the level
  V pivot;           // of I - K - λ·Y
  V ends, moves_on;  // G[s, s], and 1 less that
  V stays;           // H[s, s]
};

template <class V, class Run>
class RisingSlopes;

template <class V, class Run>
class RisingCycles : public Cycles<V, Run, RisingPeriod<V>> {
  using Phase = RisingPeriod<V>;
  using Base = Cycles<V, Run, Phase>;
  using Base::ends_, Base::load_, Base::phases_;

 public:
  using Slopes = RisingSlopes<V, Run>;
  using Base::AddRow, Base::band, Base::box, Base::Clear, Base::ForEachMove, Base::idle, Base::kept,
      Base::layout, Base::moves;

  RisingCycles(const Problem& problem, Arena& arena)
      : Base(problem, arena),
        known_(arena.Take<V>(layout.places)),
        sums_(arena.Take<V>(layout.places)) {}

  template <class Choice, class Cost>
  void Solve(V load, Choice choice, Cost cost) {
    this->Load(load, choice, cost);
    for (Index s = band.states - 1; s >= 0; --s) SolveDiagonal(s), SolveRow(s);
  }

  // Y[s], less what it takes from G[s].
  const V* Known(Index s) const {
    Clear(s, known_);
    ForEachMove(s, kept + 1, idle, [&](Index, Index t, V move) { AddRow(t, move, known_); });
    ForEachMove(s, 1, kept, [&](Index, Index t, V move) { known_[box(t).place] += move; });
    return known_;
  }

  // The slots x in each phase that follow from entering a level, at that level alone or from it
  // `upward`: x = entering + x·(λ·Y + (1 - λ)·K), or with all of K. It leaves x·K in `kept_in`.
  template <class Visit>
  void Spread(bool upward, const V* entering, V* kept_in, Visit visit) const {
    const V load = load_, counted = upward ? V{} + 1.0 : 1.0 - load;
    Clear(0, sums_);
    for (Index s = 0; s < band.states; ++s) kept_in[s] = V{};
    for (Index s = 0; s < band.states; ++s) {
      const auto& own = phases_[s];
      const V inflow = sums_[box(s).place] + kept_in[s] * (counted + load * own.ends);
      const V slots = (entering[s] + inflow) / (upward ? own.pivot : own.pivot + own.climbs);
      visit(s, slots);
      ForEachMove(s, kept, idle, [&](Index, Index t, V move) { kept_in[t] += slots * move; });
      ForEachMove(s, 1, kept,
                  [&](Index, Index t, V move) { sums_[box(t).place] += slots * load * move; });
      AddRow(s, load * kept_in[s], sums_);
    }
  }

 private:
  // The pivot is the larger root of p² = pull·p + leaves·climbs, which needs no subtraction.
  void SolveDiagonal(Index s) {
    Phase& own = phases_[s];
    V served_away = {}, kept_away = {};
    ForEachMove(s, 1, kept, [&](Index, Index, V move) { served_away += move; });
    ForEachMove(s, kept + 1, idle, [&](Index, Index, V move) { kept_away += move; });
    own.leaves = served_away + kept_away, own.climbs = load_ * moves(s)[kept];
    const V pull = moves(s)[band.count] + kept_away + load_ * own.leaves, per_pull = 1.0 / pull;
    own.pivot = pull * (0.5 + Sqrt(0.25 + own.leaves * per_pull * (own.climbs * per_pull)));
    own.moves_on = own.leaves / own.pivot;
    own.ends = (1.0 - load_) * moves(s)[0] / (own.pivot + own.climbs);
    own.stays = (1.0 - load_) + load_ * own.ends;
  }

  void SolveRow(Index s) {
    Phase& own = phases_[s];
    const Box box = this->box(s);
    const V *known = Known(s), load = load_, pivot = own.pivot, climbs = own.climbs;
    V *row = ends_ + box.start, *sums = sums_, length = {}, held = {};
    Clear(s, sums);
    if (Base::kAlong > 1) Zero(row, box.lines * box.width);
    row += box.place - box.corner;
    row[0] = own.ends;
    for (Index line = 0; line < box.lines; ++line, row += box.width) {
      for (Index i = !line; i < box.phases; ++i) {
        const Index t = s + line * layout.line + i, place = box.place + line * layout.stride + i;
        const Phase& end = phases_[t];
        const V scale = 1.0 / (pivot + climbs * end.moves_on);
        row[i] = (known[place] * end.stays + sums[place]) * scale;
        const V again = load * known[place] + climbs * row[i];  // λ·Y[s, t]
        AddRow(t, again, sums);
        length += again * end.length, held += again * end.held;
      }
    }
    // A packet that arrives behind a kept one waits for a whole busy period.
    const V kept_length = this->KeptLength(s, kept + 1), per_pivot = 1.0 / pivot;
    ForEachMove(s, kept + 1, idle, [&](Index, Index t, V move) { held += move * phases_[t].held; });
    own.length = (1.0 + kept_length + length) * per_pivot;
    own.held = (1.0 + own.cost + load * kept_length + climbs * own.length + held) * per_pivot;
  }

  V *const known_, *const sums_;
};

}  // namespace
}  // namespace ccrn
