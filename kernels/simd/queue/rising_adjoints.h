// The pass of rising.h in reverse, step for step. d_x is the derivative of the objective with
// respect to the x of that file. See cycle_adjoints.h.
#pragma once

#include "cycle_adjoints.h"
#include "rising.h"

namespace ccrn {
namespace {

// The adjoints of those fields of a RisingPeriod that other phases read.
template <class V>
struct RisingPeriodAdjoint : BusyPeriod<V> {
  V ends_elsewhere;
  V h_diagonal;
};

template <class V, class Run>
class RisingAdjoints : public CycleAdjoints<RisingCycles<V, Run>, RisingPeriodAdjoint<V>> {
  using Period = RisingPeriod<V>;
  using Base = CycleAdjoints<RisingCycles<V, Run>, RisingPeriodAdjoint<V>>;
  using Base::cycles_;
  using Base::d_g_;
  using Base::d_load_;
  using Base::d_moves;
  using Base::d_periods_;
  using Base::phases_;
  using Base::table_;
  using Base::ThroughAddRowOfG;

 public:
  RisingAdjoints(const RisingCycles<V, Run>& cycles, Arena& arena)
      : Base(cycles, arena),
        d_known_y_(arena.Take<V>(cycles.layout.places)),
        d_via_earlier_(arena.Take<V>(cycles.layout.places)) {}

  // Finds the adjoints of the moves, the costs and the load. `ThroughIdleSlots` describes the seed.
  template <class Seed>
  void Solve(Seed seed) {
    this->ThroughIdleSlots(seed);
    for (Index s = 0; s < phases_; ++s) {
      const DiagonalAdjoint d_diagonal = ThroughRow(s);
      ThroughDiagonal(s, d_diagonal);
    }
  }

 private:
  // What a row adds to the adjoints of its own pivot and its own chance to climb.
  struct DiagonalAdjoint {
    V pivot;
    V climbs;
  };

  // The reverse of `SolveRow`. The earlier rows must be done, since they read this one.
  DiagonalAdjoint ThroughRow(Index s) {
    const Period& own = cycles_.period(s);
    const V load = cycles_.load();
    const V pivot = own.pivot;
    const V climbs = own.climbs;

    // Through the totals.
    const V d_later_reward = d_periods_[s].reward / pivot;
    const V d_later_held = d_periods_[s].held / pivot;
    const V d_later_length = (d_periods_[s].length + d_later_held * climbs) / pivot;
    const V d_kept_length = d_later_length + load * d_later_held;
    DiagonalAdjoint d_diagonal;
    d_diagonal.pivot =
        -(d_later_held * own.held + d_later_length * own.length + d_later_reward * own.reward);
    d_diagonal.climbs = d_later_held * own.length;
    V d_load = d_later_held * cycles_.LengthAfter(s, table_.KeptAway());
    d_periods_[s].cost += d_later_held;
    d_moves(s)[table_.BusyReward()] = d_later_reward;

    // Through G[s,t] = numerator / denominator, with t going down.
    const Box box = cycles_.box(s);
    const Layout& layout = cycles_.layout;
    const V* known = cycles_.KnownPartOfY(s);
    cycles_.ClearFrom(s, d_via_earlier_);
    cycles_.ClearFrom(s, d_known_y_);
    for (Index line = box.lines - 1; line >= 0; --line) {
      const Index first_entry = box.Diagonal() + line * box.width;
      const Index lowest = line == 0 ? 1 : 0;
      for (Index i = box.phases - 1; i >= lowest; --i) {
        const Index t = s + line * layout.line_length + i;
        const Index place = box.place + line * layout.stride + i;
        const Period& end = cycles_.period(t);
        const V entry = cycles_.g()[first_entry + i];
        const V load_y = load * known[place] + climbs * entry;
        const V scale = 1.0 / (pivot + climbs * end.ends_elsewhere);

        const V d_load_y = d_later_length * end.length + d_later_reward * end.reward +
                           d_later_held * end.held + ThroughAddRowOfG(t, load_y, d_via_earlier_);
        const V d_numerator = (d_g_[first_entry + i] + climbs * d_load_y) * scale;
        const V d_denominator = -(d_numerator * entry);

        d_via_earlier_[place] = d_numerator;
        d_known_y_[place] = load * d_load_y + d_numerator * end.h_diagonal;
        d_load += d_load_y * known[place];
        d_diagonal.pivot += d_denominator;
        d_diagonal.climbs += d_load_y * entry + d_denominator * end.ends_elsewhere;
        d_periods_[t].length += d_later_length * load_y;
        d_periods_[t].reward += d_later_reward * load_y;
        d_periods_[t].held += d_later_held * load_y;
        d_periods_[t].h_diagonal += d_numerator * known[place];
        d_periods_[t].ends_elsewhere += d_denominator * climbs;
      }
    }
    d_load_ += d_load;

    // Through `KnownPartOfY`, and the moves that the totals read.
    cycles_.ForEachMove(s, table_.KeptAway(), [&](Index k, Index t, V chance) {
      const Period& end = cycles_.period(t);
      d_moves(s)[k] = ThroughAddRowOfG(t, chance, d_known_y_) + d_kept_length * end.length +
                      d_later_reward * end.reward + d_later_held * end.held;
      d_periods_[t].length += d_kept_length * chance;
      d_periods_[t].reward += d_later_reward * chance;
      d_periods_[t].held += d_later_held * chance;
    });
    cycles_.ForEachMove(s, table_.ServedAway(), [&](Index k, Index t, V) {
      d_moves(s)[k] = d_known_y_[cycles_.box(t).place];
    });
    return d_diagonal;
  }

  // The reverse of `SolveDiagonal`.
  void ThroughDiagonal(Index s, const DiagonalAdjoint& from_row) {
    const Period& own = cycles_.period(s);
    const V load = cycles_.load();
    const V served_in_place = cycles_.moves(s)[table_.ServedInPlace()];
    const V kept_in_place = cycles_.moves(s)[table_.KeptInPlace()];

    // Through G[s,s] = falls / (p + c), for falls = (1 - λ)·D[s,s], and 1 - G[s,s] = ℓ / p.
    const V d_h_diagonal = d_periods_[s].h_diagonal;
    const V d_g_diagonal = d_g_[cycles_.box(s).Diagonal()] + load * d_h_diagonal;
    const V d_falls = d_g_diagonal / (own.pivot + own.climbs);
    const V d_leaves_directly = d_periods_[s].ends_elsewhere / own.pivot;
    const V d_pivot =
        from_row.pivot - d_falls * own.g_diagonal - d_leaves_directly * own.ends_elsewhere;

    // Through p² = pull·p + ℓ·c, by which (p + c·ℓ/p)·dp = p·d(pull) + d(ℓ·c).
    const V d_leaves_times_climbs = d_pivot / (own.pivot + own.climbs * own.ends_elsewhere);
    const V d_pull = d_leaves_times_climbs * own.pivot;
    const V d_climbs =
        from_row.climbs - d_falls * own.g_diagonal + d_leaves_times_climbs * own.leaves;
    const V d_leaves = d_leaves_directly + d_leaves_times_climbs * own.climbs + load * d_pull;

    d_load_ += d_climbs * kept_in_place - d_h_diagonal * own.ends_elsewhere -
               d_falls * served_in_place - d_pull * (1.0 - own.leaves);
    V* d_own = d_moves(s);
    d_own[table_.ServedInPlace()] = (1.0 - load) * d_falls;
    d_own[table_.KeptInPlace()] = load * d_climbs;
    d_own[table_.Service()] = d_pull;
    cycles_.ForEachMove(s, table_.ServedAway(), [&](Index k, Index, V) { d_own[k] += d_leaves; });
    cycles_.ForEachMove(s, table_.KeptAway(),
                        [&](Index k, Index, V) { d_own[k] += d_leaves + d_pull; });
  }

  V* const d_known_y_;      // [places] for one row at a time
  V* const d_via_earlier_;  // [places] likewise
};

}  // namespace
}  // namespace ccrn
