// The cycles of a queue. A cycle is an idle slot, and the busy period after it if a packet arrives.
//
// D holds the moves of a busy slot that serve a packet, K those that keep it, and λ is the load.
// With all matrices [phases][phases],
//
//     G = Y·H        Y = D + K·G        H = (1 - λ)·I + λ·G
//
// G[s, t] is the chance that a busy period, begun by one packet in phase s, ends in phase t. Y is
// the same if no packet arrives in the first slot, and H then clears that slot's arrival, if any.
//
// rising.h and tiers.h each solve these equations, in what is called the forward pass. This is what
// they have in common.
#pragma once

#include <cassert>

#include "layout.h"
#include "table.h"

namespace ccrn {
namespace {

// What is known of a busy period that one packet begins in some phase. As vectors over the phases,
//
//     length = 1 + (K + λ·Y)·length
//     reward = (that of a busy slot) + (K + λ·Y)·reward
//     held = 1 + cost + λ·K·length + (K + λ·Y)·held
//
// The term λ·K·length is a packet that arrives behind a kept one, and waits a whole busy period.
template <class V>
struct BusyPeriod {
  V cost;    // what a slot in that phase holds, beside the packets in the queue
  V length;  // the mean number of its slots
  V reward;  // the mean sum of their rewards
  V held;    // the mean sum, over those slots, of the packets in the queue and the phase's cost
};

// Mean sums over the slots of one cycle.
template <class V>
struct CycleTotals {
  V busy;  // slots
  V reward;
  V held;  // packets and costs
};

// Which slots `CountSlots` of a forward pass counts, from the time that the queue rises to a level
// until it falls below that again.
enum class CountedSlots { kAtLevel, kAtOrAboveLevel };

// V is a number, or a pack with a chain on each lane. A Run is what one instruction takes: a V, or
// several side by side. A Period is a BusyPeriod, with whatever else a pass keeps for each phase.
template <class V, class Run, class Period>
class Cycles {
 public:
  using Number = V;
  using RunOfNumbers = Run;

  static constexpr Index kRunLength = sizeof(Run) / sizeof(V);

  // The runs in so many places. An unsigned division is a plain shift.
  static constexpr Index Runs(Index places) { return size_t(places) / kRunLength; }

  Cycles(const Problem& problem, Arena& arena)
      : band(problem.band),
        layout(band, kRunLength),
        table(problem),
        boxes_(arena.Take<Box>(band.states)),
        targets_(arena.Take<Index>(band.states * band.count)),
        periods_(arena.Take<Period>(band.states)),
        moves_(arena.Take<V>(band.states * table.Columns())),
        g_(arena.Take<V>(layout.Volume())) {
    FindBoxes();
    FindTargets();
    for (Index s = 0; s < band.states; ++s) {
      has_busy_rewards_ |= table.Matters(s, table.BusyReward());
    }
  }

  V load() const { return load_; }
  bool has_busy_rewards() const { return has_busy_rewards_; }
  const Box& box(Index s) const { return boxes_[s]; }
  const Period& period(Index s) const { return periods_[s]; }
  const V* g() const { return g_; }

  // The columns of the table for phase s, averaged over its choices.
  const V* moves(Index s) const { return moves_ + s * table.Columns(); }

  // The chance that phase s serves, less the load. It stands in the column of the chance to serve.
  V Slack(Index s) const { return moves(s)[table.Service()]; }

  // Adds to a vector, by place, the chance that a cycle from s ends in each phase. That is row s of
  // (the moves of an idle slot)·H.
  void AddCycleEnds(Index s, V* vector) const {
    ForEachMove(s, table.Idle(), [&](Index, Index t, V chance) {
      AddRowOfG(t, load_ * chance, vector);
      vector[boxes_[t].place] += (1.0 - load_) * chance;
    });
  }

  // Returns the totals of a cycle that begins in phase s.
  CycleTotals<V> TotalsFrom(Index s) const {
    V length = {};
    V reward = {};
    V held = {};
    ForEachMove(s, table.Idle(), [&](Index, Index t, V chance) {
      length += chance * periods_[t].length;
      reward += chance * periods_[t].reward;
      held += chance * periods_[t].held;
    });
    return {load_ * length, moves(s)[table.IdleReward()] + load_ * reward,
            periods_[s].cost + load_ * held};
  }

  // Returns the sum, over some moves from s, of their chance times the busy period from their end.
  V LengthAfter(Index s, MoveRange range) const {
    V length = {};
    ForEachMove(s, range, [&](Index, Index t, V chance) { length += chance * periods_[t].length; });
    return length;
  }

  // Calls visit(its column, the phase that it leads to, its chance) for each move in the range that
  // s has.
  template <class Visit>
  void ForEachMove(Index s, MoveRange range, Visit visit) const {
    assert(0 <= s && s < band.states);
    for (Index k = range.first; k < range.end; ++k) {
      const Index t = targets_[s * band.count + k];
      if (t >= 0) visit(k, t, moves(s)[k]);
    }
  }

  // Calls visit(its index in G, its index in a vector by place) for each run in the box of s. Both
  // indices count runs.
  template <class Visit>
  void ForEachRun(Index s, Visit visit) const {
    const Box box = boxes_[s];
    const Index width = Runs(box.width);
    const Index stride = Runs(layout.stride);
    Index entry = Runs(box.start);
    Index place = Runs(box.corner);
    for (Index line = 0; line < box.lines; ++line) {
      for (Index i = 0; i < width; ++i) visit(entry + i, place + i);
      entry += width;
      place += stride;
    }
  }

  // Adds factor·matrix[s] to a vector by place, for a matrix that is stored as G is.
  void AddRow(const V* matrix, Index s, V factor, V* vector) const {
    const Run* from = reinterpret_cast<const Run*>(matrix);
    Run* to = reinterpret_cast<Run*>(vector);
    ForEachRun(s, [=](Index entry, Index place) { to[place] += factor * from[entry]; });
  }

  void AddRowOfG(Index s, V factor, V* vector) const { AddRow(g_, s, factor, vector); }

  // Zeroes a vector by place, from the corner of the box of s on.
  void ClearFrom(Index s, V* vector) const {
    Zero(vector + boxes_[s].corner, layout.places - boxes_[s].corner);
  }

  const Band band;
  const Layout layout;
  const QueueTable table;

 protected:
  // Takes in a chain, which gives a V for Load(), and for the BusyChoice, IdleChoice, Cost and
  // Bypassed of each phase.
  template <class Chain>
  void Read(const Chain& chain) {
    load_ = chain.Load();
    for (Index s = 0; s < band.states; ++s) {
      AverageMoves(s, chain.BusyChoice(s), chain.IdleChoice(s), chain.Bypassed(s));
      periods_[s].cost = chain.Cost(s);
      periods_[s].reward = V{};
    }
  }

  Box* const boxes_;       // [phases]
  Index* const targets_;   // [phases][moves] the phase that a move leads to, or kNoTarget
  Period* const periods_;  // [phases]
  V* const moves_;         // [phases][columns of the table]
  V* const g_;             // G, box after box
  V load_ = {};
  bool has_busy_rewards_ = false;

 private:
  static constexpr Index kNoTarget = -1;

  void FindBoxes() {
    Index start = 0;
    for (Index s = 0; s < band.states; ++s) {
      const Index line = s / layout.line_length;
      const Index column = s % layout.line_length;
      const Index skipped = layout.SkippedPlaces(column);
      Box& box = boxes_[s];
      box.place = line * layout.stride + column;
      box.corner = line * layout.stride + skipped;
      box.lines = layout.lines - line;
      box.width = layout.stride - skipped;
      box.phases = layout.line_length - column;
      box.start = start;
      start += box.lines * box.width;
    }
    assert(start == layout.Volume());
  }

  void FindTargets() {
    for (Index s = 0; s < band.states; ++s) {
      for (Index k = 0; k < band.count; ++k) {
        const Index t = s + band.offsets[k];
        const bool exists = 0 <= t && t < band.states && StaysOnLattice(s, k, t);
        const bool matters = k == table.ServedInPlace() || table.Matters(s, k);
        targets_[s * band.count + k] = exists && matters ? t : kNoTarget;
      }
    }
  }

  // Whether move k from s to t is one that the layout has room for. One that would wrap round the
  // end of a line is not.
  bool StaysOnLattice(Index s, Index k, Index t) const {
    if (!band.falling) {
      const Index columns_up = boxes_[s].phases - boxes_[t].phases;
      return columns_up * (t - s) >= 0;
    }
    const Index lines_down = boxes_[t].lines - boxes_[s].lines;
    return lines_down <= (table.OfBusySlot(k) ? 0 : Layout::MostLinesDown(band));
  }

  // Fills moves(s), from the chance that each of its two choices is taken.
  void AverageMoves(Index s, V busy_choice, V idle_choice, V bypassed) {
    // The load comes off before the average, while both terms are still exact inputs.
    const auto average = [&](Index column, V choice, V less) {
      const TableEntry entry = table.At(s, column);
      return choice * (entry.taken - less) + (1.0 - choice) * (entry.declined - less);
    };
    const MoveRange busy = table.Busy();
    const MoveRange idle = table.Idle();
    V* own = moves_ + s * table.Columns();
    const V as_listed = 1.0 - bypassed;
    for (Index k = busy.first; k < busy.end; ++k) own[k] = as_listed * average(k, busy_choice, V{});
    for (Index k = idle.first; k < idle.end; ++k) own[k] = average(k, idle_choice, V{});
    own[table.ServedInPlace()] += bypassed;
    own[table.Service()] =
        as_listed * average(table.Service(), busy_choice, load_) + bypassed * (1.0 - load_);
    own[table.BusyReward()] = average(table.BusyReward(), busy_choice, V{});
    own[table.IdleReward()] = average(table.IdleReward(), idle_choice, V{});
  }
};

}  // namespace
}  // namespace ccrn
