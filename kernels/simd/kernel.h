// The problems that the kernel solves, as plain data, and the solvers of one instruction set.
//
// A problem is a batch of Markov chains with S states and K moves. Move k leads from state s to
// s + offsets[k], so the matrix of each chain is a band. The moves are given in one of two ways:
//
// - A stored chain has its own diagonals, [K][S].
// - Two-mode chains share a table (table.h). Each step is in one of two modes, with a weight for
//   each mode, and each chain has the probability of a yes-or-no choice in every mode and state.
//
// signatures.h lists the arrays of each operation, and operands.h names them for the solvers.
// Invariants are stated with `assert`, which a release build leaves out and sanitize.sh keeps.
#pragma once

#include <cassert>
#include <cstddef>
#include <cstdint>

// The solvers keep whole rows in registers, which takes inlined calls and unrolled loops.
#define CCRN_INLINE __attribute__((always_inline)) inline
#define CCRN_INLINE_LAMBDA __attribute__((always_inline))
#define CCRN_UNROLL _Pragma("GCC unroll 16")

namespace ccrn {

using Index = std::ptrdiff_t;

// An operand, [chains / repeat][length]. Each row serves `repeat` consecutive chains.
struct Rows {
  const double* data;
  Index length;
  Index repeat;
};

// The row of an operand that serves a chain.
static inline const double* Row(const Rows& rows, Index chain) {
  return rows.data + chain / rows.repeat * rows.length;
}

// A result, [chains][length].
struct Result {
  double* data;
  Index length;
};

// The caller declines a result by giving it empty rows.
static CCRN_INLINE bool IsWanted(const Result& result) { return result.length != 0; }

// Which moves the chains of a problem can have.
struct Band {
  Index states;            // S
  Index width;             // the half-width: the largest |offset|, and at least 1
  Index fall;              // the longest move down, and at least 1
  Index count;             // K, the number of moves
  const int64_t* offsets;  // [K], distinct within a mode and not zero, except in a queue
  Index row;               // the length of a row, if the states form a lattice, and otherwise 1
  bool falling;            // whether a move of the first mode goes down
};

// An order in which to eliminate the states, as order.h finds it. The position of a state is its
// turn. Without an Order, position p is state S - 1 - p.
struct Order {
  const Index* states;     // [S], the state at each position
  const Index* positions;  // [S], the position of each state
  const Index* ends;       // [S]: no position up to p has a neighbour at ends[p] or beyond
  const Index* steps;      // [position][move]: how many positions it goes on, or 0 if it is absent
};

constexpr Index kMostOperands = 9;
constexpr Index kMostResults = 6;

// A call that has passed its checks.
struct Problem {
  Band band;
  const double* table;   // of the chains being solved, or null if they are stored
  Index table_entries;   // of each state: its moves, and then its rewards
  bool table_is_varied;  // a gradient in the table is wanted, so even a move of no chance counts
  const Order* order;    // for that table, or null to go from the last state down
  const Index* columns;  // [S] where a row of choices has each state, or null for its own number
  Index split;           // the moves before this belong to the first mode, the rest to the second
  const char* repeated;  // [K] whether a move is of the second mode, and the first has its offset
  Rows operands[kMostOperands];  // in the order of the operation's signature
  Result results[kMostResults];  // likewise
};

// Where a row of choices has that of a state.
static CCRN_INLINE Index ColumnOf(const Problem& problem, Index state) {
  return problem.columns ? problem.columns[state] : state;
}

// The chains that one call of a solver works on, and the memory that it may use.
struct Share {
  const Index* chains;  // [count], their numbers in the batch
  Index count;
  bool packed;  // one chain a vector lane; otherwise one chain at a time, vectorised along its rows
  void* scratch;  // aligned to kScratchAlignment
};

constexpr size_t kScratchAlignment = 64;  // bytes, as in the widest vector

// ε, the rate at which every state restarts from state 0. See restart.h.
constexpr double kRestart = 1e-200;

// Bands up to this half-width are eliminated in registers (narrow.h).
constexpr Index kNarrow = 6;
// Wider bands are eliminated this many pivots a pass (wide.h).
constexpr Index kPanel = 4;

// An elimination solves A·x = b, where A = diag(leak + the sum of each state's moves) - moves.
// Beside its moves, each row carries its leak, the rate at which it leaves the chain, and its entry
// of up to two right-hand sides b.
namespace carry {
constexpr Index kLeak = 0;
constexpr Index kFirstSide = 1;
constexpr Index kSecondSide = 2;
}  // namespace carry
constexpr Index kCarried = 3;

// The sizes below count values that are as wide as the lanes in use.

// A row of a wide band: what it carries, and the columns on both sides of its own, with a margin.
constexpr Index RowLength(const Band& band) { return kCarried + 2 * (band.width + 2 * kPanel); }
// The rows that one pass can touch.
constexpr Index WindowRows(const Band& band) { return band.width + 2 * kPanel; }
// The rows of an elimination that keeps them all.
constexpr Index AllRows(const Band& band) { return band.states + WindowRows(band); }
// A vector over the positions, with a half-width of padding at each end.
constexpr Index VectorLength(const Band& band) { return band.states + 2 * band.width; }
// How many such vectors come with the factors.
constexpr Index kVectors = 3;

// The scratch of an elimination that forgets each row once it has been used.
constexpr Index WindowScratch(const Band& band) { return WindowRows(band) * RowLength(band); }
// The scratch of one that keeps its factors (factors.h).
constexpr Index FactorScratch(const Band& band) {
  return AllRows(band) * RowLength(band) + kVectors * VectorLength(band);
}

// Fills the rows of the problem's results that belong to the chains of the share.
using Solver = void (*)(const Problem&, const Share&);

// The solvers of queues. queue/solve.cc has them for each instruction set.
template <Index Lanes>
struct QueueSolvers {
  static void Averages(const Problem&, const Share&);
  static void Gradient(const Problem&, const Share&);
  static void RoughGradient(const Problem&, const Share&);
  static void Levels(const Problem&, const Share&);
};

struct DecisionTask;  // of decisions/task.h

// One compilation of kernel.cc.
struct Kernel {
  const char* name;  // of its instruction set
  Index lanes;       // the doubles in a vector
  Solver averages;
  Solver averages_gradient;
  Solver smallest_root;
  Solver distribution;
  Solver distribution_gradient;
  Solver queue_averages;
  Solver queue_averages_gradient;
  Solver queue_averages_rough_gradient;
  Solver queue_levels;
  void (*decisions)(const DecisionTask&, const Share& boxes, double deadline);
  double (*multiply_adds)(Index rounds);  // keeps the multipliers busy; returns the operations done
};

extern const Kernel baseline;
extern const Kernel avx2;
extern const Kernel avx512;

}  // namespace ccrn
