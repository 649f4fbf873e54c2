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
        step_(arena.Take<Totals>(size_)),
        next_step_(arena.Take<Totals>(size_)),
        lost_(arena.Take<V>(size_)) {}

  // Fills the results. `served` and `kept` are D and K of cycles.h within the line, and `leaving`
  // is what the rows of D + K lack of 1.
  void Solve(V load, Matrix served, Matrix kept, const V* leaving, Results results) {
    const V no_arrival = 1.0 - load;
    blocks_.Set(fall_, [&](Index i, Index j) { return no_arrival * served[i][j]; });
    blocks_.Set(rise_, [&](Index i, Index j) { return load * kept[i][j]; });
    blocks_.Set(level_,
                [&](Index i, Index j) { return load * served[i][j] + no_arrival * kept[i][j]; });
    for (Index i = 0; i < size_; ++i) next_step_[i] = {leaving[i], V{} + 1.0};
    SkipLevelMoves();

    blocks_.Copy(results.ends, fall_);
    blocks_.Copy(climbed_, rise_);
    for (Index i = 0; i < size_; ++i) {
      results.leaves[i] = step_[i].leaves;
      results.slots[i] = step_[i].slots;
    }
    for (Index round = 0; round < kMostDoublings; ++round) {
      if (!AnyAbove(blocks_.Total(rise_), kNegligibleRise)) break;
      PairSteps();
      SkipLevelMoves();
      blocks_.AddProduct(results.ends, climbed_, fall_);
      for (Index i = 0; i < size_; ++i) {
        const Totals more = Weighted(step_, [&](Index j) { return climbed_[i][j]; });
        results.leaves[i] += more.leaves;
        results.slots[i] += more.slots;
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

  // Of a step that begins in some phase.
  struct Totals {
    V leaves;  // the chance that it leaves the line
    V slots;   // its mean slots
  };

  // The sum over the phases j of weight(j)·totals[j].
  template <class Weight>
  Totals Weighted(const Totals* totals, Weight weight) const {
    Totals sum = {};
    for (Index j = 0; j < size_; ++j) {
      const V factor = weight(j);
      sum.leaves += factor * totals[j].leaves;
      sum.slots += factor * totals[j].slots;
    }
    return sum;
  }

  // Sets one of this class's blocks, which may be a or b, to a·b. It trades places with the spare
  // block, since a copy of a small block costs about as much as the product.
  void SetToProduct(Matrix& block, Matrix a, Matrix b) {
    const Matrix product = product_;
    blocks_.Multiply(product, a, b);
    product_ = block;
    block = product;
  }

  // Makes one step of every two, whose totals go to `next_step_`.
  void PairSteps() {
    for (Index i = 0; i < size_; ++i) {
      const Totals second = Weighted(step_, [&](Index j) { return fall_[i][j] + rise_[i][j]; });
      next_step_[i] = {step_[i].leaves + second.leaves, step_[i].slots + second.slots};
    }
    blocks_.Multiply(level_, fall_, rise_);
    blocks_.AddProduct(level_, rise_, fall_);
    SetToProduct(fall_, fall_, fall_);
    SetToProduct(rise_, rise_, rise_);
  }

  // Lets a step run on through the moves that keep the level, until one changes it. That takes the
  // totals from `next_step_` to `step_`.
  void SkipLevelMoves() {
    for (Index i = 0; i < size_; ++i) {
      V lost = next_step_[i].leaves;
      for (Index j = 0; j < size_; ++j) lost += fall_[i][j] + rise_[i][j];
      lost_[i] = lost;
    }
    blocks_.Invert({level_, blocks_.ones(), lost_});
    const Matrix visits = level_;
    SetToProduct(fall_, visits, fall_);
    SetToProduct(rise_, visits, rise_);
    for (Index i = 0; i < size_; ++i) {
      step_[i] = Weighted(next_step_, [&](Index j) { return visits[i][j]; });
    }
  }

  const Blocks<V, Run>& blocks_;
  const Index size_;
  Matrix fall_;              // the moves of a step that goes down a level
  Matrix rise_;              // of one that goes up
  const Matrix level_;       // of one that keeps the level
  Matrix climbed_;           // the product of the rises of all rounds so far
  Matrix product_;           // room for the next product
  Totals* const step_;       // [size]
  Totals* const next_step_;  // [size] while they are being worked out
  V* const lost_;            // [size] the chance that a step does not keep the level
};

}  // namespace
}  // namespace ccrn
