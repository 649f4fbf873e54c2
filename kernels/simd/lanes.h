// Vectors whose lanes are chains, and the way values get into and out of them.
//
// The solvers are templates on a number type V. With V = Pack they solve a chain on each lane, in
// lockstep. With V = double they solve one chain. In memory each chain has a row of its own, so a
// V holds one column of several rows.
//
// This header and those that include it are compiled once for each instruction set. They keep to
// an unnamed namespace so that the linker cannot hand one set's code to another's caller.
#pragma once

#include <cstring>
#include <initializer_list>
#include <type_traits>
#include <utility>

#include "kernel.h"

namespace ccrn {
namespace {

constexpr Index kLanes = CCRN_LANES;
typedef double Pack __attribute__((vector_size(sizeof(double) * kLanes)));

// How many chains a V holds.
template <class V>
constexpr Index kLanesOf = sizeof(V) / sizeof(double);

// An argument that only passes a type to a generic lambda.
template <class T>
struct TypeTag {
  using Type = T;
};

constexpr Index Min(Index a, Index b) { return a < b ? a : b; }

// A condition in each lane. Masks combine with & and |, `mask == 0` negates one, and `mask ? a : b`
// selects lane by lane.
template <class V>
using Mask = decltype((V{} < V{}) & (V{} < V{}));

// One lane of a V or of a mask.
template <class V>
CCRN_INLINE auto Lane(const V& values, [[maybe_unused]] Index lane) {
  if constexpr (std::is_arithmetic_v<V>) {
    return values;
  } else {
    assert(0 <= lane && lane < kLanes);
    return values[lane];
  }
}

CCRN_INLINE void SetLane(double& values, Index /*lane*/, double value) { values = value; }
CCRN_INLINE void SetLane(Pack& values, Index lane, double value) { values[lane] = value; }

// The numbers of the chains on the lanes: those of a share, from its `first` on. If the share runs
// out, the spare lanes repeat its last chain, so that every lane has valid input.
template <class V>
struct Chains {
  CCRN_INLINE Chains(const Share& share, Index first)
      : count(Min(kLanesOf<V>, share.count - first)) {
    assert(0 <= first && first < share.count);
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      numbers[lane] = share.chains[first + Min(lane, count - 1)];
    }
  }

  CCRN_INLINE Index operator[](Index lane) const { return numbers[lane]; }
  CCRN_INLINE Index& operator[](Index lane) { return numbers[lane]; }

  Index count;  // of the lanes that are not spare
  Index numbers[kLanesOf<V>];
};

// The pack whose lanes are those numbered `Picks`, where b's are numbered on from a's.
template <size_t... Picks>
CCRN_INLINE Pack Shuffle(Pack a, Pack b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Picks...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Picks...});
#endif
}

// The rounds of a transpose. In every square of side 2·Side on the tile, it swaps the two blocks
// off the diagonal. Then it does the same with half the side. `Columns` is 0, 1, ..., kLanes - 1.
template <Index Side, class V, size_t... Columns>
CCRN_INLINE void SwapBlocks([[maybe_unused]] V* tile,
                            [[maybe_unused]] std::index_sequence<Columns...> columns) {
  if constexpr (Side > 0) {
    CCRN_UNROLL for (Index row = 0; row < kLanes; ++row) {
      if (row & Side) continue;  // a bottom row, which goes with its top one
      const V top = tile[row];
      const V bottom = tile[row + Side];
      // The right half of the top row changes places with the left half of the bottom one.
      tile[row] = Shuffle<(Columns & Side ? Columns + kLanes - Side : Columns)...>(top, bottom);
      tile[row + Side] =
          Shuffle<(Columns & Side ? Columns + kLanes : Columns + Side)...>(top, bottom);
    }
    SwapBlocks<Side / 2>(tile, columns);
  }
}

// Transposes a tile in place. A tile is a square: as many V as each has lanes.
template <class V>
CCRN_INLINE void Transpose(V* tile) {
  SwapBlocks<kLanesOf<V> / 2>(tile, std::make_index_sequence<kLanesOf<V>>());
}

// The rows of one operand that belong to the chains on the lanes.
template <class V>
class LaneRows {
 public:
  CCRN_INLINE LaneRows(const Rows& rows, const Chains<V>& chains) {
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      starts_[lane] = rows.data + rows.length * RowNumber(rows, chains[lane]);
    }
  }

  // One column, with each chain's value on its lane.
  CCRN_INLINE V operator[](Index column) const {
    return Gather(column, std::make_index_sequence<kLanesOf<V>>());
  }

  // Sets tile[i] to column first + i, for as many columns as there are lanes. That takes one load a
  // chain and a transpose in registers, which is quicker than gathering each column.
  CCRN_INLINE void Tile(Index first, V* tile) const {
    V square[kLanesOf<V>];
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      std::memcpy(square + lane, starts_[lane] + first, sizeof(V));
    }
    Transpose(square);
    CCRN_UNROLL for (Index i = 0; i < kLanesOf<V>; ++i) tile[i] = square[i];
  }

  CCRN_INLINE void Prefetch(Index column) const {
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      __builtin_prefetch(starts_[lane] + column);
    }
  }

 private:
  // chain / repeat, with no division where each chain has its own row or all have the same.
  static CCRN_INLINE Index RowNumber(const Rows& rows, Index chain) {
    assert(rows.repeat >= 1);
    if (rows.repeat == 1) return chain;
    return chain < rows.repeat ? 0 : chain / rows.repeat;
  }

  template <size_t... Lanes>
  CCRN_INLINE V Gather(Index column, std::index_sequence<Lanes...>) const {
    return V{starts_[Lanes][column]...};
  }

  const double* starts_[kLanesOf<V>];
};

// An operand that has one value a chain, on the lanes.
template <class V>
CCRN_INLINE V Scalars(const Rows& rows, const Chains<V>& chains) {
  assert(rows.length == 1);
  return LaneRows<V>(rows, chains)[0];
}

// Writes one column of a result, for the lanes that are not spare.
template <class V>
CCRN_INLINE void Store(const Result& result, const Chains<V>& chains, Index column, V values) {
  assert(0 <= column && column < result.length);
  for (Index lane = 0; lane < chains.count; ++lane) {
    result.data[chains[lane] * result.length + column] = Lane(values, lane);
  }
}

// Writes the columns of a result from the last to the first, a tile at a time.
template <class V>
class BackwardWriter {
 public:
  CCRN_INLINE BackwardWriter(const Result& result, const Chains<V>& chains)
      : result_(result), chains_(chains), tiles_end_(result.length - result.length % kLanesOf<V>) {}

  // Takes every column in turn. A tile goes to memory once its first column has come.
  CCRN_INLINE void Put(Index column, V values) {
    assert(0 <= column && column < result_.length);
    if (column >= tiles_end_) return Store(result_, chains_, column, values);
    tile_[column % kLanesOf<V>] = values;
    if (column % kLanesOf<V> != 0) return;
    Transpose(tile_);
    // A spare lane writes the last chain's values again.
    CCRN_UNROLL for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      double* row = result_.data + chains_[lane] * result_.length;
      std::memcpy(row + column, tile_ + lane, sizeof(V));
    }
  }

 private:
  V tile_[kLanesOf<V>] = {};
  const Result result_;
  const Chains<V>& chains_;
  const Index tiles_end_;  // the columns from here on are too few for a tile
};

}  // namespace
}  // namespace ccrn
