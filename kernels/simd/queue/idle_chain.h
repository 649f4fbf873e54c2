// The idle chain of a queue: the chain of the phases in which its cycles begin. See cycles.h.
//
// With P its moves, and a rate `leak` at which each phase leaves the chain, this solves linear
// systems with the matrix
//
//     A = I - P + diag(leak)
//
// by GTH elimination from the last phase down. A cycle can raise the phase any distance, but lowers
// it only a line or so. When its turn comes, a phase therefore leaves for just a window of lower
// ones, and only those exits need be kept.
#pragma once

#include <cassert>

#include "../restart.h"
#include "cycles.h"

namespace ccrn {
namespace {

constexpr Index kIdleRightSides = 3;

// What a caller adds to the moves of one phase.
template <class V>
struct IdleRow {
  V leak;
  V right_sides[kIdleRightSides];  // its entry of each b for which A·x = b is to be solved
  V slots;                         // the mean length of its cycle
};

template <class ForwardPass>
class IdleChain {
  using V = typename ForwardPass::Number;

 public:
  // `with_shares` is whether `SolveLeft` is needed, which gives the share of each phase. For that,
  // every row of the elimination is kept. Otherwise all use the same memory.
  IdleChain(const ForwardPass& cycles, Arena& arena, bool with_shares)
      : cycles_(cycles),
        phases_(cycles.band.states),
        window_(cycles.layout.window),
        end_place_(cycles.layout.places + 2 * ForwardPass::kRunLength),
        eliminated_(arena.Take<Eliminated>(phases_)),
        rows_(arena.Take<V*>(phases_)),
        exits_(arena.Take<V>(phases_ * window_)),
        inflow_(TakeVector(arena)) {
    const Index stored_rows = with_shares ? phases_ : 1;
    Index values = 0;
    for (Index s = 0; s < stored_rows; ++s) values += end_place_ - WindowStart(s);
    V* next = arena.Take<V>(values);
    for (Index s = 0; s < stored_rows; ++s) {
      rows_[s] = next - WindowStart(s);
      next += end_place_ - WindowStart(s);
    }
    for (Index s = stored_rows; s < phases_; ++s) rows_[s] = rows_[0];
  }

  // Returns room for a vector by place, with margins so that every window lies within it.
  V* TakeVector(Arena& arena) const { return arena.Take<V>(window_ + end_place_) + window_; }

  // Factorises A, where `describe(s)` returns the IdleRow of phase s. The tally notes the pivots of
  // the chain in which each row is divided by the length of its cycle.
  template <class Describe>
  void Eliminate(Describe describe, Tally<V>& tally) {
    for (Index s = phases_ - 1; s >= 0; --s) {
      const Index first = WindowStart(s);
      const Index place = Place(s);
      V* row = rows_[s];
      Zero(row + first, end_place_ - first);
      cycles_.AddCycleEnds(s, row);
      IdleRow<V> own = describe(s);

      // A move up to a phase that is gone goes on by that phase's exits.
      for (Index t = phases_ - 1; t > s; --t) {
        const V move_up = row[Place(t)];
        AddExits(t, move_up, row);
        own.leak += move_up * eliminated_[t].leak;
        CCRN_UNROLL for (Index side = 0; side < kIdleRightSides; ++side) {
          own.right_sides[side] += move_up * eliminated_[t].right_sides[side];
        }
      }

      // GTH's pivot is the sum of all that leaves the phase.
      V pivot = own.leak;
      for (Index lower = first; lower < place; ++lower) pivot += row[lower];

      Eliminated& done = eliminated_[s];
      V* exits = Exits(s);
      done.per_pivot = 1.0 / pivot;
      for (Index i = 0; i < window_; ++i) {
        exits[i] = first + i < place ? row[first + i] * done.per_pivot : V{};
      }
      done.leak = own.leak * done.per_pivot;
      CCRN_UNROLL for (Index side = 0; side < kIdleRightSides; ++side) {
        done.right_sides[side] = own.right_sides[side] * done.per_pivot;
      }

      if (s > 0) {
        tally.Note(pivot / own.slots, done.leak);
      } else {
        tally.NoteLast(pivot / own.slots);
      }
    }
  }

  // Returns x[0], where A·x is one of the right sides.
  V SolutionAtPhaseZero(Index side) const { return eliminated_[0].right_sides[side]; }

  // Writes all of that x, by place, to a vector from `TakeVector`.
  void SolveRight(Index side, V* x) const {
    assert(0 <= side && side < kIdleRightSides);
    Clear(x);
    for (Index s = 0; s < phases_; ++s) {
      const V* exits = Exits(s);
      const V* lower = x + WindowStart(s);
      V sum = eliminated_[s].right_sides[side];
      for (Index i = 0; i < window_; ++i) sum += exits[i] * lower[i];
      x[Place(s)] = sum;
    }
  }

  // Writes the y with (y·A)[s] = source(s), by place, to a vector from `TakeVector`.
  template <class Source>
  void SolveLeft(Source source, V* y) const {
    assert(phases_ == 1 || rows_[1] != rows_[0]);  // it was made `with_shares`

    // The source goes down by the exits.
    Clear(inflow_);
    Clear(y);
    for (Index s = phases_ - 1; s >= 0; --s) {
      y[Place(s)] = source(s) + inflow_[Place(s)];
      AddExits(s, y[Place(s)], inflow_);
    }

    // Then the visits go up by the moves that each row had when it was eliminated.
    Clear(inflow_);
    for (Index s = 0; s < phases_; ++s) {
      const Index place = Place(s);
      const Index corner = cycles_.box(s).corner;
      y[place] = (y[place] + inflow_[place]) * eliminated_[s].per_pivot;
      AddMultiple(y[place], rows_[s] + corner, cycles_.layout.places - corner, inflow_ + corner);
    }
  }

  Index Place(Index s) const { return cycles_.box(s).place; }

  // Returns the place at which the window of s begins, rounded down to a run. It may be negative.
  Index WindowStart(Index s) const {
    return (Place(s) - cycles_.layout.reach) & ~(ForwardPass::kRunLength - 1);
  }

 private:
  // A phase once it is eliminated. Its leak and right sides are divided by its pivot.
  struct Eliminated {
    V per_pivot;
    V leak;
    V right_sides[kIdleRightSides];
  };

  // Adds factor·from to so many places of `to`. It goes from the top down, since the next step of
  // the elimination waits for the highest.
  static CCRN_INLINE void AddMultiple(V factor, const V* from, Index places, V* to) {
    assert(places % ForwardPass::kRunLength == 0);
    for (Index i = ForwardPass::Runs(places) - 1; i >= 0; --i) {
      reinterpret_cast<Pack*>(to)[i] += factor * reinterpret_cast<const Pack*>(from)[i];
    }
  }

  CCRN_INLINE V* Exits(Index s) const { return exits_ + s * window_; }

  // Adds factor times the exits of s to a vector by place.
  CCRN_INLINE void AddExits(Index s, V factor, V* vector) const {
    assert(-window_ <= WindowStart(s) && WindowStart(s) + window_ <= end_place_);
    AddMultiple(factor, Exits(s), window_, vector + WindowStart(s));
  }

  void Clear(V* vector) const { Zero(vector - window_, window_ + end_place_); }

  const ForwardPass& cycles_;
  const Index phases_;
  const Index window_;
  const Index end_place_;         // no window reaches this place
  Eliminated* const eliminated_;  // [phases]
  V** const rows_;                // [phases] each by place, from the start of its window on
  V* const exits_;                // [phases][window] the moves down, divided by the pivot
  V* const inflow_;               // by place: what `SolveLeft` has sent to each phase
};

}  // namespace
}  // namespace ccrn
