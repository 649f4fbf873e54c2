// The problems that the kernel solves, as plain data. ccrn_kernels/operations.py lists the arrays.
#pragma once

#include <cstddef>
#include <cstdint>

namespace ccrn {

using Index = std::ptrdiff_t;

// An operand with one row for every `repeat` consecutive chains.
struct Rows {
  const double* data;
  Index length;
  Index repeat;
};

static inline const double* Row(const Rows& rows, Index chain) {
  return rows.data + chain / rows.repeat * rows.length;
}

// A result with one row a chain. It is not wanted if the rows have no length.
struct Result {
  double* data;
  Index length;
};

struct Band {
  Index states;
  Index width;  // the largest |offset|, at least 1
  Index count;
  const int64_t* offsets;  // not zero, except in a queue, and distinct within a mode
  Index row;               // the length of a row, if the states form a lattice, and otherwise 1
  bool falling;            // whether a move of the first mode goes down
};

// An order of elimination other than from the last state down. See order.h.
struct Order {
  const Index* states;     // at each position
  const Index* positions;  // of each state
  const Index* ends;       // no position up to p has a neighbour at ends[p] or beyond
  const Index* steps;      // [position][move]: how many positions it goes on, or 0 if it is absent
};

constexpr Index kMostOperands = 8, kMostResults = 5;

struct Problem {
  Band band;
  // Chains that share a table, [state][count moves, then 2 rewards][chosen, declined], have it as
  // operand 0. Their first `split` moves belong to the first mode.
  const double* table;
  const Order* order;  // for such chains, and null if there is none
  Index split;
  uint64_t repeated;  // a bit for each move of the second mode whose offset the first has too
  Rows operands[kMostOperands];
  Result results[kMostResults];
};

// Where such chains have their other operands. Choices, weights and cotangents come in pairs.
enum Operand { kChoices = 1, kWeights = 3, kCotangents = 5 };
enum EquationOperand { kCap = 3, kBase, kTarget, kStart, kEnd };
enum QueueOperand { kCosts = 3, kLoad };
enum InformedOperand { kBox = 1, kChosenFirst, kPotential, kNumbers };

// The chains that one call works on, and the memory that it may use.
struct Share {
  const Index* chains;
  Index count;
  bool packed;  // one chain a vector lane; otherwise one chain at a time, vectorised along its rows
  void* scratch;  // aligned to 64 bytes
};

// The rate at which every state restarts from state 0. See restart.h.
constexpr double kRestart = 1e-200;

// Bands up to this half-width are eliminated in registers.
constexpr Index kNarrow = 6;
// Wider bands are eliminated this many pivots a pass.
constexpr Index kPanel = 4;
// Beside its moves, a row carries a leak and up to two right-hand sides.
constexpr Index kCarried = 3;

// Storage, counted in values as wide as the lanes in use.
constexpr Index RowLength(const Band& band) { return kCarried + 2 * (band.width + 2 * kPanel); }
constexpr Index WindowRows(const Band& band) { return band.width + 2 * kPanel; }
constexpr Index AllRows(const Band& band) { return band.states + WindowRows(band); }
constexpr Index VectorLength(const Band& band) { return band.states + 2 * band.width; }
constexpr Index kVectors = 3;

constexpr Index WindowScratch(const Band& band) { return WindowRows(band) * RowLength(band); }
constexpr Index FactorScratch(const Band& band) {
  return AllRows(band) * RowLength(band) + kVectors * VectorLength(band);
}

using Solver = void (*)(const Problem&, const Share&);

// One compilation of kernel.cc.
struct Kernel {
  const char* name;
  Index lanes;
  Solver averages, averages_gradient, smallest_root, distribution, distribution_gradient;
  Solver queue_averages, queue_averages_gradient, queue_levels, queue_informed;
  double (*multiply_adds)(Index rounds);  // keeps the multipliers busy; returns the operations done
};

extern const Kernel baseline, avx2, avx512;

}  // namespace ccrn
