// Where an elimination gets its rows.
//
// Position p is state S - 1 - p, so elimination runs forward and ends at state 0, unless it follows
// an Order. A source writes row p through Load(p, moves, rewards), where moves[d] is the move from
// p to p + d. Without an Order it writes the same slots for every row.
#pragma once

#include "functions.h"
#include "lattice.h"

namespace ccrn {
namespace {

// Builds each row from the shared table, with the reward of each mode.
template <class V, bool Ordered = false, bool Lattice = false>
class TwoModeSource {
 public:
  CCRN_INLINE TwoModeSource(const Problem& problem, const Chains<V>& chains, const V* weights)
      : band_(problem.band),
        split_(problem.split),
        repeated_(problem.repeated),
        table_(problem.table),
        order_(problem.order),
        choices_{{problem.operands[kChoices], chains}, {problem.operands[kChoices + 1], chains}},
        weights_{weights[0], weights[1]} {}

  CCRN_INLINE void Load(Index p, V* moves, V* rewards) {
    const Index state = Ordered ? order_->states[p] : band_.states - 1 - p;
    V choices[2];
    Read(state, choices);
    Build(state, choices, moves, rewards, [&](Index k) {
      return Ordered ? order_->steps[p * band_.count + k] : -band_.offsets[k];
    });
  }

  // Without an Order, the states are to be read from the last down.
  CCRN_INLINE void Read(Index state, V* choices) {
    CCRN_UNROLL for (Index mode = 0; mode < 2; ++mode) {
      choices[mode] = Ordered ? choices_[mode].rows()[state] : choices_[mode][state];
    }
  }

  // Move k goes to moves[step(k)].
  template <class Step>
  CCRN_INLINE void Build(Index state, const V* choices, V* moves, V* rewards, Step step) {
    const Index count = Lattice ? kLatticeMoves : band_.count, split = Lattice ? 3 : split_;
    const double* table = table_ + state * 2 * (count + 2);
    CCRN_UNROLL for (Index mode = 0; mode < 2; ++mode) {
      const V yes = choices[mode], no = 1.0 - yes;
      const V chosen = weights_[mode] * yes, declined = weights_[mode] * no;
      variances_ |= BitsOf(yes * no + 0.0);
      for (Index k = mode ? split : 0; k < (mode ? count : split); ++k) {
        const V move = chosen * table[2 * k] + declined * table[2 * k + 1];
        moves[step(k)] = !Lattice && mode && repeated_ >> k & 1 ? moves[step(k)] + move : move;
      }
      const double* reward = table + 2 * (count + mode);
      rewards[mode] = yes * reward[0] + no * reward[1];
    }
  }

  // Of the rows loaded: NaN if some choice was no probability, and otherwise 1.
  CCRN_INLINE V Validity() const { return variances_ >> 63 ? Filled<V>(kNaN) : Filled<V>(1); }
  // And whether each was 0 or 1.
  CCRN_INLINE auto Pure() const { return variances_ == 0; }

 private:
  const Band band_;
  const Index split_;
  const uint64_t repeated_;
  const double* const table_;
  const Order* const order_;
  BackwardReader<V> choices_[2];
  const V weights_[2];
  Bits<V> variances_ = {};
};

// Asks for the choices that the chains of a share from `first` on will read first.
template <class V>
CCRN_INLINE void PrefetchChoices(const Problem& problem, const Share& share, Index first) {
  if (first >= share.count) return;
  const Chains<V> chains(share, first);
  const Index wanted = Min(problem.band.states, problem.order ? 1024 : kAhead);
  CCRN_UNROLL for (Index mode = 0; mode < 2; ++mode) {
    const LaneRows<V> rows(problem.operands[kChoices + mode], chains);
    for (Index back = 1; back <= wanted; back += 8) {
      rows.Prefetch(problem.band.states - back);
    }
  }
}

// Reads the diagonals, in a unit of time in which the moves of a state add up to at most 1.
template <class V>
class StoredSource {
 public:
  StoredSource(const Problem& problem, const Chains<V>& chains)
      : band_(problem.band), diagonals_(problem.operands[0], chains) {
    V fastest = Filled<V>(0x1p-1000);
    for (Index i = 0; i < band_.count * band_.states; ++i)
      fastest = Greater(diagonals_[i], fastest);
    unit_ = 0.5 / Reinterpret<V>(BitsOf(fastest * double(band_.count)) & ~kFraction);
  }

  CCRN_INLINE void Load(Index p, V* moves) const {
    for (Index k = 0, at = band_.states - 1 - p; k < band_.count; ++k, at += band_.states) {
      moves[-band_.offsets[k]] = diagonals_[at] * unit_;
    }
  }

  V unit() const { return unit_; }

 private:
  const Band& band_;
  const LaneRows<V> diagonals_;
  V unit_;
};

}  // namespace
}  // namespace ccrn
