// Where an elimination gets its rows.
//
// An elimination runs forward through the positions. Position p is state S - 1 - p, so that it ends
// at state 0, unless it follows an Order. A source's `Load` writes row p, where moves[d] is the
// move from position p to p + d, and d may be negative. It leaves the other entries alone, and
// without an Order it writes the same ones for every row.
#pragma once

#include "choices.h"
#include "functions.h"
#include "lattice.h"
#include "operands.h"
#include "table.h"

namespace ccrn {
namespace {

// What a source of two-mode rows can take for granted when it is compiled.
enum class RowOrder {
  kLastDown,  // position p is state S - 1 - p
  kOrdered,   // the positions are those of `problem.order`
  kLattice,   // the moves are those of lattice.h, which calls `BuildRow` itself
};

// Builds the rows of two-mode chains from their table. With `yes` the choice of a mode in a state,
//   a move of that mode = the mode's weight·(yes·chosen + (1 - yes)·declined),
// and the mode's reward is the same without the weight.
template <class V, RowOrder Sequence>
class TwoModeSource {
 public:
  // `weights` is [2 modes].
  CCRN_INLINE TwoModeSource(const Problem& problem, ChoiceWindow<V>& choices, const V* weights)
      : band_(problem.band),
        split_(problem.split),
        repeated_(problem.repeated),
        table_(problem.table),
        order_(problem.order),
        choices_(choices),
        weights_{weights[0], weights[1]} {
    assert(!kOrdered || order_ != nullptr);
  }

  // Writes the moves of position p, and its rewards, [2 modes]. Call it for p = 0, 1, ... in turn.
  CCRN_INLINE void Load(Index p, V* moves, V* rewards) {
    const Index state = kOrdered ? order_->states[p] : band_.states - 1 - p;
    const auto step = [&](Index k) {
      return kOrdered ? order_->steps[p * band_.count + k] : -band_.offsets[k];
    };
    BuildRow(state, choices_.From(p), moves, rewards, step);
  }

  CCRN_INLINE ChoiceWindow<V>& choices() const { return choices_; }

  // Writes move k of a state to moves[step(k)], and its rewards, [2 modes].
  template <class Step>
  CCRN_INLINE void BuildRow(Index state, const V* choices, V* moves, V* rewards, Step step) {
    const Index count = kLattice ? kLatticeMoves : band_.count;
    const Index split = kLattice ? kLatticeSplit : split_;
    const TableRow table(table_, count, state);
    CCRN_UNROLL for (Index mode = 0; mode < kModes; ++mode) {
      const V yes = choices[mode];
      const V no = 1.0 - yes;
      const V weighted_yes = weights_[mode] * yes;
      const V weighted_no = weights_[mode] * no;

      const Index first = mode == 0 ? 0 : split;
      const Index end = mode == 0 ? split : count;
      for (Index k = first; k < end; ++k) {
        const Outcomes chance = table.Move(k);
        const V move = weighted_yes * chance.chosen + weighted_no * chance.declined;
        const bool in_both_modes = !kLattice && mode == 1 && repeated_[k];
        moves[step(k)] = in_both_modes ? moves[step(k)] + move : move;
      }
      const Outcomes reward = table.Reward(mode);
      rewards[mode] = yes * reward.chosen + no * reward.declined;
    }
  }

 private:
  static constexpr bool kOrdered = Sequence == RowOrder::kOrdered;
  static constexpr bool kLattice = Sequence == RowOrder::kLattice;

  const Band band_;
  const Index split_;
  const char* const repeated_;
  const double* const table_;
  const Order* const order_;
  ChoiceWindow<V>& choices_;
  const V weights_[kModes];
};

// Reads the rows of stored chains, in a unit of time in which the moves of a state add up to at
// most 1, as the tests of restart.h need. The unit is a power of two, so it changes no digit.
template <class V>
class StoredSource {
 public:
  StoredSource(const Problem& problem, const Chains<V>& chains)
      : band_(problem.band), diagonals_(StoredOperands(problem).diagonals, chains) {
    V fastest = Filled<V>(0x1p-1000);  // keeps the unit finite for a chain with no moves
    for (Index i = 0; i < band_.count * band_.states; ++i) {
      fastest = Greater(diagonals_[i], fastest);
    }
    time_unit_ = 0.5 / PowerOfTwoBelow(fastest * double(band_.count));
  }

  // Writes the moves of position p.
  CCRN_INLINE void Load(Index p, V* moves) const {
    Index column = band_.states - 1 - p;  // of [k][state]
    for (Index k = 0; k < band_.count; ++k) {
      moves[-band_.offsets[k]] = diagonals_[column] * time_unit_;
      column += band_.states;
    }
  }

  // What each rate is multiplied by.
  V time_unit() const { return time_unit_; }

 private:
  const Band& band_;
  const LaneRows<V> diagonals_;
  V time_unit_;
};

}  // namespace
}  // namespace ccrn
