// The reverse pass for tiers.h. d_x is the derivative of the objective with respect to the x of
// that file. See cycle_adjoints.h.
//
// It differentiates the equations, and not the iterations that solve them. G = Y·H and Y = D + K·G
// give, for the adjoints Z of G and W of Y,
//
//     Z = Z₀ + Kᵀ·W + λ·Yᵀ·Z        W = λ·T + Z·Hᵀ
//
// where Z₀ comes from the idle slots, and T is the adjoint of K + λ·Y in the equations of the
// totals. That is solved a block at a time.
#pragma once

#include "cycle_adjoints.h"
#include "tiers.h"

namespace ccrn {
namespace {

template <class V, class Run>
class TierAdjoints : public CycleAdjoints<TieredCycles<V, Run>, BusyPeriod<V>> {
  using Matrix = Block<V>;
  using Base = CycleAdjoints<TieredCycles<V, Run>, BusyPeriod<V>>;
  using Base::cycles_;
  using Base::d_g_;
  using Base::d_load_;
  using Base::d_moves;
  using Base::d_periods_;
  using Base::phases_;
  using Base::table_;

 public:
  TierAdjoints(const TieredCycles<V, Run>& cycles, Arena& arena)
      : Base(cycles, arena),
        blocks_(cycles.blocks),
        layout_(cycles.layout),
        size_(layout_.line_length),
        d_total_(arena.Take<V>(phases_)),
        d_kept_into_(arena.Take<V>(phases_)),
        d_y_{arena.Take<V>(size_ * layout_.places), layout_.places},
        g_transposed_{arena.Take<V>(layout_.places * layout_.stride), layout_.stride},
        powers_of_b_(blocks_, layout_, arena),
        weights_of_b_(arena.Take<V>(size_)),
        kept_(blocks_.Take(arena)),
        kept_transposed_(blocks_.Take(arena)),
        inverse_transposed_(blocks_.Take(arena)),
        d_load_y_(blocks_.Take(arena)),
        operand_(blocks_.Take(arena)),
        series_scratch_(blocks_.Take(arena)) {}

  // Finds the adjoints of the moves, the costs and the load. `ThroughIdleSlots` describes the seed.
  template <class Seed>
  void Solve(Seed seed) {
    this->ThroughIdleSlots(seed);
    SpoilIfTooLong();
    ThroughTotals();
    for (Index line = 0; line < layout_.lines; ++line) {
      PrepareLine(line);
      for (Index to = layout_.lines - 1; to >= line; --to) ThroughBlock(line, to);
      ThroughMoves(line);
    }
  }

 private:
  // The adjoints cancel down from terms as large as a busy period is long, so beyond this many
  // slots fewer than three digits would be left. The values do not cancel.
  static constexpr double kLongestPeriod = 1e13;

  // Makes the adjoints NaN if some busy period is too long.
  void SpoilIfTooLong() {
    const V not_a_number = V{} + __builtin_nan("");
    V nan_or_zero = {};
    for (Index s = 0; s < phases_; ++s) {
      nan_or_zero = IfAbove(cycles_.period(s).length, kLongestPeriod, not_a_number, nan_or_zero);
    }
    for (Index s = 0; s < phases_; ++s) d_periods_[s].length += nan_or_zero;
  }

  // The reverse of `SolveTotals`, for all lines. Each total solves x = per_slot + (K + λ·Y)·x, and
  // this replaces the adjoint of x with that of per_slot. The transposed system that it takes is
  // the one that `CountSlots` solves.
  void ThroughTotals() {
    constexpr CountedSlots kAll = CountedSlots::kAtOrAboveLevel;
    for (Index s = 0; s < phases_; ++s) d_total_[s] = d_periods_[s].held;
    cycles_.CountSlots(kAll, d_total_, d_kept_into_,
                       [&](Index s, V d_per_slot) { d_periods_[s].held = d_per_slot; });

    // What is held in a slot is 1 + cost + λ·K·length.
    for (Index s = 0; s < phases_; ++s) {
      d_total_[s] = d_periods_[s].length + cycles_.load() * d_kept_into_[s];
      d_load_ += d_kept_into_[s] * cycles_.period(s).length;
      d_periods_[s].cost += d_periods_[s].held;
    }
    cycles_.CountSlots(kAll, d_total_, d_kept_into_,
                       [&](Index s, V d_per_slot) { d_periods_[s].length = d_per_slot; });

    if (!cycles_.has_busy_rewards()) return;
    for (Index s = 0; s < phases_; ++s) d_total_[s] = d_periods_[s].reward;
    cycles_.CountSlots(kAll, d_total_, d_kept_into_, [&](Index s, V d_per_slot) {
      d_periods_[s].reward = d_per_slot;
      d_moves(s)[table_.BusyReward()] = d_per_slot;
    });
  }

  // Returns T[s,t], once `ThroughTotals` is done.
  V FromTotals(Index s, Index t) const {
    const BusyPeriod<V>& end = cycles_.period(t);
    const BusyPeriod<V>& d_own = d_periods_[s];
    return d_own.length * end.length + d_own.reward * end.reward + d_own.held * end.held;
  }

  // Sets Kᵀ, Nᵀ and B = λ·K·N within a line, where N = (I - λ·Y - (1 - λ)·K)⁻¹.
  void PrepareLine(Index line) {
    const V load = cycles_.load();
    const Matrix inverse = operand_;
    cycles_.MovesWithin(line, table_.Kept(), kept_);
    blocks_.Transpose(kept_transposed_, kept_);
    cycles_.InvertWithin(line, 1.0 - load, load, inverse);
    blocks_.Transpose(inverse_transposed_, inverse);

    // B shrinks the weights λ·K·w + s by the line's surplus s.
    const Leaking<V> b = powers_of_b_.Reset(weights_of_b_);
    const V* surplus = cycles_.Surplus(line);
    blocks_.Multiply(b.moves, kept_, inverse);
    blocks_.Set(b.moves, [&](Index i, Index j) { return load * b.moves[i][j]; });
    for (Index i = 0; i < size_; ++i) {
      weights_of_b_[i] = load * blocks_.RowTimes(kept_, i, cycles_.Weights(line)) + surplus[i];
      b.lost[i] = surplus[i];
    }
  }

  // Finds Z and W from the line a to the line b = `to`, once those to all later lines are known:
  //
  //     Z[a,b] = Nᵀ·(Z₀[a,b] + λ·Kᵀ·U) + Bᵀ·Z[a,b]·G[b,b]ᵀ
  //     W[a,b] = λ·(U + Z[a,b]·G[b,b]ᵀ) + (1 - λ)·Z[a,b]
  //
  // U is T[a,b] plus the sum of Z[a,c]·G[b,c]ᵀ over c > b. Z₀ includes what earlier lines passed
  // on.
  void ThroughBlock(Index line, Index to) {
    const V load = cycles_.load();
    const Matrix y = cycles_.Y(line, to);
    const Matrix d_g = cycles_.BlockOf(d_g_, line, to);
    const Matrix d_y = d_y_.FromColumn(to * layout_.stride);
    const Index places = layout_.places - to * layout_.stride;  // from line b on
    const Index later_places = places - layout_.stride;
    TransposeLineOfG(to, places);

    // U.
    blocks_.Set(d_load_y_,
                [&](Index i, Index j) { return FromTotals(line * size_ + i, to * size_ + j); });
    if (later_places > 0) {
      blocks_.AddLongProduct(d_load_y_, d_g.FromColumn(layout_.stride),
                             g_transposed_.FromRow(layout_.stride), later_places);
    }

    // Z. The series is summed for Zᵀ, since it is the rows of G and B whose losses are known.
    blocks_.Multiply(operand_, kept_transposed_, d_load_y_);
    blocks_.Set(operand_, [&](Index i, Index j) { return d_g[i][j] + load * operand_[i][j]; });
    blocks_.Multiply(d_g, inverse_transposed_, operand_);
    blocks_.Transpose(operand_, d_g);
    SumSeries(blocks_, cycles_.PowersOfG(to), operand_, powers_of_b_, series_scratch_);
    blocks_.Transpose(d_g, operand_);

    // W, and the load's part in G = (1 - λ)·Y + λ·Y·G and in the totals.
    blocks_.AddProduct(d_load_y_, d_g, g_transposed_);
    blocks_.Set(d_y, [&](Index i, Index j) {
      d_load_ += y[i][j] * (d_load_y_[i][j] - d_g[i][j]);
      return load * d_load_y_[i][j] + (1.0 - load) * d_g[i][j];
    });

    // Passes on λ·Y[a,b]ᵀ·Z[a,c] to Z[b,c], for each c ≥ b.
    if (to > line) {
      blocks_.Set(operand_, [&](Index i, Index j) { return load * y[j][i]; });
      blocks_.AddWideProduct(cycles_.BlockOf(d_g_, to, to), operand_, d_g, places);
    }
  }

  // Sets `g_transposed_` from the rows of G for one line, which have so many places.
  void TransposeLineOfG(Index line, Index places) {
    const Matrix g = cycles_.G(line, line);
    for (Index place = 0; place < places; ++place) {
      for (Index j = 0; j < layout_.stride; ++j) {
        g_transposed_[place][j] = j < size_ ? g[j][place] : V{};
      }
    }
  }

  // The reverse of Y = D + K·G for the rows of one line, and of K's part in the totals.
  void ThroughMoves(Index line) {
    for (Index i = 0; i < size_; ++i) {
      const Index s = line * size_ + i;
      cycles_.ForEachMove(s, table_.Served(), [&](Index k, Index t, V) {
        d_moves(s)[k] = d_y_[i][cycles_.box(t).place];
      });
      cycles_.ForEachMove(s, table_.Kept(), [&](Index k, Index t, V chance) {
        const V from_waiting = cycles_.load() * d_periods_[s].held * cycles_.period(t).length;
        d_moves(s)[k] =
            this->ThroughAddRowOfG(t, chance, d_y_[i]) + FromTotals(s, t) + from_waiting;
      });
    }
  }

  const Blocks<V, Run>& blocks_;
  const Layout layout_;
  const Index size_;      // the phases in a line
  V* const d_total_;      // [phases] the adjoint of one of the totals
  V* const d_kept_into_;  // [phases] the adjoint of per_slot, times K

  // The rest serve one line at a time.
  const Matrix d_y_;           // [size][places] its rows of W
  const Matrix g_transposed_;  // [places][size] the rows of G for line b, as columns
  SquaredPowers<V, Run> powers_of_b_;
  V* const weights_of_b_;            // [size]
  const Matrix kept_;                // K
  const Matrix kept_transposed_;     // Kᵀ
  const Matrix inverse_transposed_;  // Nᵀ
  const Matrix d_load_y_;            // the adjoint of a block of λ·Y: U, and then U + Z·Gᵀ
  const Matrix operand_;             // a block on its way to being multiplied or transposed
  const Matrix series_scratch_;
};

}  // namespace
}  // namespace ccrn
