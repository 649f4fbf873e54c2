// GTH elimination of a band of any width. The arithmetic is that of narrow.h.
//
// A pass takes a panel of kPanel consecutive pivots. It finishes their rows, and then goes once
// through the later rows that can move into them. So each value that is loaded and stored takes
// kPanel multiply-adds.
//
// Rows and columns are numbered by position, which is a state's turn to be eliminated: from the
// last state down, unless an Order gives another sequence. Beside its moves, a row carries its leak
// (the rate at which it leaves the chain) and its right-hand sides. To reroute a row is to send its
// move into a pivot's state on along that state's moves. The multiplier is that move / the pivot.
#pragma once

#include "restart.h"

namespace ccrn {
namespace {

// The rows of a band, in a ring in scratch memory, and their elimination. V has a double for each
// lane, or is a plain double for one chain.
//
// Once row p is finished, its column p holds 1 / pivot, its later columns its moves among the
// states that were left, and its earlier columns the multipliers.
template <class V>
class WideBand {
 public:
  // A view of a row: what it carries, and then its columns around its own. See `RowLength`.
  struct Row {
    V* carried;
    Index shift;  // where column 0 would be, from `carried`

    CCRN_INLINE V& operator[](Index column) const { return carried[shift + column]; }
  };

  // A ring of `WindowRows` is enough to eliminate. With `AllRows` the factors stay, for factors.h.
  // `order` may be null.
  WideBand(const Band& band, const Order* order, Index ring_rows, void* scratch)
      : states_(band.states),
        width_(band.width),
        row_length_(RowLength(band)),
        ring_rows_(ring_rows),
        ends_(order ? order->ends : nullptr),
        ring_(static_cast<V*>(scratch)) {
    assert(ring_rows == WindowRows(band) || ring_rows == AllRows(band));
    assert(reinterpret_cast<uintptr_t>(scratch) % sizeof(V) == 0);
  }

  // Finishes every row, and notes each pivot but the last in `tally`, for the tests of restart.h.
  // `load(p, moves, carried)` writes what row p carries, and its move to p + d as moves[d], where d
  // may be negative. Only the first `CarriedCount` carried values are kept up to date. Afterwards,
  // those of the last state are in `At(states - 1).carried`.
  template <Index CarriedCount, class Load>
  void Eliminate(Load load, Tally<V>& tally) {
    Index loaded = 0;  // the rows so far
    Row row = At(0);
    Row next_to_load = row;
    for (Index first = 0; first < states_; first += kPanel) {
      const Index end = PanelEnd(first);
      assert(end + kPanel - first <= ring_rows_);
      // A panel or a tile may run past `end`, by fewer than kPanel rows.
      while (loaded < end + kPanel) {
        LoadRow(load, loaded, next_to_load, first);
        ++loaded;
        next_to_load = Next(next_to_load);
      }

      Panel panel;
      FinishPanel<0, CarriedCount>(panel, row, first, end);
      for (Index q = 0; q < Min(kPanel, states_ - 1 - first); ++q) {
        tally.Note(panel.pivots[q], panel.rows[q].carried[carry::kLeak] * panel.inverses[q]);
      }

      for (Index p = first + kPanel; p < end; p += kTileRows) {
        Row tile[kTileRows];
        CCRN_UNROLL for (Index i = 0; i < kTileRows; ++i) {
          row = Next(row);
          tile[i] = row;
        }
        RerouteRows<kTileRows, kPanel, CarriedCount>(tile, panel, first, end);
      }
      row = Next(panel.rows[kPanel - 1]);
    }
  }

  // The row of position p, for as long as the ring holds it.
  CCRN_INLINE Row At(Index p) const {
    const Index own_column = kCarried + width_ + 2 * kPanel;
    return {ring_ + p % ring_rows_ * row_length_, own_column - p};
  }

 private:
  // A tile is the rows that are rerouted together: as many as leave their multipliers in registers.
  static constexpr Index kTileRows = kLanes == 8 ? 4 : kLanes == 4 ? 3 : 2;
  static_assert(kTileRows <= kPanel);

  // The finished rows of one pass.
  struct Panel {
    Row rows[kPanel];
    V pivots[kPanel];
    V inverses[kPanel];  // 1 / pivot
  };

  // The row of the next position. Unlike `At`, it needs no division.
  CCRN_INLINE Row Next(Row row) const {
    V* next = row.carried + row_length_;
    const bool wraps = next == ring_ + ring_rows_ * row_length_;
    return {wraps ? ring_ : next, row.shift - 1};
  }

  // One past the last position that has a move to or from the panel that begins at `first`.
  CCRN_INLINE Index PanelEnd(Index first) const {
    if (ends_) return ends_[Min(first + kPanel, states_) - 1];
    return Min(first + kPanel + width_, states_);
  }

  // Clears the row of position p and loads it, in the pass whose panel begins at `first`.
  template <class Load>
  CCRN_INLINE void LoadRow(Load& load, Index p, Row row, Index first) {
    // A substitution reads all of a row. The passes read it only from this panel to the end of the
    // row's own, so a ring that forgets its rows clears no more than that.
    const bool keeps_factors = ring_rows_ > states_;
    V* begin = keeps_factors ? row.carried + kCarried : &row[first];
    V* end = keeps_factors ? row.carried + row_length_
                           : &row[Min(PanelEnd(p - p % kPanel) + kPanel, p + width_ + 2 * kPanel)];
    assert(row.carried + kCarried <= begin && begin <= end && end <= row.carried + row_length_);
    std::memset(begin, 0, sizeof(V) * (end - begin));
    CCRN_UNROLL for (Index i = 0; i < kCarried; ++i) row.carried[i] = V{};
    if (p < states_) {
      load(p, &row[p], row.carried);
    } else {
      row.carried[carry::kLeak] += 1.0;  // past the last state, to keep the pivot away from zero
    }
  }

  // Finishes the rows of a panel from its Q-th on. `row` is that one, and is left at the last. Each
  // is rerouted through the panel's earlier rows, and then summed to give its pivot. `first` is the
  // panel's first position, and `end` its `PanelEnd`.
  template <Index Q, Index CarriedCount>
  CCRN_INLINE void FinishPanel(Panel& panel, Row& row, Index first, Index end) const {
    if constexpr (Q > 0) RerouteRows<1, Q, CarriedCount>(&row, panel, first, end);
    // Four sums, which need not wait for each other. The row is zero from `end` on.
    V sums[4] = {row.carried[carry::kLeak]};
    for (Index column = first + Q + 1; column < end; column += 4) {
      CCRN_UNROLL for (Index i = 0; i < 4; ++i) sums[i] += row[column + i];
    }
    panel.pivots[Q] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    panel.rows[Q] = row;
    panel.inverses[Q] = 1.0 / panel.pivots[Q];
    row[first + Q] = panel.inverses[Q];
    if constexpr (Q + 1 < kPanel) {
      row = Next(row);
      FinishPanel<Q + 1, CarriedCount>(panel, row, first, end);
    }
  }

  // Reroutes R rows through the first Q rows of a panel. Each move into one of those is replaced by
  // its multiplier.
  template <Index R, Index Q, Index CarriedCount>
  static CCRN_INLINE void RerouteRows(const Row* rows, const Panel& panel, Index first, Index end) {
    V multipliers[R][Q];
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) {
      CCRN_UNROLL for (Index r = 0; r < R; ++r) {
        // The move into pivot q, directly or through the pivots before it.
        V move = rows[r][first + q];
        CCRN_UNROLL for (Index earlier = 0; earlier < q; ++earlier) {
          move += multipliers[r][earlier] * panel.rows[earlier][first + q];
        }
        multipliers[r][q] = move * panel.inverses[q];
        rows[r][first + q] = multipliers[r][q];
      }
    }

    // The moves to later positions, and then what the rows carry.
    V* to[R];
    V* from[Q];
    CCRN_UNROLL for (Index r = 0; r < R; ++r) to[r] = &rows[r][first + Q];
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) from[q] = &panel.rows[q][first + Q];
    AddProducts<R, Q>(to, multipliers, from, end - first - Q);
    CCRN_UNROLL for (Index r = 0; r < R; ++r) to[r] = rows[r].carried;
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) from[q] = panel.rows[q].carried;
    AddProducts<R, Q>(to, multipliers, from, CarriedCount);
  }

  // to[r][c] += the sum over q of multipliers[r][q]·from[q][c], for each c below `columns`. A lone
  // chain is vectorised along c.
  template <Index R, Index Q>
  static CCRN_INLINE void AddProducts(V** to, V (&multipliers)[R][Q], V** from, Index columns) {
    Index c = 0;
    if constexpr (kLanesOf<V> == 1) {
      for (; c + kLanes <= columns; c += kLanes) AddColumn<Pack, R, Q>(to, multipliers, from, c);
    }
    for (; c < columns; ++c) AddColumn<V, R, Q>(to, multipliers, from, c);
  }

  // The same for column c, or for as many columns from c on as a `Chunk` holds.
  template <class Chunk, Index R, Index Q>
  static CCRN_INLINE void AddColumn(V** to, V (&multipliers)[R][Q], V** from, Index c) {
    Chunk onward[Q];
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) onward[q] = ReadUnaligned<Chunk>(from[q] + c);
    CCRN_UNROLL for (Index r = 0; r < R; ++r) {
      Chunk sum = ReadUnaligned<Chunk>(to[r] + c);
      CCRN_UNROLL for (Index q = 0; q < Q; ++q) sum += multipliers[r][q] * onward[q];
      std::memcpy(to[r] + c, &sum, sizeof sum);
    }
  }

  template <class Chunk>
  static CCRN_INLINE Chunk ReadUnaligned(const V* address) {
    Chunk value;
    std::memcpy(&value, address, sizeof value);
    return value;
  }

  Index states_;
  Index width_;
  Index row_length_;
  Index ring_rows_;
  const Index* ends_;  // those of the Order, or null
  V* ring_;            // [ring_rows_][row_length_]
};

}  // namespace
}  // namespace ccrn
