// Logarithmic reduction (Latouche and Ramaswami) of a busy period within one line of phases.
//
// Round k watches the queue only at every 2ᵏ-th level. One step of that coarse chain goes down a
// level by `fall`, goes up one by `rise`, or leaves the line. A busy period that has climbed k
// times ends with the next fall, so each round adds one term to G and to the two totals.
#pragma once

#include "blocks.h"

namespace ccrn {
namespace {

template <class V, class Run>
class LogarithmicReduction {
  using Matrix = Block<V>;

 public:
  // Of a busy period that begins in each phase of the line.
  struct Results {
    Matrix ends;  // G: the chance that it ends in each phase of the line
    V* leaves;    // the chance that it leaves the line instead
    V* slots;     // its mean slots within the line; NaN if it is not seen to end
  };

  LogarithmicReduction(const Blocks<V, Run>& blocks, Arena& arena)
      : blocks_(blocks),
        size_(blocks.size()),
        fall_(blocks.Take(arena)),
        rise_(blocks.Take(arena)),
        level_(blocks.Take(arena)),
        climbed_(blocks.Take(arena)),
        product_(blocks.Take(arena)),
        step_leaves_(arena.Take<V>(size_)),
        step_slots_(arena.Take<V>(size_)),
        spare_(arena.Take<V>(size_)) {}

  // Fills the results. `served` and `kept` are D and K of cycles.h within the line, and `leaving`
  // is what the rows of D + K lack of 1.
  void Solve(V load, Matrix served, Matrix kept, const V* leaving, Results results) {
    const V no_arrival = 1.0 - load;
    blocks_.Set(fall_, [&](Index i, Index j) { return no_arrival * served[i][j]; });
    blocks_.Set(rise_, [&](Index i, Index j) { return load * kept[i][j]; });
    blocks_.Set(level_,
                [&](Index i, Index j) { return load * served[i][j] + no_arrival * kept[i][j]; });
    for (Index i = 0; i < size_; ++i) {
      step_leaves_[i] = leaving[i];
      step_slots_[i] = V{} + 1.0;
    }
    SkipLevelMoves();

    blocks_.Copy(results.ends, fall_);
    blocks_.Copy(climbed_, rise_);
    for (Index i = 0; i < size_; ++i) {
      results.leaves[i] = step_leaves_[i];
      results.slots[i] = step_slots_[i];
    }
    for (Index round = 0; round < kMostDoublings; ++round) {
      if (!AnyAbove(blocks_.Total(rise_), kNegligibleRise)) break;
      PairSteps();
      SkipLevelMoves();
      blocks_.AddProduct(results.ends, climbed_, fall_);
      for (Index i = 0; i < size_; ++i) {
        results.leaves[i] += blocks_.RowTimes(climbed_, i, step_leaves_);
        results.slots[i] += blocks_.RowTimes(climbed_, i, step_slots_);
      }
      SetToProduct(climbed_, climbed_, rise_);
    }

    const V still_rising = blocks_.Total(rise_);
    const V not_a_number = V{} + __builtin_nan("");
    for (Index i = 0; i < size_; ++i) {
      results.slots[i] = IfAbove(still_rising, kNegligibleRise, not_a_number, results.slots[i]);
    }
  }

 private:
  // The next term is smaller than the last by the chance to rise, so this is below rounding.
  static constexpr double kNegligibleRise = 1e-17;

  // Sets one of this class's blocks, which may be a or b, to a·b. It trades places with the spare
  // block, since a copy of a small block costs about as much as the product.
  void SetToProduct(Matrix& block, Matrix a, Matrix b) {
    const Matrix product = product_;
    blocks_.Multiply(product, a, b);
    product_ = block;
    block = product;
  }

  // Makes one step of every two.
  void PairSteps() {
    AddSecondStep(step_leaves_);
    AddSecondStep(step_slots_);
    blocks_.Multiply(level_, fall_, rise_);
    blocks_.AddProduct(level_, rise_, fall_);
    SetToProduct(fall_, fall_, fall_);
    SetToProduct(rise_, rise_, rise_);
  }

  // total += (fall + rise)·total
  void AddSecondStep(V* total) const {
    for (Index i = 0; i < size_; ++i) {
      spare_[i] = blocks_.RowTimes(fall_, i, total) + blocks_.RowTimes(rise_, i, total);
    }
    for (Index i = 0; i < size_; ++i) total[i] += spare_[i];
  }

  // Lets a step run on through the moves that keep the level, until one changes it.
  void SkipLevelMoves() {
    for (Index i = 0; i < size_; ++i) {
      spare_[i] = step_leaves_[i] + blocks_.RowSum(fall_, i) + blocks_.RowSum(rise_, i);
    }
    blocks_.Invert({level_, blocks_.ones(), spare_});
    const Matrix visits = level_;
    SetToProduct(fall_, visits, fall_);
    SetToProduct(rise_, visits, rise_);
    AddUpVisits(visits, step_leaves_);
    AddUpVisits(visits, step_slots_);
  }

  // total = visits·total
  void AddUpVisits(Matrix visits, V* total) const {
    for (Index i = 0; i < size_; ++i) spare_[i] = blocks_.RowTimes(visits, i, total);
    for (Index i = 0; i < size_; ++i) total[i] = spare_[i];
  }

  const Blocks<V, Run>& blocks_;
  const Index size_;
  Matrix fall_;           // the moves of a step that goes down a level
  Matrix rise_;           // of one that goes up
  const Matrix level_;    // of one that keeps the level
  Matrix climbed_;        // the product of the rises of all rounds so far
  Matrix product_;        // room for the next product
  V* const step_leaves_;  // [size] the chance that a step leaves the line
  V* const step_slots_;   // [size] the mean slots of a step
  V* const spare_;        // [size] a vector while it is being worked out
};

}  // namespace
}  // namespace ccrn
