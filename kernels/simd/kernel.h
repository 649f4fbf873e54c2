// The problems that the kernel solves, as plain data. ccrn_kernels/native.py describes the arrays.
#pragma once

#include <cstddef>
#include <cstdint>

namespace ccrn {

using Index = std::ptrdiff_t;

// An operand with one row for every `repeat` consecutive chains.
template <class T>
struct Rows {
  const T* data;
  Index length;
  Index repeat;
};

struct Band {
  Index states;
  Index width;  // the largest |offset|, at least 1
  Index count;
  const int64_t* offsets;  // distinct, non-zero
};

// Long-run rewards of chains that share a table of moves and differ in their choices and weights.
struct Averages {
  Band band;
  Index split;          // offsets[0, split) belong to the first mode, the rest to the second
  const double* table;  // [state][count moves, then 2 rewards][chosen, declined]
  Rows<double> choices[2];
  Rows<double> weights[2];
  double restart;
  double* rewards[2];
};

// A x = b or x A = b, with A = diag(leak + sum of moves) - moves.
struct Solve {
  Band band;
  Rows<double> diagonals, leak, right;
  bool transposed;
  double *solution, *pivots;
};

// The chains that one call works on, and the memory that it may use.
struct Share {
  const Index* chains;
  Index count;
  bool packed;  // one chain a vector lane; otherwise one chain at a time, vectorised along its rows
  void* scratch;  // aligned to 64 bytes
};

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
constexpr Index AveragesScratch(const Band& band) { return WindowRows(band) * RowLength(band); }
constexpr Index SolveScratch(const Band& band) {
  return AllRows(band) * RowLength(band) + band.states;
}

// One compilation of kernel.cc.
struct Kernel {
  const char* name;
  Index lanes;
  void (*averages)(const Averages&, const Share&);
  void (*solve)(const Solve&, const Share&);
  double (*multiply_adds)(Index rounds);  // keeps the multipliers busy; returns the operations done
};

extern const Kernel baseline, avx2, avx512;

}  // namespace ccrn
