// The forward pass for busy periods in which the phase only rises. cycles.h has the symbols.
//
// G, Y and H are then upper triangular, so one pass gives each entry from those before it, with s
// going down and t going up. For a phase s that serves with probability σ, and is left with
// probability ℓ, of which k is by K,
//
//     pull = (σ - λ) + k + λ·ℓ       c = λ·K[s,s]       p² = pull·p + ℓ·c       1 - G[s,s] = ℓ/p
//
// where p is the diagonal of I - K - λ·Y. The only subtraction is σ - λ, of two inputs, so no
// digits are lost as the load nears its limit.
#pragma once

#include <cassert>

#include "cycles.h"

namespace ccrn {
namespace {

template <class V>
struct RisingPeriod : BusyPeriod<V> {
  V leaves;          // ℓ, the chance that a busy slot changes the phase
  V climbs;          // c, the chance that it keeps the phase and lengthens the queue
  V pivot;           // p
  V g_diagonal;      // G[s,s]
  V ends_elsewhere;  // 1 - G[s,s]
  V h_diagonal;      // H[s,s]
};

template <class V, class Run>
class RisingAdjoints;

template <class V, class Run>
class RisingCycles : public Cycles<V, Run, RisingPeriod<V>> {
  using Period = RisingPeriod<V>;
  using Base = Cycles<V, Run, Period>;
  using Base::g_;
  using Base::load_;
  using Base::periods_;

 public:
  using ReversePass = RisingAdjoints<V, Run>;
  using Base::AddRowOfG;
  using Base::band;
  using Base::box;
  using Base::ClearFrom;
  using Base::ForEachMove;
  using Base::layout;
  using Base::moves;
  using Base::table;

  RisingCycles(const Problem& problem, Arena& arena)
      : Base(problem, arena),
        known_y_(arena.Take<V>(layout.places)),
        via_earlier_(arena.Take<V>(layout.places)) {
    assert(!band.falling);
  }

  // Finds G, and the busy period of every phase, for a chain as `Read` takes it.
  template <class Chain>
  void Solve(const Chain& chain) {
    this->Read(chain);
    for (Index s = band.states - 1; s >= 0; --s) {
      SolveDiagonal(s);
      SolveRow(s);
    }
  }

  // Returns, by place, the part of Y[s,t] for t > s that needs only the later rows of G:
  //
  //     known[t] = Y[s,t] - K[s,s]·G[s,t] = D[s,t] + the sum over u > s of K[s,u]·G[u,t]
  //
  // The next call overwrites it.
  const V* KnownPartOfY(Index s) const {
    ClearFrom(s, known_y_);
    ForEachMove(s, table.KeptAway(),
                [&](Index, Index t, V chance) { AddRowOfG(t, chance, known_y_); });
    ForEachMove(s, table.ServedAway(),
                [&](Index, Index t, V chance) { known_y_[box(t).place] += chance; });
    return known_y_;
  }

  // Calls visit(s, x[s]) with the slots x in each phase that follow if the queue rises to a level
  // `entering[s]` times in phase s, and leaves x·K in `kept_into`. All three are [phases].
  //
  //     x = entering + x·(λ·Y + (1 - λ)·K)    at that level
  //     x = entering + x·(λ·Y + K)            at or above it
  template <class Visit>
  void CountSlots(CountedSlots counted, const V* entering, V* kept_into, Visit visit) const {
    const bool above_too = counted == CountedSlots::kAtOrAboveLevel;
    const V load = load_;
    const V weight_of_k = above_too ? V{} + 1.0 : 1.0 - load;
    ClearFrom(0, via_earlier_);
    for (Index s = 0; s < band.states; ++s) kept_into[s] = V{};
    for (Index s = 0; s < band.states; ++s) {
      const Period& own = periods_[s];
      const V inflow =
          via_earlier_[box(s).place] + kept_into[s] * (weight_of_k + load * own.g_diagonal);
      const V slots = (entering[s] + inflow) / (above_too ? own.pivot : own.pivot + own.climbs);
      visit(s, slots);

      // Y is not stored, so x·λ·Y is passed on as x·λ·D + (x·K)·λ·G.
      ForEachMove(s, table.Kept(),
                  [&](Index, Index t, V chance) { kept_into[t] += slots * chance; });
      ForEachMove(s, table.ServedAway(), [&](Index, Index t, V chance) {
        via_earlier_[box(t).place] += slots * load * chance;
      });
      AddRowOfG(s, load * kept_into[s], via_earlier_);
    }
  }

 private:
  // Finds all that a RisingPeriod adds to a BusyPeriod, by the formulas at the top of this file.
  void SolveDiagonal(Index s) {
    Period& own = periods_[s];
    V served_away = {};
    V kept_away = {};
    ForEachMove(s, table.ServedAway(), [&](Index, Index, V chance) { served_away += chance; });
    ForEachMove(s, table.KeptAway(), [&](Index, Index, V chance) { kept_away += chance; });
    own.leaves = served_away + kept_away;
    own.climbs = load_ * moves(s)[table.KeptInPlace()];

    // The pivot is the larger root of its quadratic, which needs no subtraction.
    const V pull = this->Slack(s) + kept_away + load_ * own.leaves;
    const V per_pull = 1.0 / pull;
    own.pivot = pull * (0.5 + Sqrt(0.25 + own.leaves * per_pull * (own.climbs * per_pull)));

    own.ends_elsewhere = own.leaves / own.pivot;
    own.g_diagonal = (1.0 - load_) * moves(s)[table.ServedInPlace()] / (own.pivot + own.climbs);
    own.h_diagonal = (1.0 - load_) + load_ * own.g_diagonal;
  }

  // Finds row s of G, and the three totals of a busy period from s. For t > s,
  //
  //     G[s,t] = (known[t]·H[t,t] + via_earlier[t]) / (p[s] + c[s]·(1 - G[t,t]))
  //
  // where via_earlier[t] is the sum of λ·Y[s,u]·G[u,t] over s < u < t. This is the hottest loop,
  // and it runs slower if it shares the registers with its caller.
  __attribute__((noinline)) void SolveRow(Index s) {
    Period& own = periods_[s];
    const Box box = this->box(s);
    const V* known = KnownPartOfY(s);
    const V load = load_;
    const V pivot = own.pivot;
    const V climbs = own.climbs;
    V* via_earlier = via_earlier_;
    ClearFrom(s, via_earlier);
    if (Base::kRunLength > 1) Zero(g_ + box.start, box.lines * box.width);  // for its padding

    // What the later phases add to the totals.
    V later_length = {};
    V later_reward = {};
    V later_held = {};
    V* entries = g_ + box.Diagonal();  // of one line, from the column of s on
    entries[0] = own.g_diagonal;
    for (Index line = 0; line < box.lines; ++line) {
      for (Index i = line == 0 ? 1 : 0; i < box.phases; ++i) {
        const Index t = s + line * layout.line_length + i;
        const Index place = box.place + line * layout.stride + i;
        const Period& end = periods_[t];
        const V scale = 1.0 / (pivot + climbs * end.ends_elsewhere);
        entries[i] = (known[place] * end.h_diagonal + via_earlier[place]) * scale;
        const V load_y = load * known[place] + climbs * entries[i];  // λ·Y[s,t]
        AddRowOfG(t, load_y, via_earlier);
        later_length += load_y * end.length;
        later_reward += load_y * end.reward;
        later_held += load_y * end.held;
      }
      entries += box.width;
    }

    // Row s of the equations of a BusyPeriod.
    const V kept_length = this->LengthAfter(s, table.KeptAway());
    const V per_pivot = 1.0 / pivot;
    ForEachMove(s, table.KeptAway(), [&](Index, Index t, V chance) {
      later_reward += chance * periods_[t].reward;
      later_held += chance * periods_[t].held;
    });
    own.length = (1.0 + kept_length + later_length) * per_pivot;
    own.reward = (moves(s)[table.BusyReward()] + later_reward) * per_pivot;
    own.held = (1.0 + own.cost + load * kept_length + climbs * own.length + later_held) * per_pivot;
  }

  V* const known_y_;      // [places] see `KnownPartOfY`
  V* const via_earlier_;  // [places] what reaches each phase by way of those already solved
};

}  // namespace
}  // namespace ccrn
