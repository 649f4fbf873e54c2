// Vectors whose lanes are chains, and the way values get into them.
//
// This header and the two eliminations are compiled once for each instruction set. They keep to
// an unnamed namespace so that the linker cannot hand one set's code to another's caller.
#pragma once

#include <cstring>
#include <utility>

#include "kernel.h"

#define CCRN_INLINE __attribute__((always_inline)) inline
#define CCRN_UNROLL _Pragma("GCC unroll 16")

namespace ccrn {
namespace {

constexpr Index kLanes = CCRN_LANES;
typedef double Pack __attribute__((vector_size(8 * kLanes)));

// Code is written for V = Pack or V = double.
template <class V>
constexpr Index kLanesOf = sizeof(V) / sizeof(double);

constexpr Index Min(Index a, Index b) { return a < b ? a : b; }

CCRN_INLINE double Lane(double value, Index) { return value; }
CCRN_INLINE double Lane(Pack value, Index lane) { return value[lane]; }

// The rows of one operand that belong to the chains on the lanes.
template <class V>
class LaneRows {
 public:
  // Spare lanes repeat the last chain.
  CCRN_INLINE LaneRows(const Rows<double>& rows, const Index* chains, Index count) {
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      const Index chain = chains[Min(lane, count - 1)];
      row_[lane] = rows.data + rows.length * (rows.repeat == 1 ? chain : chain / rows.repeat);
    }
  }

  CCRN_INLINE V operator[](Index column) const {
    return Gather(column, std::make_index_sequence<kLanesOf<V>>());
  }

  // Columns [first, first + lanes), by a transpose in registers.
  CCRN_INLINE void Tile(Index first, V* tile) const {
    V v[kLanesOf<V>];
    CCRN_UNROLL for (Index i = 0; i < kLanesOf<V>; ++i)
        std::memcpy(v + i, row_[i] + first, sizeof(V));
    Transpose<kLanesOf<V> / 2>(v, std::make_index_sequence<kLanesOf<V>>());
    CCRN_UNROLL for (Index i = 0; i < kLanesOf<V>; ++i) tile[i] = v[i];
  }

  CCRN_INLINE void Prefetch(Index column) const {
    CCRN_UNROLL for (Index i = 0; i < kLanesOf<V>; ++i) __builtin_prefetch(row_[i] + column);
  }

 private:
  template <size_t... I>
  CCRN_INLINE V Gather(Index column, std::index_sequence<I...>) const {
    return V{row_[I][column]...};
  }

  // Swaps the off-diagonal blocks of side `Block`, then does the same inside the blocks.
  template <Index Block, size_t... I>
  static CCRN_INLINE void Transpose(V* v, [[maybe_unused]] std::index_sequence<I...> lanes) {
    if constexpr (Block > 0) {
      CCRN_UNROLL for (Index i = 0; i < kLanes; ++i) {
        if (i & Block) continue;
        const V top = v[i], bottom = v[i + Block];
        v[i] = Shuffle<(I & Block ? I + kLanes - Block : I)...>(top, bottom);
        v[i + Block] = Shuffle<(I & Block ? I + kLanes : I + Block)...>(top, bottom);
      }
      Transpose<Block / 2>(v, lanes);
    }
  }

  template <size_t... I>
  static CCRN_INLINE Pack Shuffle(Pack a, Pack b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, I...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){I...});
#endif
  }

  const double* row_[kLanesOf<V>];
};

// Rows are over before the hardware would see the pattern, so they are asked for this far ahead.
constexpr Index kAhead = 32;

// Reads the columns of some rows from the last to the first, a tile at a time.
template <class V>
class BackwardReader {
 public:
  CCRN_INLINE BackwardReader(const Rows<double>& rows, const Index* chains, Index count)
      : rows_(rows, chains, count), first_(rows.length), tiled_(rows.length >= kLanesOf<V>) {}

  CCRN_INLINE V operator[](Index column) {
    if (column < first_) {
      if (!tiled_) return rows_[column];
      first_ = column - Min(column, kLanesOf<V> - 1);
      rows_.Tile(first_, tile_);
      if (first_ >= kAhead) rows_.Prefetch(first_ - kAhead);
    }
    return tile_[column - first_];
  }

 private:
  V tile_[kLanesOf<V>] = {};
  LaneRows<V> rows_;
  Index first_;
  bool tiled_;
};

}  // namespace
}  // namespace ccrn
