// The forward pass for busy periods in which the phase can fall, though only within its line.
// cycles.h has the symbols.
//
// G, Y and H are then block triangular, with a block for each pair of lines, or tiers. The pass of
// rising.h runs on those blocks, with logarithmic reduction for the ones on the diagonal.
//
// Every linear system here has the matrix I - λ·Y - K within a line, plus a multiple of K. None is
// solved by subtraction, since each line has positive weights w and a surplus s ≥ 0 with
//
//     (I - λ·Y - K)·w = s
#pragma once

#include <cassert>
#include <new>

#include "cycles.h"
#include "reduction.h"
#include "series.h"

namespace ccrn {
namespace {

template <class V, class Run>
class TierAdjoints;

template <class V, class Run>
class TieredCycles : public Cycles<V, Run, BusyPeriod<V>> {
  using Period = BusyPeriod<V>;
  using Matrix = Block<V>;
  using Powers = SquaredPowers<V, Run>;
  using Base = Cycles<V, Run, Period>;
  using Base::g_;
  using Base::load_;
  using Base::periods_;

 public:
  using ReversePass = TierAdjoints<V, Run>;
  using Base::band;
  using Base::box;
  using Base::ForEachMove;
  using Base::layout;
  using Base::Slack;
  using Base::table;

  TieredCycles(const Problem& problem, Arena& arena)
      : Base(problem, arena),
        blocks(layout, arena),
        size_(layout.line_length),
        y_(arena.Take<V>(layout.Volume())),
        weights_(arena.Take<V>(band.states)),
        surplus_(arena.Take<V>(band.states)),
        powers_of_g_(arena.Take<Powers>(layout.lines)),
        powers_of_r_(blocks, layout, arena),
        reduction_(blocks, arena),
        served_(blocks.Take(arena)),
        kept_(blocks.Take(arena)),
        inverse_(blocks.Take(arena)),
        product_(blocks.Take(arena)),
        via_earlier_{arena.Take<V>(size_ * layout.places), layout.places},
        inflow_(arena.Take<V>(layout.places)),
        slot_leaves_(arena.Take<V>(size_)),
        period_leaves_(arena.Take<V>(size_)),
        inverse_lost_(arena.Take<V>(size_)),
        right_side_(arena.Take<V>(size_)) {
    assert(band.falling);
    for (Index line = 0; line < layout.lines; ++line) {
      new (powers_of_g_ + line) Powers(blocks, layout, arena);
    }
  }

  // Finds G, Y and the busy period of every phase, for a chain as `Read` takes it.
  template <class Chain>
  void Solve(const Chain& chain) {
    this->Read(chain);
    Zero(g_, layout.Volume());
    Zero(y_, layout.Volume());
    for (Index line = layout.lines - 1; line >= 0; --line) {
      SolveDiagonalBlock(line);
      ResetPowersOfG(line);
      SetWeights(line);
      SolveLaterBlocks(line);
      SolveTotals(line);
    }
  }

  // Calls visit(s, x[s]) with the slots x in each phase that follow if the queue rises to a level
  // `entering[s]` times in phase s, and leaves x·K in `kept_into`. All three are [phases].
  //
  //     x = entering + x·(λ·Y + (1 - λ)·K)    at that level
  //     x = entering + x·(λ·Y + K)            at or above it
  template <class Visit>
  void CountSlots(CountedSlots counted, const V* entering, V* kept_into, Visit visit) const {
    const bool above_too = counted == CountedSlots::kAtOrAboveLevel;
    const V weight_of_k = above_too ? V{} + 1.0 : 1.0 - load_;
    const V rest_of_k = above_too ? V{} : load_;
    Zero(inflow_, layout.places);
    Zero(kept_into, band.states);
    for (Index line = 0; line < layout.lines; ++line) {
      const Index first = line * size_;
      const V* inflow = inflow_ + line * layout.stride;
      InvertWithin(line, weight_of_k, rest_of_k, inverse_);
      for (Index i = 0; i < size_; ++i) {
        right_side_[i] = entering[first + i] + inflow[i] + weight_of_k * kept_into[first + i];
      }
      for (Index j = 0; j < size_; ++j) {
        V slots = {};
        for (Index i = 0; i < size_; ++i) slots += right_side_[i] * inverse_[i][j];
        visit(first + j, slots);
        ForEachMove(first + j, table.Kept(),
                    [&](Index, Index t, V chance) { kept_into[t] += slots * chance; });
        this->AddRow(y_, first + j, load_ * slots, inflow_);
      }
    }
  }

  // Returns the block from one line to another of a matrix that is stored as G is. The blocks to
  // the later lines follow it, as further columns.
  Matrix BlockOf(V* matrix, Index from, Index to) const {
    assert(0 <= from && from <= to && to < layout.lines);
    const Index step = (layout.lines - from) * layout.stride;
    return {matrix + box(from * size_).start + (to - from) * layout.stride, step};
  }
  Matrix G(Index from, Index to) const { return BlockOf(g_, from, to); }
  Matrix Y(Index from, Index to) const { return BlockOf(y_, from, to); }

  // Of G within a line.
  Powers& PowersOfG(Index line) const { return powers_of_g_[line]; }

  // The w and s of a line, each [size].
  V* Weights(Index line) const { return weights_ + line * size_; }
  V* Surplus(Index line) const { return surplus_ + line * size_; }

  // Sets m to those moves of a range that stay within a line.
  void MovesWithin(Index line, MoveRange range, Matrix m) const {
    const Index first = line * size_;
    blocks.Clear(m);
    for (Index i = 0; i < size_; ++i) {
      ForEachMove(first + i, range, [&](Index, Index t, V chance) {
        assert(t >= first);
        if (t < first + size_) m[i][t - first] += chance;
      });
    }
  }

  // Sets m to (I - λ·Y - weight_of_k·K)⁻¹ within a line. `rest_of_k` is 1 - weight_of_k, which the
  // caller knows with no rounding. That matrix takes w to s + rest_of_k·K·w.
  void InvertWithin(Index line, V weight_of_k, V rest_of_k, Matrix m) const {
    const Matrix y = Y(line, line);
    MovesWithin(line, table.Kept(), m);
    for (Index i = 0; i < size_; ++i) {
      inverse_lost_[i] = Surplus(line)[i] + rest_of_k * blocks.RowTimes(m, i, Weights(line));
    }
    blocks.Set(m, [&](Index i, Index j) { return load_ * y[i][j] + weight_of_k * m[i][j]; });
    blocks.Invert({m, Weights(line), inverse_lost_});
  }

  const Blocks<V, Run> blocks;

 private:
  // Finds G and Y from a line to itself. For the steps that follow, it fills `kept_`,
  // `slot_leaves_` and `period_leaves_`, and puts in the weights the mean slots of a busy period
  // within the line.
  void SolveDiagonalBlock(Index line) {
    const Matrix g = G(line, line);
    const Matrix y = Y(line, line);
    MovesWithin(line, table.Served(), served_);
    MovesWithin(line, table.Kept(), kept_);
    for (Index i = 0; i < size_; ++i) slot_leaves_[i] = ChanceToLeave(line, i, table.Busy());
    reduction_.Solve(load_, served_, kept_, slot_leaves_, {g, period_leaves_, Weights(line)});
    blocks.Copy(y, served_);
    AddKeptTimes(line, y, g);
  }

  void ResetPowersOfG(Index line) {
    const Leaking<V> g = PowersOfG(line).Reset(blocks.ones());
    blocks.Copy(g.moves, G(line, line));
    for (Index i = 0; i < size_; ++i) g.lost[i] = period_leaves_[i];
  }

  // y += K·g, for K within a line. Most of K is zero.
  void AddKeptTimes(Index line, Matrix y, Matrix g) const {
    const Index first = line * size_;
    for (Index i = 0; i < size_; ++i) {
      ForEachMove(first + i, table.Kept(), [&](Index, Index t, V chance) {
        if (t < first + size_) blocks.AddRow(y[i], chance, g[t - first]);
      });
    }
  }

  // Sets w and s. The mean slots within the line always serve as weights, with a surplus of 1. But
  // if no phase serves more slowly than the load, so do weights of 1, and they lose no digits near
  // the limit. The surplus is then the row sum of I - λ·Y - K.
  void SetWeights(Index line) {
    const Index first = line * size_;
    const V one = V{} + 1.0;
    V slow_phases = {};
    for (Index i = 0; i < size_; ++i) slow_phases += IfAbove(-Slack(first + i), 0, one, V{});
    for (Index i = 0; i < size_; ++i) {
      const Index s = first + i;
      const V y_leaves = slot_leaves_[i] + blocks.RowTimes(kept_, i, period_leaves_);
      const V row_sum = Slack(s) + ChanceToLeave(line, i, table.Kept()) + load_ * y_leaves;
      weights_[s] = IfAbove(slow_phases, 0, weights_[s], one);
      surplus_[s] = IfAbove(slow_phases, 0, one, row_sum);
    }
  }

  // Returns the chance that a move in the range takes phase i of a line to a later line.
  V ChanceToLeave(Index line, Index i, MoveRange range) const {
    const Index next_line = (line + 1) * size_;
    V sum = {};
    ForEachMove(line * size_ + i, range, [&](Index, Index t, V chance) {
      if (t >= next_line) sum += chance;
    });
    return sum;
  }

  // Finds G and Y from a line a to each later line b in turn. With K and Y taken within line a,
  //
  //     N = (I - λ·Y - (1 - λ)·K)⁻¹        R = λ·N·K
  //     G[a,b] = N·((1 - λ)·known[b] + λ·(known[b]·G[b,b] + via_earlier[b])) + R·G[a,b]·G[b,b]
  //     Y[a,b] = known[b] + K·G[a,b]
  //
  // where via_earlier[b] is the sum of Y[a,c]·G[c,b] over the lines a < c < b. The series for
  // G[a,b] has a term for each level that the queue climbs.
  void SolveLaterBlocks(Index line) {
    if (line + 1 == layout.lines) return;
    const V no_arrival = 1.0 - load_;
    InvertWithin(line, no_arrival, load_, inverse_);

    // R shrinks the weights by N·s.
    const Leaking<V> r = powers_of_r_.Reset(Weights(line));
    for (Index i = 0; i < size_; ++i) r.lost[i] = blocks.RowTimes(inverse_, i, Surplus(line));
    blocks.Set(product_, [&](Index i, Index j) { return load_ * kept_[i][j]; });
    blocks.Multiply(r.moves, inverse_, product_);

    AddKnownPartOfY(line);
    Zero(via_earlier_.data, size_ * layout.places);
    for (Index to = line + 1; to < layout.lines; ++to) {
      const Matrix g = G(line, to);
      const Matrix y = Y(line, to);
      const Matrix via_earlier = via_earlier_.FromColumn(to * layout.stride);
      blocks.AddProduct(via_earlier, y, PowersOfG(to).First());
      blocks.Set(product_, [&](Index i, Index j) {
        return no_arrival * y[i][j] + load_ * via_earlier[i][j];
      });
      blocks.Multiply(g, inverse_, product_);
      SumSeries(blocks, powers_of_r_, g, PowersOfG(to), product_);
      AddKeptTimes(line, y, g);

      const Index later_places = layout.places - (to + 1) * layout.stride;
      if (later_places > 0) {
        blocks.AddWideProduct(via_earlier.FromColumn(layout.stride), y, G(to, to + 1),
                              later_places);
      }
    }
  }

  // Adds to Y, from a line a to each later line b, the part that needs only the later lines of G:
  //
  //     known[b] = D[a,b] + the sum over c > a of K[a,c]·G[c,b]
  void AddKnownPartOfY(Index line) {
    const Index next_line = (line + 1) * size_;
    for (Index i = 0; i < size_; ++i) {
      V* y = RowOfY(line, i);
      ForEachMove(line * size_ + i, table.Served(), [&](Index, Index t, V chance) {
        if (t >= next_line) y[box(t).place] += chance;
      });
      ForEachMove(line * size_ + i, table.Kept(), [&](Index, Index t, V chance) {
        if (t >= next_line) this->AddRowOfG(t, chance, y);
      });
    }
  }

  // Returns the row of Y for phase i of a line, indexed by place from that line on.
  V* RowOfY(Index line, Index i) const { return Y(line, line)[i] - line * layout.stride; }

  // Solves the equations of a BusyPeriod for the phases of a line.
  void SolveTotals(Index line) {
    InvertWithin(line, V{} + 1.0, V{}, inverse_);
    SolveTotal(line, &Period::length, [](Index) { return V{} + 1.0; });
    SolveTotal(line, &Period::held, [&](Index s) {
      return 1.0 + periods_[s].cost + load_ * this->LengthAfter(s, table.Kept());
    });
    if (!this->has_busy_rewards()) return;
    SolveTotal(line, &Period::reward, [&](Index s) { return this->moves(s)[table.BusyReward()]; });
  }

  // Solves x = per_slot + (K + λ·Y)·x within a line, where x is the field `total` of each period.
  // The later lines must be done, and `inverse_` must hold (I - λ·Y - K)⁻¹.
  template <class PerSlot>
  void SolveTotal(Index line, V Period::*total, PerSlot per_slot) {
    const Index first = line * size_;
    const Index next_line = first + size_;
    for (Index i = 0; i < size_; ++i) {
      const V* y = RowOfY(line, i);
      V later = {};
      for (Index t = next_line; t < band.states; ++t) later += y[box(t).place] * periods_[t].*total;
      right_side_[i] = per_slot(first + i) + load_ * later;
      ForEachMove(first + i, table.Kept(), [&](Index, Index t, V chance) {
        if (t >= next_line) right_side_[i] += chance * periods_[t].*total;
      });
    }
    for (Index i = 0; i < size_; ++i) {
      periods_[first + i].*total = blocks.RowTimes(inverse_, i, right_side_);
    }
  }

  const Index size_;           // the phases in a line
  V* const y_;                 // Y, stored as G is
  V* const weights_;           // [phases] w
  V* const surplus_;           // [phases] s
  Powers* const powers_of_g_;  // [lines]

  // The rest serve one line at a time.
  Powers powers_of_r_;
  LogarithmicReduction<V, Run> reduction_;
  const Matrix served_;       // D within the line
  const Matrix kept_;         // K within the line
  const Matrix inverse_;      // what `InvertWithin` last gave
  const Matrix product_;      // a block on its way to being multiplied
  const Matrix via_earlier_;  // [size][places] see `SolveLaterBlocks`
  V* const inflow_;           // [places] x·λ·Y from the lines that `CountSlots` has done
  V* const slot_leaves_;      // [size] the chance that a busy slot leaves the line
  V* const period_leaves_;    // [size] the chance that a busy period does
  V* const inverse_lost_;     // [size] the `lost` of the block that is being inverted
  V* const right_side_;       // [size] of a linear system
};

}  // namespace
}  // namespace ccrn
