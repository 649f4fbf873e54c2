// The pass of rising.h in reverse. Every quantity is the slope along its namesake there.
#pragma once

#include "cycle_slopes.h"
#include "rising.h"

namespace ccrn {
namespace {

template <class V>
struct RisingSlope : Period<V> {
  V moves_on, stays;
};

template <class V, class Run>
class RisingSlopes : public CycleSlopes<RisingCycles<V, Run>, RisingSlope<V>> {
  using Base = CycleSlopes<RisingCycles<V, Run>, RisingSlope<V>>;
  using Base::band_, Base::cycles_, Base::ends_, Base::load_, Base::moves, Base::phases_,
      Base::sums_, Base::ThroughAddRow;

 public:
  RisingSlopes(const RisingCycles<V, Run>& cycles, Arena& arena)
      : Base(cycles, arena), known_(arena.Take<V>(cycles.layout.places)) {}

  template <class OfCycle>
  void Solve(OfCycle of_cycle) {
    this->ThroughIdleSlots(of_cycle);
    for (Index s = 0; s < band_.states; ++s) ThroughDiagonal(s, ThroughRow(s));
  }

 private:
  struct Diagonal {
    V pivot, climbs;
  };

  Diagonal ThroughRow(Index s) {
    const auto& own = cycles_.phase(s);
    const V load = cycles_.load(), pivot = own.pivot, climbs = own.climbs;
    const V held = phases_[s].held / pivot, length = (phases_[s].length + held * climbs) / pivot;
    const V kept_length = length + load * held;
    Diagonal diagonal = {-(held * own.held + length * own.length), held * own.length};
    V of_load = held * cycles_.KeptLength(s, cycles_.kept + 1);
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

  V* const known_;
};

}  // namespace
}  // namespace ccrn
