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

// The float64 values that one chain has in an array, where it has S states and K moves.
enum class Extent {
  kOne,
  kThree,
  kStates,        // [S]
  kTwoPerState,   // [2][S]
  kFourPerState,  // [2][2][S]
  kDiagonals,     // [K][S]
  kTable,         // [S][K moves, then 2 rewards][chosen, declined]
  kLevels,        // [3 or more levels][S], with as many levels in each array of the call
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

// The first operand holds the moves, and its size gives the number of states.
struct Signature {
  Kind kind;
  Fields operands;
  Fields results;
};

namespace signatures {

constexpr bool kOptional = true;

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
constexpr Signature kAverages{Kind::kTwoMode, kAveragesOperands, kAveragesResults};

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
constexpr Signature kSmallestRoot{Kind::kTwoMode, kSmallestRootOperands, kSmallestRootResults};

constexpr Field kQueueOperands[] = {
    {"table", Extent::kTable},
    {"first choices", Extent::kStates},
    {"second choices", Extent::kStates},
    {"costs", Extent::kStates},
    {"load", Extent::kOne},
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
};
constexpr Signature kQueueGradient{Kind::kQueue, kQueueGradientOperands, kQueueGradientResults};

constexpr Field kInformedOperands[] = {
    {"table", Extent::kTable},
    {"box", Extent::kFourPerState},
    {"starting choices", Extent::kLevels},
    {"costs", Extent::kStates},
    {"load, drift and sufficient bound", Extent::kThree},
};
constexpr Field kInformedResults[] = {
    {"bound", Extent::kOne},
    {"best choices", Extent::kLevels},
    {"losses", Extent::kTwoPerState},
    {"truncation error", Extent::kOne},
};
constexpr Signature kInformed{Kind::kQueue, kInformedOperands, kInformedResults};

// clang-format on

// The solvers find their operands by the constants of kernel.h, which must agree with these lists.
static_assert(kAveragesOperands[kChoices].name == "first choices");
static_assert(kAveragesOperands[kWeights].name == "first weight");
static_assert(kAveragesGradientOperands[kCotangents].name == "cotangent of the first reward");
static_assert(kSmallestRootOperands[kCap].name == "cap");
static_assert(kSmallestRootOperands[kBase].name == "base");
static_assert(kSmallestRootOperands[kTarget].name == "target");
static_assert(kSmallestRootOperands[kStart].name == "start");
static_assert(kSmallestRootOperands[kEnd].name == "end");
static_assert(kQueueOperands[kCosts].name == "costs");
static_assert(kQueueOperands[kLoad].name == "load");
static_assert(kQueueGradientOperands[kCotangents].name == "cotangent of the busy share");
static_assert(kInformedOperands[kBox].name == "box");
static_assert(kInformedOperands[kChosenFirst].name == "starting choices");
static_assert(kInformedOperands[kPotential].name == "costs");
static_assert(kInformedOperands[kNumbers].name == "load, drift and sufficient bound");

}  // namespace signatures
}  // namespace ccrn
