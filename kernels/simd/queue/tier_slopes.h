// The slopes through tiers.h. With Z that along G and W that along Y, G = Y·H and Y = D + K·G give
//
//     Z = Z₀ + Kᵀ·W + λ·Yᵀ·Z        W = W₀ + Z·Hᵀ
//
// where Z₀ comes from the idle chain and W₀ from the totals. That is solved a block at a time.
#pragma once

#include "cycle_slopes.h"
#include "tiers.h"

namespace ccrn {
namespace {

template <class V, class Run>
class TierSlopes : public CycleSlopes<TieredCycles<V, Run>, Period<V>> {
  using Base = CycleSlopes<TieredCycles<V, Run>, Period<V>>;
  using Matrix = Block<V>;
  using Base::cycles_, Base::ends_, Base::load_, Base::moves, Base::phases_;

 public:
  TierSlopes(const TieredCycles<V, Run>& cycles, Arena& arena)
      : Base(cycles, arena),
        blocks_(cycles.blocks),
        layout_(cycles.layout),
        size_(layout_.line),
        given_(arena.Take<V>(cycles.band.states)),
        kept_(arena.Take<V>(cycles.band.states)),
        firsts_{arena.Take<V>(size_ * layout_.places), layout_.places},
        turned_{arena.Take<V>(layout_.places * layout_.stride), layout_.stride},
        work_{blocks_.Take(arena), blocks_.Take(arena), blocks_.Take(arena),
              blocks_.Take(arena), blocks_.Take(arena), blocks_.Take(arena)} {}

  template <class OfCycle>
  void Solve(OfCycle of_cycle) {
    this->ThroughIdleSlots(of_cycle);
    SpoilIfTooLong();
    ThroughTotals();
    for (Index line = 0; line < layout_.lines; ++line) ThroughLine(line), ThroughMoves(line);
  }

 private:
  // The slopes cancel down from terms as large as a busy period is long, so beyond this many slots
  // fewer than three digits would be left. The values do not cancel.
  static constexpr double kLongestPeriod = 1e13;

  // Makes every slope NaN if some busy period is too long.
  void SpoilIfTooLong() {
    const V not_a_number = V{} + __builtin_nan("");
    V spoilt = {};
    for (Index s = 0; s < cycles_.band.states; ++s) {
      spoilt = IfAbove(cycles_.phase(s).length, kLongestPeriod, not_a_number, spoilt);
    }
    for (Index s = 0; s < cycles_.band.states; ++s) phases_[s].length += spoilt;
  }

  // Leaves in `phases_` the slopes along what each total earns in a slot.
  void ThroughTotals() {
    const Index states = cycles_.band.states;
    for (Index s = 0; s < states; ++s) given_[s] = phases_[s].held;
    cycles_.Spread(true, given_, kept_, [&](Index s, V slope) { phases_[s].held = slope; });
    for (Index s = 0; s < states; ++s) {
      given_[s] = phases_[s].length + cycles_.load() * kept_[s];
      load_ += kept_[s] * cycles_.phase(s).length, phases_[s].cost += phases_[s].held;
    }
    cycles_.Spread(true, given_, kept_, [&](Index s, V slope) { phases_[s].length = slope; });
  }

  // Along an entry of K + λ·Y.
  V OfTotals(Index s, Index t) const {
    const auto& end = cycles_.phase(t);
    return phases_[s].length * end.length + phases_[s].held * end.held;
  }

  void Transpose(Matrix to, Matrix from) const {
    blocks_.Set(to, [&](Index i, Index j) { return from[j][i]; });
  }

  void ThroughLine(Index line) {
    const Matrix keeps = work_[0], wait = work_[1], onward = work_[2], stays = work_[3],
                 later = work_[4], spare = work_[5];
    const V load = cycles_.load();
    cycles_.Within(line, cycles_.kept, cycles_.idle, later), Transpose(keeps, later);
    cycles_.Stay(line, V{}, V{} + 1.0, spare), Transpose(wait, spare);

    // K·(I - λ·Y)⁻¹ shrinks the weights K·w + s by the line's surplus s.
    blocks_.Multiply(onward, later, spare);
    V* surplus = cycles_.Surplus(line);
    V* weights = given_;
    for (Index i = 0; i < size_; ++i) {
      weights[i] = blocks_.RowTimes(later, i, cycles_.Weights(line)) + surplus[i];
    }
    for (Index to = layout_.lines - 1; to >= line; --to) {
      const Matrix ends = cycles_.At(ends_, line, to), own = cycles_.Ends(to, to),
                   given = cycles_.Firsts(line, to), firsts = firsts_.From(to * layout_.stride);
      const Index rest = layout_.places - to * layout_.stride;
      for (Index p = 0; p < rest; ++p) {
        for (Index j = 0; j < layout_.stride; ++j) turned_[p][j] = j < size_ ? own[j][p] : V{};
      }
      // `later` gathers the slope along λ·Y: from the totals, and Z·Gᵀ.
      blocks_.Set(later,
                  [&](Index i, Index j) { return OfTotals(line * size_ + i, to * size_ + j); });
      if (rest > layout_.stride) {
        const Matrix beyond = {turned_[layout_.stride], turned_.step};
        blocks_.Add(later, ends.From(layout_.stride), beyond, rest - layout_.stride);
      }
      blocks_.Multiply(spare, keeps, later);
      blocks_.Set(spare, [&](Index i, Index j) { return ends[i][j] + load * spare[i][j]; });
      blocks_.Multiply(ends, wait, spare);
      Transpose(spare, ends);  // the series for Zᵀ has the factors whose rows are known
      blocks_.Series(cycles_.Stays(to, stays), spare, {onward, weights, surplus});
      Transpose(ends, spare);
      blocks_.Add(later, ends, turned_);
      blocks_.Set(firsts, [&](Index i, Index j) {
        load_ += given[i][j] * (later[i][j] - ends[i][j]);
        return load * later[i][j] + (1.0 - load) * ends[i][j];
      });
      if (to == line) break;
      blocks_.Set(spare, [&](Index i, Index j) { return load * given[j][i]; });
      blocks_.Add(cycles_.At(ends_, to, to), spare, ends, size_, rest);
    }
  }

  void ThroughMoves(Index line) {
    for (Index i = 0, s = line * size_; i < size_; ++i, ++s) {
      cycles_.ForEachMove(s, 0, cycles_.kept, [&](Index k, Index t, V) {
        moves(s)[k] = firsts_[i][cycles_.box(t).place];
      });
      cycles_.ForEachMove(s, cycles_.kept, cycles_.idle, [&](Index k, Index t, V move) {
        const V waiting = cycles_.load() * phases_[s].held * cycles_.phase(t).length;
        moves(s)[k] = this->ThroughAddRow(t, move, firsts_[i]) + OfTotals(s, t) + waiting;
      });
    }
  }

  const Blocks<V, Run>& blocks_;
  const Layout layout_;
  const Index size_;
  V *const given_, *const kept_;
  const Matrix firsts_, turned_;  // a line of W, and one of G transposed
  const Matrix work_[6];
};

}  // namespace
}  // namespace ccrn
