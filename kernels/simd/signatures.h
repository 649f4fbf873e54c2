// What each operation takes and gives: the name and the size of every operand and result.
#pragma once

#include <string_view>

#include "kernel.h"

namespace ccrn {

// How an operation is told the moves of its chains.
enum class Kind {
  kStored,   // as the diagonals of each chain
  kTwoMode,  // as a shared table, and the choices of each chain
  kQueue,    // likewise, where the states are the phases of a queue
};

// How many entries follow the moves of each state in a table. table.h and queue/table.h list them.
constexpr Index RewardsInTable(Kind kind) { return kind == Kind::kQueue ? 3 : 2; }

// The float64 values that one chain has in an array, where it has S states and K moves.
enum class Extent {
  kOne,
  kStates,     // [S]
  kDiagonals,  // [K][S]
  kTable,      // [S][K moves, then the rewards][chosen, declined]
  kAny,
};

// An operand or a result.
struct Field {
  std::string_view name;
  Extent extent;
  bool optional = false;  // a result that is not wanted may have empty rows, or be left off the end
};

// A view of a constant list of fields.
struct Fields {
  template <Index Count>
  constexpr Fields(const Field (&fields)[Count]) : first(fields), count(Count) {}

  constexpr const Field& operator[](Index k) const { return first[k]; }

  const Field* first;
  Index count;
};

// Where a list has the field of this name. As a constant, a name that it lacks does not compile.
template <Index Count>
constexpr Index Position(const Field (&fields)[Count], std::string_view name) {
  Index position = 0;
  while (fields[position].name != name) ++position;
  return position;
}

// The first operand holds the moves, and its size gives the number of states.
struct Signature {
  Kind kind;
  Fields operands;
  Fields results;
  bool takes_transposed = false;  // choices, as `Call` describes them
};

namespace signatures {

constexpr bool kOptional = true;
constexpr bool kTransposable = true;

// One field a line.
// clang-format off

constexpr Field kDistributionOperands[] = {
    {"diagonals", Extent::kDiagonals},
};
constexpr Field kDistributionResults[] = {
    {"distribution", Extent::kStates},
};
constexpr Signature kDistribution{Kind::kStored, kDistributionOperands, kDistributionResults};

constexpr Field kDistributionGradientOperands[] = {
    {"diagonals", Extent::kDiagonals},
    {"cotangent of the distribution", Extent::kStates},
};
constexpr Field kDistributionGradientResults[] = {
    {"gradient in the diagonals", Extent::kDiagonals},
};
constexpr Signature kDistributionGradient{Kind::kStored, kDistributionGradientOperands,
                                          kDistributionGradientResults};

constexpr Field kAveragesOperands[] = {
    {"table", Extent::kTable},
    {"first choices", Extent::kStates},
    {"second choices", Extent::kStates},
    {"first weight", Extent::kOne},
    {"second weight", Extent::kOne},
};
constexpr Field kAveragesResults[] = {
    {"first reward", Extent::kOne},
    {"second reward", Extent::kOne},
    {"log Z", Extent::kOne, kOptional},
};
constexpr Signature kAverages{Kind::kTwoMode, kAveragesOperands, kAveragesResults, kTransposable};

constexpr Field kAveragesGradientOperands[] = {
    {"table", Extent::kTable},
    {"first choices", Extent::kStates},
    {"second choices", Extent::kStates},
    {"first weight", Extent::kOne},
    {"second weight", Extent::kOne},
    {"cotangent of the first reward", Extent::kOne},
    {"cotangent of the second reward", Extent::kOne},
};
constexpr Field kAveragesGradientResults[] = {
    {"gradient in the table", Extent::kTable, kOptional},
    {"gradient in the first choices", Extent::kStates, kOptional},
    {"gradient in the second choices", Extent::kStates, kOptional},
    {"gradient in the first weight", Extent::kOne, kOptional},
    {"gradient in the second weight", Extent::kOne, kOptional},
};
constexpr Signature kAveragesGradient{Kind::kTwoMode, kAveragesGradientOperands,
                                      kAveragesGradientResults};

constexpr Field kSmallestRootOperands[] = {
    {"table", Extent::kTable},
    {"first choices", Extent::kStates},
    {"second choices", Extent::kStates},
    {"cap", Extent::kOne},
    {"base", Extent::kOne},
    {"target", Extent::kOne},
    {"start", Extent::kOne},
    {"end", Extent::kOne},
};
constexpr Field kSmallestRootResults[] = {
    {"root", Extent::kOne},
    {"first reward", Extent::kOne},
    {"second reward", Extent::kOne},
    {"found", Extent::kOne},
};
constexpr Signature kSmallestRoot{Kind::kTwoMode, kSmallestRootOperands, kSmallestRootResults,
                                  kTransposable};

constexpr Field kQueueOperands[] = {
    {"table", Extent::kTable},
    {"first choices", Extent::kStates},
    {"second choices", Extent::kStates},
    {"costs", Extent::kStates},
    {"load", Extent::kOne},
    {"bypassed", Extent::kStates},
};
constexpr Field kQueueAveragesResults[] = {
    {"busy share", Extent::kOne},
    {"mean reward", Extent::kOne},
    {"mean held", Extent::kOne},
};
constexpr Signature kQueueAverages{Kind::kQueue, kQueueOperands, kQueueAveragesResults};

constexpr Field kQueueLevelsResults[] = {
    {"idle shares", Extent::kStates},
    {"busy shares", Extent::kStates},
    {"mean length", Extent::kOne},
    {"tail", Extent::kAny},
};
constexpr Signature kQueueLevels{Kind::kQueue, kQueueOperands, kQueueLevelsResults};

constexpr Field kQueueGradientOperands[] = {
    {"table", Extent::kTable},
    {"first choices", Extent::kStates},
    {"second choices", Extent::kStates},
    {"costs", Extent::kStates},
    {"load", Extent::kOne},
    {"bypassed", Extent::kStates},
    {"cotangent of the busy share", Extent::kOne},
    {"cotangent of the mean reward", Extent::kOne},
    {"cotangent of the mean held", Extent::kOne},
};
constexpr Field kQueueGradientResults[] = {
    {"gradient in the table", Extent::kTable, kOptional},
    {"gradient in the first choices", Extent::kStates, kOptional},
    {"gradient in the second choices", Extent::kStates, kOptional},
    {"gradient in the costs", Extent::kStates, kOptional},
    {"gradient in the load", Extent::kOne, kOptional},
    {"gradient in the bypassed", Extent::kStates, kOptional},
};
constexpr Signature kQueueGradient{Kind::kQueue, kQueueGradientOperands, kQueueGradientResults};

// clang-format on

// Whether a list has the second field right after the first.
template <Index Count>
constexpr bool Adjacent(const Field (&fields)[Count], std::string_view first,
                        std::string_view second) {
  return Position(fields, second) == Position(fields, first) + 1;
}

// operands.h indexes each of these pairs by the mode.
static_assert(Adjacent(kAveragesOperands, "first choices", "second choices"));
static_assert(Adjacent(kAveragesOperands, "first weight", "second weight"));
static_assert(Adjacent(kAveragesResults, "first reward", "second reward"));
static_assert(Adjacent(kAveragesGradientOperands, "first weight", "second weight"));
static_assert(Adjacent(kAveragesGradientOperands, "cotangent of the first reward",
                       "cotangent of the second reward"));
static_assert(Adjacent(kAveragesGradientResults, "gradient in the first choices",
                       "gradient in the second choices"));
static_assert(Adjacent(kAveragesGradientResults, "gradient in the first weight",
                       "gradient in the second weight"));
static_assert(Adjacent(kSmallestRootResults, "first reward", "second reward"));

// Whether a list has both choices where `TwoModeOperands` of operands.h reads them.
template <Index Count>
constexpr bool HasTheChoices(const Field (&fields)[Count]) {
  return Position(fields, "first choices") == Position(kAveragesOperands, "first choices") &&
         Adjacent(fields, "first choices", "second choices");
}

static_assert(HasTheChoices(kAveragesGradientOperands));
static_assert(HasTheChoices(kSmallestRootOperands));
static_assert(HasTheChoices(kQueueOperands));
static_assert(HasTheChoices(kQueueGradientOperands));
static_assert(Position(kDistributionGradientOperands, "diagonals") ==
              Position(kDistributionOperands, "diagonals"));

}  // namespace signatures
}  // namespace ccrn
