// Small dense matrices. Their rows are padded with zeros to whole runs.
#pragma once

#include <cstring>

#include "layout.h"

namespace ccrn {
namespace {

template <class V>
struct Block {
  V* data;
  Index step;  // from a row to the next

  V* operator[](Index row) const { return data + row * step; }
  Block From(Index column) const { return {data + column, step}; }
};

template <class V, class Run>
class Blocks {
  using Matrix = Block<V>;

 public:
  Blocks(const Layout& layout, Arena& arena)
      : size_(layout.line), stride_(layout.stride), spare_{Take(arena), Take(arena), Take(arena)} {}

  Matrix Take(Arena& arena) const { return {arena.Take<V>(size_ * stride_), stride_}; }

  void Clear(Matrix m, Index columns = 0) const {
    for (Index i = 0; i < size_; ++i) Zero(m[i], columns ? columns : stride_);
  }

  // Sets each entry to entry(row, column), which may read that entry.
  template <class Entry>
  void Set(Matrix m, Entry entry) const {
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j < size_; ++j) m[i][j] = entry(i, j);
      for (Index j = size_; j < stride_; ++j) m[i][j] = V{};
    }
  }

  V RowSum(Matrix m, Index i) const {
    V sum = {};
    for (Index j = 0; j < size_; ++j) sum += m[i][j];
    return sum;
  }

  V Total(Matrix m) const {
    V sum = {};
    for (Index i = 0; i < size_; ++i) sum += RowSum(m, i);
    return sum;
  }

  // Adds a·b to c, where b has so many rows and columns if it is not square.
  void Add(Matrix c, Matrix a, Matrix b, Index inner = 0, Index columns = 0) const {
    Product<true>(c, a, b, inner ? inner : size_, columns ? columns : stride_);
  }

  // Sets c, which is neither of the others, to a·b.
  void Multiply(Matrix c, Matrix a, Matrix b) const { Product<false>(c, a, b, size_, stride_); }

  // Replaces m with m·b. That may be m too.
  void Apply(Matrix m, Matrix b) const { Multiply(spare_[0], m, b), Copy(m, spare_[0]); }

  // Replaces m with a·m.
  void ApplyLeft(Matrix a, Matrix m) const { Multiply(spare_[0], a, m), Copy(m, spare_[0]); }

  void Copy(Matrix to, Matrix from) const {
    for (Index i = 0; i < size_; ++i) {
      std::memcpy(static_cast<void*>(to[i]), from[i], sizeof(V) * stride_);
    }
  }

  // Replaces moves with (I - moves)⁻¹, given by how much each of their rows falls short of 1. It is
  // Gauss-Jordan elimination with GTH's pivots, so it subtracts only where a row passes 1.
  void Invert(Matrix m, V* short_by) const {
    for (Index k = 0; k < size_; ++k) {
      V pivot = short_by[k];
      for (Index j = k + 1; j < size_; ++j) pivot += m[k][j];
      const V scale = 1.0 / pivot;
      Run* own = reinterpret_cast<Run*>(m[k]);
      m[k][k] = V{} + 1.0, short_by[k] = short_by[k] * scale;
      for (Index j = 0; j < stride_ / kAlong; ++j) own[j] = scale * own[j];
      for (Index i = 0; i < size_; ++i) {
        if (i == k) continue;
        const V share = m[i][k];
        m[i][k] = V{}, short_by[i] += share * short_by[k];
        for (Index j = 0; j < stride_ / kAlong; ++j)
          reinterpret_cast<Run*>(m[i])[j] += share * own[j];
      }
    }
  }

  // Replaces x with the sum of leftᵏ·x·rightᵏ, by doubling. Those two have no negative entry.
  void Series(Matrix left, Matrix x, Matrix right) const {
    Copy(spare_[1], left), Copy(spare_[2], right);
    for (Index doubling = 0; doubling < kMostDoublings; ++doubling) {
      Multiply(spare_[0], x, spare_[2]), Add(x, spare_[1], spare_[0]);
      Apply(spare_[1], spare_[1]), Apply(spare_[2], spare_[2]);
      if (!AnyAbove(Total(spare_[1]) * Total(spare_[2]), kNegligible)) break;
    }
  }

  static constexpr Index kMostDoublings = 58;
  static constexpr double kNegligible = 1e-24;

 private:
  static constexpr Index kAlong = sizeof(Run) / sizeof(V);

  template <bool Adding>
  void Product(Matrix c, Matrix a, Matrix b, Index inner, Index columns) const {
    for (Index j = 0; j < columns; j += kAlong) {
      Index i = 0;
      for (; i + 8 <= size_; i += 8) Tile<8, Adding>(c, a, b, i, j, inner);
      for (; i + 4 <= size_; i += 4) Tile<4, Adding>(c, a, b, i, j, inner);
      for (; i < size_; ++i) Tile<1, Adding>(c, a, b, i, j, inner);
    }
  }

  template <Index Rows, bool Adding>
  static void Tile(Matrix c, Matrix a, Matrix b, Index i, Index j, Index inner) {
    const auto run = [=](Matrix m, Index row) -> Run& {
      return *reinterpret_cast<Run*>(m[row] + j);
    };
    Run sums[Rows];
#pragma GCC unroll 8
    for (Index r = 0; r < Rows; ++r) sums[r] = Adding ? run(c, i + r) : Run{};
    for (Index k = 0; k < inner; ++k) {
#pragma GCC unroll 8
      for (Index r = 0; r < Rows; ++r) sums[r] += a[i + r][k] * run(b, k);
    }
#pragma GCC unroll 8
    for (Index r = 0; r < Rows; ++r) run(c, i + r) = sums[r];
  }

  const Index size_, stride_;
  const Matrix spare_[3];
};

}  // namespace
}  // namespace ccrn
