// Reverse-mode differentiation of cycles.h: what the two reverse passes have in common.
//
// The objective is the sum of the three averages, weighted by their cotangents. The adjoint of a
// quantity x, written d_x, is the derivative of the objective with respect to x. A function
// `ThroughX` takes the adjoints of what X computes, and adds to the adjoints of what X reads.
#pragma once

#include "cycles.h"
#include "operands.h"

namespace ccrn {
namespace {

// A PeriodAdjoint is a BusyPeriod of adjoints, with whatever else a pass keeps for each phase.
template <class ForwardPass, class PeriodAdjoint>
class CycleAdjoints {
  using V = typename ForwardPass::Number;
  using Run = typename ForwardPass::RunOfNumbers;

 public:
  CycleAdjoints(const ForwardPass& cycles, Arena& arena)
      : cycles_(cycles),
        table_(cycles.table),
        phases_(cycles.band.states),
        volume_(cycles.layout.Volume()),
        d_periods_(arena.Take<PeriodAdjoint>(phases_)),
        d_moves_(arena.Take<V>(phases_ * table_.Columns())),
        d_g_(arena.Take<V>(volume_)),
        d_cycle_ends_(arena.Take<V>(cycles.layout.places)) {}

  // Stores each gradient that is wanted, by chain.Put(result, column, value). This is the reverse
  // of `Read`, in which a move is choice·taken + (1 - choice)·declined.
  template <class Chain>
  void Store(const QueueGradientResults& results, const Chain& chain) const {
    const auto wanted = [](const Result& result) { return result.length > 0; };
    for (Index s = 0; s < phases_; ++s) {
      V d_busy_choice = {};
      V d_idle_choice = {};
      for (Index k = 0; k < table_.Columns(); ++k) {
        const TableEntry entry = table_.At(s, k);
        const V d_move = d_moves(s)[k];
        const bool busy = table_.OfBusySlot(k);
        if (busy) {
          d_busy_choice += d_move * (entry.taken - entry.declined);
        } else {
          d_idle_choice += d_move * (entry.taken - entry.declined);
        }
        if (wanted(results.table)) {
          const V choice = busy ? chain.BusyChoice(s) : chain.IdleChoice(s);
          const Index taken = 2 * (s * table_.Columns() + k);
          chain.Put(results.table, taken, d_move * choice);
          chain.Put(results.table, taken + 1, d_move * (1.0 - choice));
        }
      }
      if (wanted(results.busy_choices)) chain.Put(results.busy_choices, s, d_busy_choice);
      if (wanted(results.idle_choices)) chain.Put(results.idle_choices, s, d_idle_choice);
      if (wanted(results.costs)) chain.Put(results.costs, s, d_periods_[s].cost);
      if (wanted(results.bypassed)) chain.Put(results.bypassed, s, V{});
    }
    if (wanted(results.load)) chain.Put(results.load, 0, d_load_);
  }

 protected:
  // Begins a reverse pass. `seed(s, d_ends)` writes to `d_ends`, by place, the adjoint of the
  // chance that a cycle from s ends in each phase, and returns the adjoints of that cycle's totals.
  template <class Seed>
  void ThroughIdleSlots(Seed seed) {
    d_load_ = V{};
    Zero(d_periods_, phases_);
    Zero(d_moves_, phases_ * table_.Columns());
    Zero(d_g_, volume_);
    Zero(d_cycle_ends_, cycles_.layout.places);
    for (Index s = 0; s < phases_; ++s) {
      const CycleTotals<V> d_totals = seed(s, d_cycle_ends_);
      ThroughIdleSlot(s, d_totals, d_cycle_ends_);
    }
  }

  // The reverse of vector += factor·G[s]. Adds factor·d_vector to the adjoint of G[s], and returns
  // that of the factor, which is G[s]·d_vector.
  V ThroughAddRowOfG(Index s, V factor, const V* d_vector) const {
    const Run* g = reinterpret_cast<const Run*>(cycles_.g());
    const Run* d_runs = reinterpret_cast<const Run*>(d_vector);
    Run* d_g = reinterpret_cast<Run*>(d_g_);
    Run d_factor = {};
    cycles_.ForEachRun(s, [&](Index entry, Index place) {
      const Run d_run = d_runs[place];
      d_factor += d_run * g[entry];
      d_g[entry] += factor * d_run;
    });
    if constexpr (ForwardPass::kRunLength > 1) {
      return Sum(d_factor);
    } else {
      return d_factor;
    }
  }

  V* d_moves(Index s) const { return d_moves_ + s * table_.Columns(); }

  const ForwardPass& cycles_;
  const QueueTable table_;
  const Index phases_;
  const Index volume_;
  PeriodAdjoint* const d_periods_;  // [phases]
  V* const d_moves_;                // [phases][columns of the table]
  V* const d_g_;                    // stored as G is
  V d_load_ = {};

 private:
  // The reverse of `AddCycleEnds` and `TotalsFrom`.
  void ThroughIdleSlot(Index s, const CycleTotals<V>& d_totals, const V* d_ends) {
    const V load = cycles_.load();
    d_moves(s)[table_.IdleReward()] = d_totals.reward;
    d_periods_[s].cost = d_totals.held;
    cycles_.ForEachMove(s, table_.Idle(), [&](Index k, Index t, V chance) {
      const auto& period = cycles_.period(t);
      const V begins_period = load * chance;

      // The adjoints of the chance to make this move with no arrival, and with one.
      const V d_no_arrival = d_ends[cycles_.box(t).place];
      const V d_arrival = ThroughAddRowOfG(t, begins_period, d_ends) +
                          d_totals.busy * period.length + d_totals.reward * period.reward +
                          d_totals.held * period.held;

      d_moves(s)[k] = (1.0 - load) * d_no_arrival + load * d_arrival;
      d_load_ += chance * (d_arrival - d_no_arrival);
      d_periods_[t].length += begins_period * d_totals.busy;
      d_periods_[t].reward += begins_period * d_totals.reward;
      d_periods_[t].held += begins_period * d_totals.held;
    });
  }

  V* const d_cycle_ends_;  // [places] for one cycle at a time
};

}  // namespace
}  // namespace ccrn
