// The operands and results of each operation on a band, by name.
//
// Each struct is a view of a Problem. It finds its fields in the lists of signatures.h when it is
// compiled, so the two cannot disagree. Shapes are those of one chain, with S states and K moves.
#pragma once

#include "kernel.h"
#include "signatures.h"

// In the constructor of a view, the array that has this name in one of the lists of signatures.h.
#define CCRN_OPERAND(list, name) problem.operands[kConstant<Position(signatures::list, name)>]
#define CCRN_RESULT(list, name) problem.results[kConstant<Position(signatures::list, name)>]

namespace ccrn {
namespace {

// Makes the compiler work its argument out.
template <Index Value>
constexpr Index kConstant = Value;

// A pointer to the array "first ..." stands for a pair, one for each mode, as "second ..." follows.

// What every operation on chains that share a table begins with. The table is `problem.table`.
struct TwoModeOperands {
  CCRN_INLINE explicit TwoModeOperands(const Problem& problem)
      : choices(&CCRN_OPERAND(kAveragesOperands, "first choices")) {}

  const Rows* choices;  // for each mode, [S]: the probability of the choice in each state
};

struct AveragesOperands : TwoModeOperands {
  CCRN_INLINE explicit AveragesOperands(const Problem& problem)
      : TwoModeOperands(problem), weights(&CCRN_OPERAND(kAveragesOperands, "first weight")) {}

  const Rows* weights;  // for each mode, [1]: the probability that a step is in it
};

struct AveragesResults {
  CCRN_INLINE explicit AveragesResults(const Problem& problem)
      : rewards(&CCRN_RESULT(kAveragesResults, "first reward")),
        log_z(CCRN_RESULT(kAveragesResults, "log Z")) {}

  const Result* rewards;  // for each mode, [1]: its reward, averaged over π
  const Result& log_z;    // [1], optional: see restart.h
};

struct AveragesGradientOperands : TwoModeOperands {
  CCRN_INLINE explicit AveragesGradientOperands(const Problem& problem)
      : TwoModeOperands(problem),
        weights(&CCRN_OPERAND(kAveragesGradientOperands, "first weight")),
        cotangents(&CCRN_OPERAND(kAveragesGradientOperands, "cotangent of the first reward")) {}

  const Rows* weights;     // for each mode, [1]
  const Rows* cotangents;  // for each mode, [1]: the factor of its mean reward
};

// The gradient of the sum of cotangent·(mean reward) over the modes. Each part is optional.
struct AveragesGradientResults {
  CCRN_INLINE explicit AveragesGradientResults(const Problem& problem)
      : in_table(CCRN_RESULT(kAveragesGradientResults, "gradient in the table")),
        in_choices(&CCRN_RESULT(kAveragesGradientResults, "gradient in the first choices")),
        in_weights(&CCRN_RESULT(kAveragesGradientResults, "gradient in the first weight")) {}

  const Result& in_table;    // [S][K + 2][2]
  const Result* in_choices;  // for each mode, [S]
  const Result* in_weights;  // for each mode, [1]
};

// The equation x·(base + the first mean reward) = target, where the modes have the weights x and
// min(cap, 1 - x). Each operand is [1].
struct SmallestRootOperands : TwoModeOperands {
  CCRN_INLINE explicit SmallestRootOperands(const Problem& problem)
      : TwoModeOperands(problem),
        cap(CCRN_OPERAND(kSmallestRootOperands, "cap")),
        base(CCRN_OPERAND(kSmallestRootOperands, "base")),
        target(CCRN_OPERAND(kSmallestRootOperands, "target")),
        start(CCRN_OPERAND(kSmallestRootOperands, "start")),
        end(CCRN_OPERAND(kSmallestRootOperands, "end")) {}

  const Rows& cap;
  const Rows& base;
  const Rows& target;
  const Rows& start;  // the least x to look at
  const Rows& end;    // the greatest, which is below 1
};

// Each result is [1].
struct SmallestRootResults {
  CCRN_INLINE explicit SmallestRootResults(const Problem& problem)
      : root(CCRN_RESULT(kSmallestRootResults, "root")),
        rewards(&CCRN_RESULT(kSmallestRootResults, "first reward")),
        found(CCRN_RESULT(kSmallestRootResults, "found")) {}

  const Result& root;     // NaN if it could not be resolved
  const Result* rewards;  // for each mode, its mean reward at the root
  const Result& found;    // 0 if there is proved to be no root, and otherwise 1
};

// What every operation on stored chains begins with.
struct StoredOperands {
  CCRN_INLINE explicit StoredOperands(const Problem& problem)
      : diagonals(CCRN_OPERAND(kDistributionOperands, "diagonals")) {}

  const Rows& diagonals;  // [K][S]: the rate of each move from each state
};

struct DistributionResults {
  CCRN_INLINE explicit DistributionResults(const Problem& problem)
      : distribution(CCRN_RESULT(kDistributionResults, "distribution")) {}

  const Result& distribution;  // [S]: π, in the long run from state 0
};

struct DistributionGradientOperands : StoredOperands {
  CCRN_INLINE explicit DistributionGradientOperands(const Problem& problem)
      : StoredOperands(problem),
        cotangent(CCRN_OPERAND(kDistributionGradientOperands, "cotangent of the distribution")) {}

  const Rows& cotangent;  // [S]
};

// The gradient of π·cotangent.
struct DistributionGradientResults {
  CCRN_INLINE explicit DistributionGradientResults(const Problem& problem)
      : in_diagonals(CCRN_RESULT(kDistributionGradientResults, "gradient in the diagonals")) {}

  const Result& in_diagonals;  // [K][S]
};

}  // namespace
}  // namespace ccrn

#undef CCRN_OPERAND
#undef CCRN_RESULT
