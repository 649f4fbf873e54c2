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

template <class V, class Run>
class Blocks {
  using Matrix = Block<V>;

 public:
  Blocks(const Layout& layout, Arena& arena)
      : size_(layout.line),
        stride_(layout.stride),
        spare_{Take(arena), Take(arena), Take(arena)},
        spare_vectors_{arena.Take<V>(size_), arena.Take<V>(size_), arena.Take<V>(size_)},
        ones_(arena.Take<V>(size_)) {
    for (Index i = 0; i < size_; ++i) ones_[i] = V{} + 1.0;
  }

  const V* ones() const { return ones_; }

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

  // Entry i of m·vector.
  V RowTimes(Matrix m, Index i, const V* vector) const {
    V sum = {};
    for (Index j = 0; j < size_; ++j) sum += m[i][j] * vector[j];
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

  // Replaces the moves with (I - moves)⁻¹, and spoils `lost`. This is Gauss-Jordan elimination with
  // GTH's pivots, which are sums of what leaves a row.
  void Invert(Leaking<V> matrix) const {
    const Matrix m = matrix.moves;
    V* short_by = matrix.lost;
    for (Index k = 0; k < size_; ++k) {
      V leaving = short_by[k];
      for (Index j = k + 1; j < size_; ++j) leaving += m[k][j] * matrix.weights[j];
      const V scale = matrix.weights[k] / leaving;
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

  // Replaces x with the sum of leftᵏ·x·rightᵏ over all k, by doubling the number of terms.
  void Series(Leaking<V> left, Matrix x, Leaking<V> right) const {
    const Leaking<V> left_power = CopyOf(left, spare_[1], spare_vectors_[1]);
    const Leaking<V> right_power = CopyOf(right, spare_[2], spare_vectors_[2]);
    for (Index doubling = 0; doubling < kMostDoublings; ++doubling) {
      Multiply(spare_[0], x, right_power.moves);
      Add(x, left_power.moves, spare_[0]);
      Square(left_power);
      Square(right_power);
      if (!AnyAbove(Total(left_power.moves) * Total(right_power.moves), kNegligible)) break;
      if (doubling % 4 == 3) {
        Rebalance(left_power);
        Rebalance(right_power);
      }
    }
  }

  // A busy period of 2^512 slots would hold more packets than a double can count.
  static constexpr Index kMostDoublings = 520;

 private:
  static constexpr Index kAlong = sizeof(Run) / sizeof(V);
  static constexpr double kNegligible = 1e-24;

  Leaking<V> CopyOf(Leaking<V> matrix, Matrix moves, V* lost) const {
    Copy(moves, matrix.moves);
    for (Index i = 0; i < size_; ++i) lost[i] = matrix.lost[i];
    return {moves, matrix.weights, lost};
  }

  // Two steps lose what the first does, and what the second does after the first.
  void Square(Leaking<V> power) const {
    V* second_loses = spare_vectors_[0];
    for (Index i = 0; i < size_; ++i) second_loses[i] = RowTimes(power.moves, i, power.lost);
    for (Index i = 0; i < size_; ++i) power.lost[i] += second_loses[i];
    Apply(power.moves, power.moves);
  }

  // Each squaring doubles the rounding error in moves·weights + lost = weights. This scales each
  // row to meet that again.
  void Rebalance(Leaking<V> power) const {
    for (Index i = 0; i < size_; ++i) {
      const V total = RowTimes(power.moves, i, power.weights) + power.lost[i];
      const V scale = power.weights[i] / total;
      for (Index j = 0; j < size_; ++j) power.moves[i][j] = scale * power.moves[i][j];
      power.lost[i] = scale * power.lost[i];
    }
  }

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
  V* const spare_vectors_[3];
  V* const ones_;
};

}  // namespace
}  // namespace ccrn
