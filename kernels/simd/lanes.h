// Vectors whose lanes are chains, and the way values get into them.
//
// This header and those that include it are compiled once for each instruction set. They keep to
// an unnamed namespace so that the linker cannot hand one set's code to another's caller.
#pragma once

#include <cstring>
#include <initializer_list>
#include <type_traits>
#include <utility>

#include "kernel.h"

#define CCRN_INLINE __attribute__((always_inline)) inline
#define CCRN_INLINE_LAMBDA __attribute__((always_inline))
#define CCRN_UNROLL _Pragma("GCC unroll 16")

namespace ccrn {
namespace {

constexpr Index kLanes = CCRN_LANES;
typedef double Pack __attribute__((vector_size(8 * kLanes)));

// Code is written for V = Pack or V = double.
template <class V>
constexpr Index kLanesOf = sizeof(V) / sizeof(double);

constexpr Index Min(Index a, Index b) { return a < b ? a : b; }

template <class V>
using Mask = decltype((V{} < V{}) & (V{} < V{}));

template <class V>
CCRN_INLINE auto Lane(const V& values, [[maybe_unused]] Index lane) {
  if constexpr (std::is_arithmetic_v<V>) {
    return values;
  } else {
    return values[lane];
  }
}

CCRN_INLINE void SetLane(double& values, Index, double value) { values = value; }
CCRN_INLINE void SetLane(Pack& values, Index lane, double value) { values[lane] = value; }

// The chains on the lanes. Spare lanes repeat the last.
template <class V>
struct Chains {
  CCRN_INLINE Chains(const Share& share, Index first)
      : count(Min(kLanesOf<V>, share.count - first)) {
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      numbers[lane] = share.chains[first + Min(lane, count - 1)];
    }
  }

  CCRN_INLINE Index operator[](Index lane) const { return numbers[lane]; }
  CCRN_INLINE Index& operator[](Index lane) { return numbers[lane]; }

  Index count, numbers[kLanesOf<V>];
};

template <size_t... I>
CCRN_INLINE Pack Shuffle(Pack a, Pack b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, I...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){I...});
#endif
}

// Swaps the off-diagonal blocks of side `Block`, then does the same inside the blocks.
template <Index Block, class V, size_t... I>
CCRN_INLINE void Transpose([[maybe_unused]] V* v,
                           [[maybe_unused]] std::index_sequence<I...> lanes) {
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

template <class V>
CCRN_INLINE void Transpose(V* tile) {
  Transpose<kLanesOf<V> / 2>(tile, std::make_index_sequence<kLanesOf<V>>());
}

// The rows of one operand that belong to the chains on the lanes.
template <class V>
class LaneRows {
 public:
  CCRN_INLINE LaneRows(const Rows& rows, const Chains<V>& chains) {
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      const Index chain = chains[lane];
      const Index row = rows.repeat == 1 ? chain : chain < rows.repeat ? 0 : chain / rows.repeat;
      row_[lane] = rows.data + rows.length * row;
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
    Transpose(v);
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

  const double* row_[kLanesOf<V>];
};

template <class V>
CCRN_INLINE V Scalars(const Rows& rows, const Chains<V>& chains) {
  return LaneRows<V>(rows, chains)[0];
}

template <class V>
CCRN_INLINE void Store(const Result& result, const Chains<V>& chains, Index column, V values) {
  for (Index lane = 0; lane < chains.count; ++lane) {
    result.data[chains[lane] * result.length + column] = Lane(values, lane);
  }
}

// Rows are over before the hardware would see the pattern, so they are asked for this far ahead.
constexpr Index kAhead = 32;

// Reads the columns of some rows from the last to the first, a tile at a time.
template <class V>
class BackwardReader {
 public:
  CCRN_INLINE BackwardReader(const Rows& rows, const Chains<V>& chains)
      : rows_(rows, chains), first_(rows.length), tiled_(rows.length >= kLanesOf<V>) {}

  CCRN_INLINE const LaneRows<V>& rows() const { return rows_; }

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

// Writes the columns of a result from the last to the first, a tile at a time.
template <class V>
class BackwardWriter {
 public:
  CCRN_INLINE BackwardWriter(const Result& result, const Chains<V>& chains)
      : result_(result), chains_(chains), tiled_(result.length - result.length % kLanesOf<V>) {}

  CCRN_INLINE void Put(Index column, V values) {
    if (column >= tiled_) return Store(result_, chains_, column, values);
    tile_[column % kLanesOf<V>] = values;
    if (column % kLanesOf<V>) return;
    Transpose(tile_);
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      std::memcpy(result_.data + chains_[lane] * result_.length + column, tile_ + lane, sizeof(V));
    }
  }

 private:
  V tile_[kLanesOf<V>] = {};
  const Result result_;
  const Chains<V>& chains_;
  const Index tiled_;
};

}  // namespace
}  // namespace ccrn
