// Solves X = C + A·X·B for blocks, as the sum of Aᵏ·C·Bᵏ over all k.
//
// Each round doubles the terms summed, so it needs the powers 1, 2, 4, ... of A and B. In tiers.h
// each of those belongs to one line, and there is an X for every pair of lines. So the powers are
// kept from one sum to the next.
#pragma once

#include <cassert>

#include "blocks.h"

namespace ccrn {
namespace {

// The powers of a leaking block that repeated squaring gives, each found when it is first needed.
template <class V, class Run>
class SquaredPowers {
  using Matrix = Block<V>;

 public:
  struct Power {
    Matrix moves;
    V total;  // of its entries
  };

  SquaredPowers(const Blocks<V, Run>& blocks, const Layout& layout, Arena& arena)
      : blocks_(blocks),
        size_(blocks.size()),
        kept_(KeptPowers(layout)),
        moves_(blocks.Take(arena, kept_ + 2)),
        lost_(arena.Take<V>((kept_ + 2) * size_)),
        totals_(arena.Take<V>(kept_ + 2)) {}

  // Forgets all powers, and returns the room for another block, whose moves and `lost` the caller
  // fills in. The weights are not copied, so they must last.
  Leaking<V> Reset(const V* weights) {
    weights_ = weights;
    known_ = 1;
    return InSlot(0);
  }

  // Returns the block itself.
  Matrix First() const { return InSlot(0).moves; }

  // Returns the block to the power 2^squarings. A caller asks for 1, 2, 3, ... squarings in turn.
  Power After(Index squarings) {
    assert(known_ > 0 && squarings > 0);
    const Index slot = Slot(squarings);
    const Leaking<V> power = InSlot(slot);
    if (squarings >= known_) {
      assert(squarings == known_ || known_ == kept_);
      Square(power, InSlot(Slot(squarings - 1)));
      totals_[slot] = blocks_.Total(power.moves);
      if (squarings % kSquaringsPerRebalance == 0) Rebalance(power);
      if (squarings < kept_) known_ = squarings + 1;
    }
    return {power.moves, totals_[slot]};
  }

 private:
  static constexpr Index kSquaringsPerRebalance = 4;

  // The powers beyond those that are kept take turns in two more slots.
  Index Slot(Index squarings) const {
    return squarings < kept_ ? squarings : kept_ + squarings % 2;
  }

  Leaking<V> InSlot(Index slot) const {
    return {moves_.FromRow(slot * size_), weights_, lost_ + slot * size_};
  }

  // Two steps lose what the first does, and what the second does after the first.
  void Square(Leaking<V> square, Leaking<V> step) const {
    for (Index i = 0; i < size_; ++i) {
      square.lost[i] = step.lost[i] + blocks_.RowTimes(step.moves, i, step.lost);
    }
    blocks_.Multiply(square.moves, step.moves, step.moves);
  }

  // Each squaring doubles the rounding error in moves·weights + lost = weights. This scales each
  // row to meet that again.
  void Rebalance(Leaking<V> power) const {
    for (Index i = 0; i < size_; ++i) {
      const V total = blocks_.RowTimes(power.moves, i, power.weights) + power.lost[i];
      const V scale = power.weights[i] / total;
      for (Index j = 0; j < size_; ++j) power.moves[i][j] = scale * power.moves[i][j];
      power.lost[i] = scale * power.lost[i];
    }
  }

  const Blocks<V, Run>& blocks_;
  const Index size_;
  const Index kept_;            // the powers that have a slot to themselves
  const Matrix moves_;          // [slots] blocks, one below another
  V* const lost_;               // [slots][size]
  V* const totals_;             // [slots]
  const V* weights_ = nullptr;  // [size]
  Index known_ = 0;             // how many of the kept powers have been found
};

// Replaces x with the sum of leftᵏ·x·rightᵏ over all k ≥ 0. It overwrites the block `scratch`.
template <class V, class Run>
void SumSeries(const Blocks<V, Run>& blocks, SquaredPowers<V, Run>& left, Block<V> x,
               SquaredPowers<V, Run>& right, Block<V> scratch) {
  constexpr double kNegligible = 1e-24;
  assert(&left != &right);
  Block<V> left_moves = left.First();
  Block<V> right_moves = right.First();
  for (Index squarings = 1; squarings <= kMostDoublings; ++squarings) {
    blocks.Multiply(scratch, x, right_moves);
    blocks.AddProduct(x, left_moves, scratch);

    // The next round would add no more than the product of these totals times the largest of x.
    const auto left_power = left.After(squarings);
    const auto right_power = right.After(squarings);
    if (!AnyAbove(left_power.total * right_power.total, kNegligible)) break;
    left_moves = left_power.moves;
    right_moves = right_power.moves;
  }
}

}  // namespace
}  // namespace ccrn
