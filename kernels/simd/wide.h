// GTH elimination of a band of any width, kPanel pivots a pass.
//
// `source(p, moves, carried)` writes a row as in sources.h, with what it carries. A pass finishes
// the pivot rows, then streams the rows below them once: each value loaded and stored takes kPanel
// multiply-adds.
#pragma once

#include "restart.h"

namespace ccrn {
namespace {

template <class V>
class WideBand {
 public:
  // WindowRows rows are enough to eliminate. With AllRows the factors stay: see factors.h.
  WideBand(const Band& band, const Order* order, Index rows, void* scratch)
      : states_(band.states),
        width_(band.width),
        length_(RowLength(band)),
        rows_(rows),
        ends_(order ? order->ends : nullptr),
        data_(static_cast<V*>(scratch)) {}

  // Only the first `Carried` carried values are kept up to date.
  template <Index Carried, class Source>
  void Eliminate(Source source, Tally<V>& tally) {
    Index loaded = 0;
    Row row = At(0), fresh = row;
    for (Index p = 0; p < states_; p += kPanel) {
      const Index end = End(p);
      for (; loaded < end + kPanel; ++loaded, fresh = Next(fresh)) Load(source, loaded, fresh, p);

      Panel panel;
      FinishPivots<0, Carried>(panel, row, p, end);
      for (Index q = 0; q < Min(kPanel, states_ - 1 - p); ++q) {
        tally.Note(panel.pivots[q], panel.rows[q].carried[0] * panel.inverses[q]);
      }
      for (Index r = p + kPanel; r < end; r += kTile) {
        Row tile[kTile];
        CCRN_UNROLL for (Index i = 0; i < kTile; ++i) tile[i] = row = Next(row);
        Update<kTile, kPanel, Carried>(tile, panel, p, end);
      }
      row = Next(panel.rows[kPanel - 1]);
    }
  }

  struct Row {
    V* carried;
    Index shift;  // of column 0 from `carried`
    CCRN_INLINE V& operator[](Index column) const { return carried[shift + column]; }
  };

  CCRN_INLINE Row At(Index p) const {
    return {data_ + p % rows_ * length_, kCarried + width_ + 2 * kPanel - p};
  }

 private:
  // Rows updated together: as many as leave their multipliers in registers.
  static constexpr Index kTile = kLanes == 8 ? 4 : kLanes == 4 ? 3 : 2;

  struct Panel {
    Row rows[kPanel];
    V pivots[kPanel], inverses[kPanel];
  };

  CCRN_INLINE Row Next(Row row) const {
    V* next = row.carried + length_;
    return {next == data_ + rows_ * length_ ? data_ : next, row.shift - 1};
  }

  // Where the rows and columns of the panel from p on end.
  CCRN_INLINE Index End(Index p) const {
    return ends_ ? ends_[Min(p + kPanel, states_) - 1] : Min(p + kPanel + width_, states_);
  }

  // Rows past the last state only leak, which keeps their pivots away from zero.
  template <class Source>
  CCRN_INLINE void Load(Source& source, Index p, Row row, Index panel) {
    // No pass from this panel on looks further than this, but a substitution would.
    const bool kept = rows_ > states_;
    V* first = kept ? row.carried + kCarried : &row[panel];
    V* last = kept ? row.carried + length_
                   : &row[Min(End(p - p % kPanel) + kPanel, p + width_ + 2 * kPanel)];
    std::memset(first, 0, sizeof(V) * (last - first));
    CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) row.carried[e] = V{};
    if (p < states_) {
      source(p, &row[p], row.carried);
    } else {
      row.carried[0] += 1.0;
    }
  }

  // Brings pivot row p + Q up to date with the Q before it, and sums its pivot.
  template <Index Q, Index Carried>
  CCRN_INLINE void FinishPivots(Panel& panel, Row& row, Index p, Index end) const {
    if constexpr (Q > 0) Update<1, Q, Carried>(&row, panel, p, end);
    V sums[4] = {row.carried[0]};
    for (Index c = p + Q + 1; c < end; c += 4) {
      CCRN_UNROLL for (Index i = 0; i < 4; ++i) sums[i] += row[c + i];  // zeros from `end` on
    }
    panel.pivots[Q] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    panel.rows[Q] = row;
    row[p + Q] = panel.inverses[Q] = 1.0 / panel.pivots[Q];
    if constexpr (Q + 1 < kPanel) FinishPivots<Q + 1, Carried>(panel, row = Next(row), p, end);
  }

  // Reroutes the moves of R rows into the first Q pivots along those pivots' own rows.
  template <Index R, Index Q, Index Carried>
  static CCRN_INLINE void Update(const Row* rows, const Panel& panel, Index p, Index end) {
    V shares[R][Q];
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) {
      CCRN_UNROLL for (Index r = 0; r < R; ++r) {
        V into = rows[r][p + q];
        CCRN_UNROLL for (Index k = 0; k < q; ++k) into += shares[r][k] * panel.rows[k][p + q];
        rows[r][p + q] = shares[r][q] = into * panel.inverses[q];
      }
    }
    V *to[R], *from[Q];
    CCRN_UNROLL for (Index r = 0; r < R; ++r) to[r] = &rows[r][p + Q];
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) from[q] = &panel.rows[q][p + Q];
    AddProducts<R, Q>(to, shares, from, end - p - Q);
    CCRN_UNROLL for (Index r = 0; r < R; ++r) to[r] = rows[r].carried;
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) from[q] = panel.rows[q].carried;
    AddProducts<R, Q>(to, shares, from, Carried);
  }

  // to[r][c] += sum over q of shares[r][q] * from[q][c]. A lone chain is vectorised along c.
  template <Index R, Index Q>
  static CCRN_INLINE void AddProducts(V** to, V (&shares)[R][Q], V** from, Index columns) {
    Index c = 0;
    if constexpr (kLanesOf<V> == 1) {
      for (; c + kLanes <= columns; c += kLanes) AddColumn<Pack, R, Q>(to, shares, from, c);
    }
    for (; c < columns; ++c) AddColumn<V, R, Q>(to, shares, from, c);
  }

  template <class Column, Index R, Index Q>
  static CCRN_INLINE void AddColumn(V** to, V (&shares)[R][Q], V** from, Index c) {
    Column pivots[Q];
    CCRN_UNROLL for (Index q = 0; q < Q; ++q) pivots[q] = Read<Column>(from[q] + c);
    CCRN_UNROLL for (Index r = 0; r < R; ++r) {
      Column sum = Read<Column>(to[r] + c);
      CCRN_UNROLL for (Index q = 0; q < Q; ++q) sum += shares[r][q] * pivots[q];
      std::memcpy(to[r] + c, &sum, sizeof sum);
    }
  }

  template <class Column>
  static CCRN_INLINE Column Read(const V* address) {
    Column value;
    std::memcpy(&value, address, sizeof value);
    return value;
  }

  Index states_, width_, length_, rows_;
  const Index* ends_;
  V* data_;
};

}  // namespace
}  // namespace ccrn
