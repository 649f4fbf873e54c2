// Brings the choices of two-mode chains onto the lanes, in the order in which they are eliminated.
#pragma once

#include "functions.h"
#include "operands.h"
#include "table.h"

namespace ccrn {
namespace {

// A row ends before the hardware would see the pattern, so it is prefetched this many columns
// ahead.
constexpr Index kPrefetchColumns = 32;
constexpr Index kColumnsInACacheLine = 8;

// The choices of the chains on the lanes, for a window of consecutive positions that moves on as
// they are asked for. An elimination then finds each as one value in the cache, and needs no branch
// for how they lie in memory.
template <class V>
class ChoiceWindow {
 public:
  // Position p is state S - 1 - p if `order` is null.
  CCRN_INLINE ChoiceWindow(const Problem& problem, const Order* order, const Chains<V>& chains)
      : problem_(problem), order_(order), chains_(chains) {}

  // The choices of `count` positions from `first` on, [count][2 modes]. No call may go back.
  CCRN_INLINE const V* From(Index first, Index count = 1) {
    assert(begin_ <= first && count <= kLength && first + count <= problem_.band.states);
    if (__builtin_expect(first + count > end_, false)) MoveTo(first);
    return values_[first - begin_];
  }

  // A factor for the results: NaN if a choice that has been loaded is outside [0, 1], and
  // otherwise 1.
  CCRN_INLINE V Validity() const {
    return variance_bits_ >> kSignShift ? Filled<V>(kNaN) : Filled<V>(1);
  }

  // The lanes on which every choice that has been loaded is 0 or 1.
  CCRN_INLINE auto Deterministic() const { return variance_bits_ == 0; }

 private:
  static constexpr Index kLength = 32;

  __attribute__((noinline)) void MoveTo(Index first) {
    const Index count = Min(kLength, problem_.band.states - first);
    const Index top = problem_.band.states - 1 - first;  // the first state, without an order
    const bool consecutive = !order_ && !problem_.columns;
    Bits<V> variance_bits = variance_bits_;
    for (Index mode = 0; mode < kModes; ++mode) {
      const LaneRows<V> rows(TwoModeOperands(problem_).choices[mode], chains_);
      const auto put = [&](Index place, V yes) CCRN_INLINE_LAMBDA {
        values_[place][mode] = yes;
        variance_bits |= BitsOf(yes * (1.0 - yes) + 0.0);  // adding 0 turns -0 into 0
      };
      Index place = 0;
      for (; consecutive && place + kLanesOf<V> <= count; place += kLanesOf<V>) {
        const Index lowest = top - place - (kLanesOf<V> - 1);
        V tile[kLanesOf<V>];
        rows.Tile(lowest, tile);
        CCRN_UNROLL for (Index i = 0; i < kLanesOf<V>; ++i) {
          put(place + i, tile[kLanesOf<V> - 1 - i]);
        }
        if (lowest >= kPrefetchColumns) rows.Prefetch(lowest - kPrefetchColumns);
      }
      for (; place < count; ++place) {
        const Index column =
            ColumnOf(problem_, order_ ? order_->states[first + place] : top - place);
        put(place, rows[column]);
        const bool begins_a_line = column % kColumnsInACacheLine == 0 && column >= kPrefetchColumns;
        if (!order_ && begins_a_line) rows.Prefetch(column - kPrefetchColumns);
      }
    }
    variance_bits_ = variance_bits;
    begin_ = first;
    end_ = first + count;
  }

  V values_[kLength][kModes];
  // The bitwise or of every yes·(1 - yes), which is negative outside [0, 1] and zero at its ends.
  Bits<V> variance_bits_ = {};
  const Problem& problem_;
  const Order* const order_;
  const Chains<V>& chains_;
  Index begin_ = 0;  // the position in values_[0]
  Index end_ = 0;
};

// Prefetches the choices that the chains of a share from its `first` on will read first, if there
// are such chains. Reading that jumps about in a row needs much more of the row.
template <class V>
CCRN_INLINE void PrefetchChoices(const Problem& problem, const Share& share, Index first) {
  constexpr Index kColumnsForJumps = 1024;
  if (first >= share.count) return;
  const Chains<V> chains(share, first);
  const Index states = problem.band.states;
  const bool jumps = problem.order || problem.columns;
  const Index columns = Min(states, jumps ? kColumnsForJumps : kPrefetchColumns);
  CCRN_UNROLL for (Index mode = 0; mode < kModes; ++mode) {
    const LaneRows<V> choices(TwoModeOperands(problem).choices[mode], chains);
    for (Index back = 1; back <= columns; back += kColumnsInACacheLine) {
      choices.Prefetch(states - back);
    }
  }
}

}  // namespace
}  // namespace ccrn
