// The cycles of a queue: an idle slot, and the busy period that follows it if a packet arrives.
//
// With D the moves of a busy slot that serve a packet, K those that keep it, and λ the load, the
// phase at which a busy period ends is G = Y·H, for Y = D + K·G and H = (1 - λ)·I + λ·G. This is
// what rising.h and tiers.h, which solve that, have in common.
#pragma once

#include "layout.h"

namespace ccrn {
namespace {

// Of a busy period that one packet begins in some phase.
template <class V>
struct Period {
  V cost;          // of a slot in that phase, beside the packets in the queue
  V length, held;  // its mean slots, and their packets and costs
};

// V is a number, or a pack with a chain on each lane. A Run is a V, or several side by side.
template <class V, class Run, class Phase>
class Cycles {
 public:
  using Number = V;
  using Numbers = Run;

  struct Totals {
    V busy, reward, held;
  };

  Cycles(const Problem& problem, Arena& arena)
      : band(problem.band),
        layout(band, kAlong),
        kept(FirstKept(band)),
        idle(problem.split),
        table_(problem.table),
        boxes_(arena.Take<Box>(band.states)),
        targets_(arena.Take<Index>(band.states * band.count)),
        phases_(arena.Take<Phase>(band.states)),
        moves_(arena.Take<V>(band.states * (band.count + 2))),
        ends_(arena.Take<V>(layout.Volume())) {
    LayOut();
  }

  // Adds, by place, the chance that a cycle from s ends in each phase.
  void AddEnds(Index s, V* into) const {
    ForEachMove(s, idle, band.count, [&](Index, Index t, V move) {
      AddRow(t, load_ * move, into);
      into[boxes_[t].place] += (1.0 - load_) * move;
    });
  }

  Totals TotalsFrom(Index s) const {
    V length = {}, held = {};
    ForEachMove(s, idle, band.count, [&](Index, Index t, V move) {
      length += move * phases_[t].length, held += move * phases_[t].held;
    });
    return {load_ * length, moves(s)[band.count + 1], phases_[s].cost + load_ * held};
  }

  V load() const { return load_; }
  const Box& box(Index s) const { return boxes_[s]; }
  const Phase& phase(Index s) const { return phases_[s]; }
  const V* moves(Index s) const { return moves_ + s * (band.count + 2); }
  const double* table(Index s) const { return table_ + 2 * s * (band.count + 2); }
  const V* ends() const { return ends_; }

  // Calls visit(k, its end, its chance) for those moves from `first` to `end` that s has.
  template <class Visit>
  void ForEachMove(Index s, Index first, Index end, Visit visit) const {
    for (Index k = first; k < end; ++k) {
      if (const Index t = targets_[s * band.count + k]; t >= 0) visit(k, t, moves(s)[k]);
    }
  }

  // Calls visit(run of the box, run of a vector) across the box of s, with both counted in runs.
  template <class Visit>
  void ForEachRun(Index s, Visit visit) const {
    const Box box = boxes_[s];
    const Index width = Runs(box.width), stride = Runs(layout.stride);
    Index entry = Runs(box.start), place = Runs(box.corner);
    for (Index line = 0; line < box.lines; ++line, entry += width, place += stride) {
      for (Index i = 0; i < width; ++i) visit(entry + i, place + i);
    }
  }

  // Adds factor·G[s] to a vector, or that row of other values in the same layout.
  void AddRow(Index s, V factor, V* into, const V* values = nullptr) const {
    const Run* from = reinterpret_cast<const Run*>(values ? values : ends_);
    Run* to = reinterpret_cast<Run*>(into);
    ForEachRun(s, [=](Index entry, Index place) { to[place] += factor * from[entry]; });
  }

  void Clear(Index s, V* vector) const {
    Zero(vector + boxes_[s].corner, layout.places - boxes_[s].corner);
  }

  // The moves that keep the packet, from `first` on, times the lengths from their ends.
  V KeptLength(Index s, Index first) const {
    V length = {};
    ForEachMove(s, first, idle,
                [&](Index, Index t, V move) { length += move * phases_[t].length; });
    return length;
  }

  static constexpr Index kAlong = sizeof(Run) / sizeof(V);
  static constexpr Index Runs(Index places) { return size_t(places) / kAlong; }

  const Band band;
  const Layout layout;
  const Index kept, idle;  // where those moves begin

 protected:
  // `choice(mode, phase)` and `cost(phase)` give a V each.
  template <class Choice, class Cost>
  void Load(V load, Choice choice, Cost cost) {
    load_ = load;
    for (Index s = 0; s < band.states; ++s) {
      LoadMoves(s, choice(0, s), choice(1, s));
      phases_[s].cost = cost(s);
    }
  }

  void LayOut() {
    for (Index s = 0, start = 0; s < band.states; ++s) {
      const Index line = s / layout.line, column = s % layout.line, first = line * layout.stride;
      const Index skipped = layout.Skipped(column), lines = layout.lines - line;
      const Index width = layout.stride - skipped;
      boxes_[s] = {first + column, first + skipped, lines, width, layout.line - column, start};
      start += lines * width;
    }
    for (Index s = 0; s < band.states; ++s) {
      for (Index k = 0; k < band.count; ++k) {
        const Index t = s + band.offsets[k];
        targets_[s * band.count + k] = t >= 0 && t < band.states && OnTheLattice(s, k, t) ? t : -1;
      }
    }
  }

  // A move that would wrap round the end of a line is not.
  bool OnTheLattice(Index s, Index k, Index t) const {
    if (!band.falling) return (boxes_[s].phases - boxes_[t].phases) * (t - s) >= 0;
    return boxes_[t].lines - boxes_[s].lines <= (k < idle ? 0 : Layout::Dropped(band));
  }

  // After the moves come the chance to serve less the load, and the idle slot's reward.
  void LoadMoves(Index s, V first, V second) {
    const double* rows = table(s);
    V* own = moves_ + s * (band.count + 2);
    const auto expected = [&](V yes, Index k, V less) {
      return yes * (rows[2 * k] - less) + (1.0 - yes) * (rows[2 * k + 1] - less);
    };
    for (Index k = 0; k < idle; ++k) own[k] = expected(first, k, V{});
    for (Index k = idle; k < band.count; ++k) own[k] = expected(second, k, V{});
    own[band.count] = expected(first, band.count, load_);
    own[band.count + 1] = expected(second, band.count + 1, V{});
  }

  const double* const table_;
  Box* const boxes_;
  Index* const targets_;  // of each move, or -1
  Phase* const phases_;
  V *const moves_, *const ends_;
  V load_ = {};
};

}  // namespace
}  // namespace ccrn
