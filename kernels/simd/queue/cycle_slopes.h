// The pass of cycles.h in reverse: from the slopes of a mean along each cycle's ends and totals, to
// its slopes along the operands. Here every quantity is the slope along its namesake there.
#pragma once

#include "cycles.h"

namespace ccrn {
namespace {

template <class V, class Run>
class CycleSlopes {
  using Forward = Cycles<V, Run>;
  using Totals = typename Forward::Totals;

 public:
  CycleSlopes(const Forward& cycles, Arena& arena)
      : cycles_(cycles),
        band_(cycles.band),
        volume_(cycles.layout.Volume()),
        phases_(arena.Take<Phase>(band_.states)),
        moves_(arena.Take<V>(band_.states * (band_.count + 2))),
        ends_(arena.Take<V>(volume_)),
        known_(arena.Take<V>(cycles.layout.places)),
        sums_(arena.Take<V>(cycles.layout.places)) {}

  // `of_cycle(s, vector)` writes the slope along each end of the cycle from s, by place, and
  // returns those along its totals.
  template <class OfCycle>
  void Solve(OfCycle of_cycle) {
    load_ = V{};
    std::memset(static_cast<void*>(phases_), 0, sizeof(Phase) * band_.states);
    std::memset(static_cast<void*>(moves_), 0, sizeof(V) * band_.states * (band_.count + 2));
    std::memset(static_cast<void*>(ends_), 0, sizeof(V) * volume_);
    std::memset(static_cast<void*>(sums_), 0, sizeof(V) * cycles_.layout.places);
    for (Index s = 0; s < band_.states; ++s) ThroughIdleSlot(s, of_cycle(s, sums_), sums_);
    for (Index s = 0; s < band_.states; ++s) ThroughDiagonal(s, ThroughRow(s));
  }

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

 private:
  struct Phase {
    V cost, moves_on, stays, length, held;
  };
  struct Diagonal {
    V pivot, climbs;
  };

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

  Diagonal ThroughRow(Index s) {
    const auto& own = cycles_.phase(s);
    const V load = cycles_.load(), pivot = own.pivot, climbs = own.climbs;
    const V held = phases_[s].held / pivot, length = (phases_[s].length + held * climbs) / pivot;
    const V kept_length = length + load * held;
    Diagonal diagonal = {-(held * own.held + length * own.length), held * own.length};
    V of_load = held * cycles_.KeptLength(s);
    phases_[s].cost += held;

    const Box box = cycles_.box(s);
    const Layout& layout = cycles_.layout;
    const V* known = cycles_.Known(s);
    cycles_.Clear(s, sums_), cycles_.Clear(s, known_);
    for (Index line = box.lines - 1; line >= 0; --line) {
      const Index first = box.start + box.place - box.corner + line * box.width;
      for (Index i = box.phases - 1; i >= !line; --i) {
        const Index t = s + line * layout.line + i, place = box.place + line * layout.stride + i;
        const auto& end = cycles_.phase(t);
        const V entry = cycles_.ends()[first + i], again = load * known[place] + climbs * entry;
        const V scale = 1.0 / (pivot + climbs * end.moves_on);
        const V of_again = length * end.length + held * end.held + ThroughAddRow(t, again, sums_);
        const V above = (ends_[first + i] + climbs * of_again) * scale, below = -(above * entry);
        sums_[place] = above, known_[place] = load * of_again + above * end.stays;
        of_load += of_again * known[place];
        diagonal.pivot += below, diagonal.climbs += of_again * entry + below * end.moves_on;
        phases_[t].length += length * again, phases_[t].held += held * again;
        phases_[t].stays += above * known[place], phases_[t].moves_on += below * climbs;
      }
    }
    load_ += of_load;

    cycles_.ForEachMove(s, cycles_.kept + 1, cycles_.idle, [&](Index k, Index t, V move) {
      const auto& end = cycles_.phase(t);
      moves(s)[k] = ThroughAddRow(t, move, known_) + kept_length * end.length + held * end.held;
      phases_[t].length += kept_length * move, phases_[t].held += held * move;
    });
    cycles_.ForEachMove(s, 1, cycles_.kept,
                        [&](Index k, Index t, V) { moves(s)[k] = known_[cycles_.box(t).place]; });
    return diagonal;
  }

  void ThroughDiagonal(Index s, const Diagonal& diagonal) {
    const auto& own = cycles_.phase(s);
    const Box& box = cycles_.box(s);
    const V load = cycles_.load(), stays = phases_[s].stays, *given = cycles_.moves(s);
    const V ends = ends_[box.start + box.place - box.corner] + load * stays;
    const V served = ends / (own.pivot + own.climbs), moves_on = phases_[s].moves_on / own.pivot;
    const V pivot = diagonal.pivot - served * own.ends - moves_on * own.moves_on;
    const V root = pivot / (own.pivot + own.climbs * own.moves_on), pull = root * own.pivot;
    const V climbs = diagonal.climbs - served * own.ends + root * own.leaves;
    const V leaves = moves_on + root * own.climbs + load * pull;
    load_ += climbs * given[cycles_.kept] - stays * own.moves_on - served * given[0] -
             pull * (1.0 - own.leaves);

    V* slopes = moves(s);
    slopes[0] = (1.0 - load) * served, slopes[cycles_.kept] = load * climbs;
    slopes[band_.count] = pull;
    cycles_.ForEachMove(s, 1, cycles_.kept, [&](Index k, Index, V) { slopes[k] += leaves; });
    cycles_.ForEachMove(s, cycles_.kept + 1, cycles_.idle,
                        [&](Index k, Index, V) { slopes[k] += leaves + pull; });
  }

  const Forward& cycles_;
  const Band band_;
  const Index volume_;
  Phase* const phases_;
  V *const moves_, *const ends_, *const known_, *const sums_;
  V load_ = {};
};

}  // namespace
}  // namespace ccrn
