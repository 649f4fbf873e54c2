// GTH elimination of the chain of a queue's idle phases, from the top down.
//
// A cycle can raise the phase any distance, but lowers it only a line or so. A phase therefore
// leaves for just a window of lower ones when its turn comes, and only those exits need be kept.
#pragma once

#include "../restart.h"
#include "cycles.h"

namespace ccrn {
namespace {

template <class Forward>
class IdleChain {
  using V = typename Forward::Number;

 public:
  static constexpr Index kColumns = 4;  // that a row carries: its leak, then three others

  // The shares are the moves up, as they stood when their ends went. Only `Left` needs them.
  IdleChain(const Forward& cycles, Arena& arena, bool with_shares)
      : cycles_(cycles),
        states_(cycles.band.states),
        window_(cycles.layout.window),
        end_(cycles.layout.places + 2 * Forward::kAlong),
        phases_(arena.Take<Phase>(states_)),
        rows_(arena.Take<V*>(states_)),
        exits_(arena.Take<V>(states_ * window_)),
        inflow_(Vector(arena)) {
    Index size = 0;
    for (Index s = 0; s < (with_shares ? states_ : 1); ++s) size += end_ - First(s);
    V* next = arena.Take<V>(size);
    for (Index s = 0; s < states_; ++s) {
      rows_[s] = s && !with_shares ? rows_[0] : next - First(s);
      if (with_shares) next += end_ - First(s);
    }
  }

  // Indexed by place, with room for every window.
  V* Vector(Arena& arena) const { return arena.Take<V>(window_ + end_) + window_; }

  // `load(s, carried)` gives the columns of a phase, and returns the mean length of its cycle. The
  // tally is that of the chain in which each row is divided by that length.
  template <class Load>
  void Eliminate(Load load, Tally<V>& tally) {
    for (Index s = states_ - 1; s >= 0; --s) {
      const Index first = First(s), place = Place(s);
      V *row = rows_[s], carried[kColumns];
      std::memset(row + first, 0, sizeof(V) * (end_ - first));
      cycles_.AddEnds(s, row);
      const V slots = load(s, carried);
      for (Index k = states_ - 1; k > s; --k) {
        const V share = row[Place(k)];
        AddExits(k, share, row);
        CCRN_UNROLL for (Index c = 0; c < kColumns; ++c) carried[c] +=
            share * phases_[k].carried[c];
      }
      V pivot = carried[0], *exits = exits_ + s * window_;
      for (Index t = first; t < place; ++t) pivot += row[t];
      Phase& own = phases_[s];
      own.per_pivot = 1.0 / pivot;
      for (Index i = 0; i < window_; ++i)
        exits[i] = first + i < place ? row[first + i] * own.per_pivot : V{};
      CCRN_UNROLL for (Index c = 0; c < kColumns; ++c) own.carried[c] = carried[c] * own.per_pivot;
      s ? tally.Note(pivot / slots, own.carried[0]) : tally.NoteLast(pivot / slots);
    }
  }

  // Of the x with A x = a column, its value in phase 0.
  V FromPhaseZero(Index column) const { return phases_[0].carried[column]; }

  // All of that x.
  void Right(Index column, V* x) const {
    Clear(x);
    for (Index s = 0; s < states_; ++s) {
      const V *exits = exits_ + s * window_, *lower = x + First(s);
      V sum = phases_[s].carried[column];
      for (Index i = 0; i < window_; ++i) sum += exits[i] * lower[i];
      x[Place(s)] = sum;
    }
  }

  // The y with y A = source(s).
  template <class Source>
  void Left(Source source, V* y) const {
    Clear(inflow_), Clear(y);
    for (Index s = states_ - 1; s >= 0; --s) {
      y[Place(s)] = source(s) + inflow_[Place(s)];
      AddExits(s, y[Place(s)], inflow_);
    }
    Clear(inflow_);
    for (Index s = 0; s < states_; ++s) {
      const Index place = Place(s), corner = cycles_.box(s).corner;
      y[place] = (y[place] + inflow_[place]) * phases_[s].per_pivot;
      Add(y[place], rows_[s] + corner, cycles_.layout.places - corner, inflow_ + corner);
    }
  }

  Index Place(Index s) const { return cycles_.box(s).place; }

  // Where the window of s begins.
  Index First(Index s) const { return (Place(s) - cycles_.layout.reach) & -Forward::kAlong; }

 private:
  struct Phase {
    V per_pivot, carried[kColumns];  // those over the pivot
  };

  // From the top down, since the next phase to go waits for the highest.
  static CCRN_INLINE void Add(V factor, const V* from, Index count, V* to) {
    for (Index i = Forward::Runs(count) - 1; i >= 0; --i) {
      reinterpret_cast<Pack*>(to)[i] += factor * reinterpret_cast<const Pack*>(from)[i];
    }
  }

  CCRN_INLINE void AddExits(Index s, V factor, V* into) const {
    Add(factor, exits_ + s * window_, window_, into + First(s));
  }

  void Clear(V* vector) const { std::memset(vector - window_, 0, sizeof(V) * (window_ + end_)); }

  const Forward& cycles_;
  const Index states_, window_, end_;
  Phase* const phases_;
  V** const rows_;
  V *const exits_, *const inflow_;
};

}  // namespace
}  // namespace ccrn
