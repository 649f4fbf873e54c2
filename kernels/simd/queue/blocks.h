// Arithmetic on blocks: small dense matrices, with a row and a column for each phase of a line.
// Their rows are padded with zeros to whole runs. See layout.h for lines and runs.
#pragma once

#include <cassert>
#include <cstring>
#include <type_traits>

#include "layout.h"

namespace ccrn {
namespace {

// The most times that an iteration may double the steps that it covers. A busy period of 2^512
// slots would hold more packets than a double can count.
constexpr Index kMostDoublings = 520;

// A view of a matrix, which may be part of a wider one.
template <class V>
struct Block {
  V* data;
  Index step;  // from a row to the next

  V* operator[](Index row) const { return data + row * step; }
  Block FromColumn(Index column) const { return {data + column, step}; }
  Block FromRow(Index row) const { return {data + row * step, step}; }
};

// A matrix with no negative entry, and how far it shrinks a positive vector:
//
//     moves·weights + lost = weights
//
// With weights of 1, `lost` is the chance that a step leaves the block. Holding it apart lets
// I - moves be inverted, and the moves be raised to any power, with no subtraction.
template <class V>
struct Leaking {
  Block<V> moves;
  const V* weights;
  V* lost;
};

// The operations on blocks of one size. V and Run are as in cycles.h.
template <class V, class Run>
class Blocks {
  using Matrix = Block<V>;

 public:
  Blocks(const Layout& layout, Arena& arena)
      : size_(layout.line_length), stride_(layout.stride), ones_(arena.Take<V>(size_)) {
    assert(layout.run_length == kRunLength);
    for (Index i = 0; i < size_; ++i) ones_[i] = V{} + 1.0;
  }

  Index size() const { return size_; }
  const V* ones() const { return ones_; }

  // Returns room for a block, or for several, one below another.
  Matrix Take(Arena& arena, Index count = 1) const {
    return {arena.Take<V>(count * size_ * stride_), stride_};
  }

  void Clear(Matrix m) const {
    for (Index i = 0; i < size_; ++i) Zero(m[i], stride_);
  }

  void Copy(Matrix to, Matrix from) const {
    for (Index i = 0; i < size_; ++i) {
      std::memcpy(static_cast<void*>(to[i]), from[i], sizeof(V) * stride_);
    }
  }

  // Sets each entry to entry(row, column), which may read that entry.
  template <class Entry>
  void Set(Matrix m, Entry entry) const {
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j < size_; ++j) m[i][j] = entry(i, j);
      for (Index j = size_; j < stride_; ++j) m[i][j] = V{};
    }
  }

  void Transpose(Matrix to, Matrix from) const {
    assert(to.data != from.data);
    Set(to, [&](Index i, Index j) { return from[j][i]; });
  }

  V RowSum(Matrix m, Index i) const {
    V sum = {};
    for (Index j = 0; j < size_; ++j) sum += m[i][j];
    return sum;
  }

  // Returns entry i of m·vector.
  V RowTimes(Matrix m, Index i, const V* vector) const {
    V sum = {};
    for (Index j = 0; j < size_; ++j) sum += m[i][j] * vector[j];
    return sum;
  }

  // Returns the sum of all entries.
  V Total(Matrix m) const {
    V sum = {};
    for (Index i = 0; i < size_; ++i) sum += RowSum(m, i);
    return sum;
  }

  // c = a·b. Here and below, c is neither of the others.
  void Multiply(Matrix c, Matrix a, Matrix b) const { Product({c, a, b, size_, false}, stride_); }

  // c += a·b
  void AddProduct(Matrix c, Matrix a, Matrix b) const { Product({c, a, b, size_, true}, stride_); }

  // c += a·b, where c and b have so many columns.
  void AddWideProduct(Matrix c, Matrix a, Matrix b, Index columns) const {
    Product({c, a, b, size_, true}, columns);
  }

  // c += a·b, where a has so many columns and b so many rows.
  void AddLongProduct(Matrix c, Matrix a, Matrix b, Index inner) const {
    Product({c, a, b, inner, true}, stride_);
  }

  // to += factor·from, for two rows.
  void AddRow(V* to, V factor, const V* from) const {
    for (Index j = 0; j < stride_ / kRunLength; ++j) {
      reinterpret_cast<Run*>(to)[j] += factor * reinterpret_cast<const Run*>(from)[j];
    }
  }

  // Replaces the moves with (I - moves)⁻¹, and overwrites `lost`. This is Gauss-Jordan elimination
  // with GTH's pivots: 1 - moves[k][k] is found as the sum of all else that leaves row k.
  __attribute__((noinline)) void Invert(Leaking<V> matrix) const {
    const Matrix m = matrix.moves;
    V* lost = matrix.lost;
    const Index runs = stride_ / kRunLength;
    for (Index k = 0; k < size_; ++k) {
      V leaving = lost[k];
      for (Index j = k + 1; j < size_; ++j) leaving += m[k][j] * matrix.weights[j];
      const V per_pivot = matrix.weights[k] / leaving;

      Run* pivot_row = reinterpret_cast<Run*>(m[k]);
      m[k][k] = V{} + 1.0;
      lost[k] = lost[k] * per_pivot;
      for (Index j = 0; j < runs; ++j) pivot_row[j] = per_pivot * pivot_row[j];

      for (Index i = 0; i < size_; ++i) {
        if (i == k) continue;
        Run* row = reinterpret_cast<Run*>(m[i]);
        const V multiplier = m[i][k];
        m[i][k] = V{};
        lost[i] += multiplier * lost[k];
        for (Index j = 0; j < runs; ++j) row[j] += multiplier * pivot_row[j];
      }
    }
  }

 private:
  static constexpr Index kRunLength = sizeof(Run) / sizeof(V);

  // The largest tile. Its sums, a row of b and an entry of a fill the 16 registers of AVX2. Numbers
  // that are no machine type gain nothing from tiles.
  static constexpr Index kTileRows = std::is_class_v<Run> ? 1 : 4;
  static constexpr Index kTileRuns = std::is_class_v<Run> ? 1 : 3;

  // c = a·b, or c += a·b, where a has `inner` columns.
  struct Factors {
    Matrix c;
    Matrix a;
    Matrix b;
    Index inner;
    bool adding;
  };

  // Works through c in strips of up to kTileRuns runs.
  __attribute__((noinline)) void Product(const Factors& factors, Index columns) const {
    assert(factors.c.data != factors.a.data && factors.c.data != factors.b.data);
    assert(columns % kRunLength == 0);
    for (Index j = 0; j < columns;) {
      const Index left = (columns - j) / kRunLength;
      // A strip of one run has too few sums to keep the multipliers busy, so 4 go as 2 and 2.
      const Index runs = left == 4 && kTileRuns == 3 ? 2 : left < kTileRuns ? left : kTileRuns;
      Strip<kTileRuns>(factors, j, runs);
      j += runs * kRunLength;
    }
  }

  // So many runs from column j on. It counts `Runs` down to that, to have it when compiling.
  template <Index Runs>
  CCRN_INLINE void Strip(const Factors& factors, Index j, Index runs) const {
    if constexpr (Runs > 1) {
      if (runs < Runs) return Strip<Runs - 1>(factors, j, runs);
    }
    Index i = 0;
    for (; i + kTileRows <= size_; i += kTileRows) Tile<kTileRows, Runs>(factors, i, j);
    if constexpr (kTileRows == 4) {
      if (size_ - i == 3) Tile<3, Runs>(factors, i, j);
      if (size_ - i == 2) Tile<2, Runs>(factors, i, j);
      if (size_ - i == 1) Tile<1, Runs>(factors, i, j);
    }
  }

  // The part of a product that fits in registers, from row i and column j on.
  template <Index Rows, Index Runs>
  static CCRN_INLINE void Tile(const Factors& factors, Index i, Index j) {
    const Matrix c = factors.c.FromRow(i).FromColumn(j);
    const Matrix a = factors.a.FromRow(i);
    const Matrix b = factors.b.FromColumn(j);
    const auto runs_of = [](Matrix m, Index row) { return reinterpret_cast<Run*>(m[row]); };
    const Index inner = factors.inner;

    Run sums[Rows][Runs];
    CCRN_UNROLL for (Index r = 0; r < Rows; ++r) {
      CCRN_UNROLL for (Index n = 0; n < Runs; ++n) {
        sums[r][n] = factors.adding ? runs_of(c, r)[n] : Run{};
      }
    }
    for (Index k = 0; k < inner; ++k) {
      Run of_b[Runs];
      CCRN_UNROLL for (Index n = 0; n < Runs; ++n) of_b[n] = runs_of(b, k)[n];
      CCRN_UNROLL for (Index r = 0; r < Rows; ++r) {
        const V of_a = a[r][k];
        CCRN_UNROLL for (Index n = 0; n < Runs; ++n) sums[r][n] += of_a * of_b[n];
      }
    }
    CCRN_UNROLL for (Index r = 0; r < Rows; ++r) {
      CCRN_UNROLL for (Index n = 0; n < Runs; ++n) runs_of(c, r)[n] = sums[r][n];
    }
  }

  const Index size_;    // the rows, and the columns before padding
  const Index stride_;  // the columns after padding
  V* const ones_;       // [size]
};

}  // namespace
}  // namespace ccrn
