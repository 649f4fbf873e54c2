// The cycles of a queue: an idle slot, and the busy period that follows it if a packet arrives.
//
// With D the moves of a busy slot that serve a packet, K those that keep it, and λ the load, the
// phase at which a busy period ends is G = Y·H, for Y = D + K·G and H = (1 - λ)·I + λ·G. All are
// triangular, so one pass gives each entry from those before it. docs/kernel.md has the formulas.
#pragma once

#include <cstring>

#include "layout.h"

namespace ccrn {
namespace {

// V is a number, or a pack of them with a chain on each lane. A Run is a V, or several side by
// side.
template <class V, class Run>
class Cycles {
 public:
  // Of a busy period that one packet begins in this phase.
  struct Phase {
    V cost;  // of a slot here, beside the packets in the queue
    V leaves,
        climbs;  // the chances that a slot changes the phase, and that it raises only the level
    V pivot;     // of I - K - λ·Y
    V ends, moves_on;  // G[s, s], and 1 less that
    V stays;           // H[s, s]
    V length, held;    // its mean slots, and their packets and costs
  };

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
        ends_(arena.Take<V>(layout.Volume())),
        known_(arena.Take<V>(layout.places)),
        sums_(arena.Take<V>(layout.places)) {
    LayOut();
  }

  // `choice(mode, phase)` and `cost(phase)` give a V each.
  template <class Choice, class Cost>
  void Solve(V load, Choice choice, Cost cost) {
    load_ = load;
    for (Index s = band.states - 1; s >= 0; --s) {
      LoadMoves(s, choice(0, s), choice(1, s));
      phases_[s].cost = cost(s);
      SolveDiagonal(s);
      SolveRow(s);
    }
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

  // Adds factor·G[s] to a vector.
  void AddRow(Index s, V factor, V* into) const {
    const Run* from = reinterpret_cast<const Run*>(ends_);
    Run* to = reinterpret_cast<Run*>(into);
    ForEachRun(s, [=](Index entry, Index place) { to[place] += factor * from[entry]; });
  }

  void Clear(Index s, V* vector) const {
    const Index corner = boxes_[s].corner;
    std::memset(static_cast<void*>(vector + corner), 0, sizeof(V) * (layout.places - corner));
  }

  // Y[s], less what it takes from G[s].
  const V* Known(Index s) const {
    Clear(s, known_);
    ForEachMove(s, kept + 1, idle, [&](Index, Index t, V move) { AddRow(t, move, known_); });
    ForEachMove(s, 1, kept, [&](Index, Index t, V move) { known_[boxes_[t].place] += move; });
    return known_;
  }

  // The moves that keep the packet and change the phase, times the lengths from there.
  V KeptLength(Index s) const {
    V length = {};
    ForEachMove(s, kept + 1, idle,
                [&](Index, Index t, V move) { length += move * phases_[t].length; });
    return length;
  }

  static constexpr Index kAlong = sizeof(Run) / sizeof(V);
  static constexpr Index Runs(Index places) { return size_t(places) / kAlong; }

  const Band band;
  const Layout layout;
  const Index kept, idle;  // where those moves begin

 private:
  void LayOut() {
    for (Index s = 0, start = 0; s < band.states; ++s) {
      const Index line = s / layout.line, column = s % layout.line, skipped = column % kAlong;
      const Index place = line * layout.stride + column, lines = layout.lines - line;
      const Index width = layout.stride - column + skipped;
      boxes_[s] = {place, place - skipped, lines, width, layout.line - column, start};
      start += lines * width;
    }
    for (Index s = 0; s < band.states; ++s) {
      for (Index k = 0; k < band.count; ++k) {
        const Index offset = band.offsets[k], t = s + offset;
        const bool inside = t >= 0 && t < band.states;
        const bool real = inside && (boxes_[s].phases - boxes_[t].phases) * offset >= 0;
        targets_[s * band.count + k] = real ? t : -1;
      }
    }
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
    const Box box = boxes_[s];
    const V *known = Known(s), load = load_, pivot = own.pivot, climbs = own.climbs;
    V *row = ends_ + box.start, *sums = sums_, length = {}, held = {};
    Clear(s, sums);
    if (kAlong > 1) std::memset(static_cast<void*>(row), 0, sizeof(V) * box.lines * box.width);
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
    const V kept_length = KeptLength(s), per_pivot = 1.0 / pivot;
    ForEachMove(s, kept + 1, idle, [&](Index, Index t, V move) { held += move * phases_[t].held; });
    own.length = (1.0 + kept_length + length) * per_pivot;
    own.held = (1.0 + own.cost + load * kept_length + climbs * own.length + held) * per_pivot;
  }

  const double* const table_;
  Box* const boxes_;
  Index* const targets_;  // of each move, or -1
  Phase* const phases_;
  V *const moves_, *const ends_, *const known_, *const sums_;
  V load_ = {};
};

}  // namespace
}  // namespace ccrn
