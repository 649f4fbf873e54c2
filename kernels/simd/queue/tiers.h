// Busy periods in which the phase can fall, though only within its line. The pass of rising.h then
// runs on blocks, one for each pair of lines, with logarithmic reduction for those on the diagonal.
//
// Every linear system here has the matrix I - λ·Y - K within a line, plus a multiple of K. None is
// solved by subtraction, since each line has positive weights w and a surplus s ≥ 0 with
//
//     (I - λ·Y - K)·w = s
#pragma once

#include "cycles.h"
#include "reduction.h"

namespace ccrn {
namespace {

template <class V, class Run>
class TierSlopes;

template <class V, class Run>
class TieredCycles : public Cycles<V, Run, Period<V>> {
  using Base = Cycles<V, Run, Period<V>>;
  using Base::ends_, Base::load_, Base::phases_;

 public:
  using Matrix = Block<V>;
  using Slopes = TierSlopes<V, Run>;
  using Base::band, Base::box, Base::ForEachMove, Base::idle, Base::kept, Base::layout;

  TieredCycles(const Problem& problem, Arena& arena)
      : Base(problem, arena),
        blocks(layout, arena),
        size_(layout.line),
        firsts_(arena.Take<V>(layout.Volume())),
        sums_{arena.Take<V>(size_ * layout.places), layout.places},
        inflow_(arena.Take<V>(layout.places)),
        short_by_(arena.Take<V>(size_)),
        lost_(arena.Take<V>(size_)),
        stays_lost_(arena.Take<V>(size_)),
        leaves_(arena.Take<V>(band.states)),
        weights_(arena.Take<V>(band.states)),
        surplus_(arena.Take<V>(band.states)),
        work_{blocks.Take(arena), blocks.Take(arena), blocks.Take(arena),
              blocks.Take(arena), blocks.Take(arena), blocks.Take(arena)},
        reduction_(blocks, size_, arena) {}

  template <class Choice, class Cost>
  void Solve(V load, Choice choice, Cost cost) {
    this->Load(load, choice, cost);
    Zero(ends_, layout.Volume()), Zero(firsts_, layout.Volume());
    for (Index line = layout.lines - 1; line >= 0; --line) {
      SolveWithin(line), SolveBeyond(line), SolveTotals(line);
    }
  }

  // As in rising.h.
  template <class Visit>
  void Spread(bool upward, const V* entering, V* kept_in, Visit visit) const {
    const V counted = upward ? V{} + 1.0 : 1.0 - load_;
    Zero(inflow_, layout.places), Zero(kept_in, band.states);
    for (Index line = 0; line < layout.lines; ++line) {
      const Index first = line * size_, corner = line * layout.stride;
      Stay(line, counted, upward ? V{} : load_, work_[0]);
      for (Index i = 0; i < size_; ++i) {
        lost_[i] = entering[first + i] + inflow_[corner + i] + counted * kept_in[first + i];
      }
      for (Index j = 0; j < size_; ++j) {
        V slots = {};
        for (Index i = 0; i < size_; ++i) slots += lost_[i] * work_[0][i][j];
        visit(first + j, slots);
        ForEachMove(first + j, kept, idle,
                    [&](Index, Index t, V move) { kept_in[t] += slots * move; });
        this->AddRow(first + j, load_ * slots, inflow_, firsts_);
      }
    }
  }

  // The block of G or Y, or of anything laid out as they are, from one line to another.
  Matrix At(V* values, Index from, Index to) const {
    const Index step = (layout.lines - from) * layout.stride;
    return {values + box(from * size_).start + (to - from) * layout.stride, step};
  }
  Matrix Ends(Index from, Index to) const { return At(ends_, from, to); }
  Matrix Firsts(Index from, Index to) const { return At(firsts_, from, to); }

  // Sets m to the moves of one kind that stay in a line.
  void Within(Index line, Index first, Index end, Matrix m) const {
    blocks.Clear(m);
    for (Index i = 0, start = line * size_; i < size_; ++i) {
      ForEachMove(start + i, first, end, [&](Index, Index t, V move) {
        if (t < start + size_) m[i][t - start] += move;
      });
    }
  }

  // Sets m to H within a line.
  Leaking<V> Stays(Index line, Matrix m) const {
    const Matrix ends = Ends(line, line);
    blocks.Set(
        m, [&](Index i, Index j) { return load_ * ends[i][j] + (1.0 - load_) * double(i == j); });
    for (Index i = 0; i < size_; ++i) stays_lost_[i] = load_ * leaves_[line * size_ + i];
    return {m, blocks.ones(), stays_lost_};
  }

  // Sets m to (I - λ·Y - counted·K)⁻¹ within a line. `uncounted` is 1 - counted, with no rounding.
  void Stay(Index line, V counted, V uncounted, Matrix m) const {
    const Matrix firsts = Firsts(line, line);
    Within(line, kept, idle, m);
    for (Index i = 0; i < size_; ++i) {
      short_by_[i] = Surplus(line)[i] + uncounted * blocks.RowTimes(m, i, Weights(line));
    }
    blocks.Set(m, [&](Index i, Index j) { return load_ * firsts[i][j] + counted * m[i][j]; });
    blocks.Invert({m, Weights(line), short_by_});
  }

  V* Weights(Index line) const { return weights_ + line * size_; }
  V* Surplus(Index line) const { return surplus_ + line * size_; }

  const Blocks<V, Run> blocks;

 private:
  // Finds G and Y from a line to itself, and its weights and surplus.
  void SolveWithin(Index line) {
    const Matrix served = work_[0];
    const Matrix keeps = work_[1];
    const Matrix ends = Ends(line, line);
    Within(line, 0, kept, served);
    Within(line, kept, idle, keeps);
    V* leaving = lost_;
    for (Index i = 0; i < size_; ++i) leaving[i] = Leaving(line * size_ + i, 0, idle);
    V* leaves = leaves_ + line * size_;
    reduction_.Solve(load_, served, keeps, leaving, {ends, leaves, Weights(line)});
    blocks.Copy(Firsts(line, line), served);
    blocks.Add(Firsts(line, line), keeps, ends);

    // The mean slots within the line always serve as weights, with a surplus of 1. But if no phase
    // serves more slowly than the load, so do weights of 1, and they lose no digits near the limit.
    const V one = V{} + 1.0;
    V slow_phases = {};
    for (Index i = 0; i < size_; ++i) slow_phases += IfAbove(-Slack(line * size_ + i), 0, one, V{});
    for (Index i = 0; i < size_; ++i) {
      const Index s = line * size_ + i;
      const V firsts_leave = leaving[i] + blocks.RowTimes(keeps, i, leaves);
      const V row_sum = Slack(s) + Leaving(s, kept, idle) + load_ * firsts_leave;
      weights_[s] = IfAbove(slow_phases, 0, weights_[s], one);
      surplus_[s] = IfAbove(slow_phases, 0, one, row_sum);
    }
  }

  // The chance that phase s serves, less the load.
  V Slack(Index s) const { return this->moves(s)[band.count]; }

  // The chance that one of the moves from `first` to `end` takes s to a later line.
  V Leaving(Index s, Index first, Index end) const {
    const Index next_line = (s / size_ + 1) * size_;
    V chance = {};
    ForEachMove(s, first, end, [&](Index, Index t, V move) {
      if (t >= next_line) chance += move;
    });
    return chance;
  }

  void SolveBeyond(Index line) {
    if (line + 1 == layout.lines) return;
    const Matrix keeps = work_[1], wait = work_[2], onward = work_[3], stays = work_[4],
                 known = work_[5];
    Stay(line, V{}, V{} + 1.0, wait);
    for (Index i = 0; i < size_; ++i) lost_[i] = blocks.RowTimes(wait, i, Surplus(line));
    blocks.Multiply(onward, wait, keeps), blocks.Clear(sums_, layout.places);
    for (Index i = 0, next = (line + 1) * size_; i < size_; ++i) {
      V* firsts = Firsts(line, line)[i] - line * layout.stride;  // by place
      ForEachMove(line * size_ + i, 0, idle, [&](Index k, Index t, V move) {
        if (t >= next && k >= kept) this->AddRow(t, move, firsts);
        if (t >= next && k < kept) firsts[box(t).place] += move;
      });
    }
    for (Index to = line + 1; to < layout.lines; ++to) {
      const Matrix ends = Ends(line, to), firsts = Firsts(line, to),
                   sums = sums_.From(to * layout.stride);
      const Leaking<V> staying = Stays(to, stays);
      blocks.Set(known, [&](Index i, Index j) { return load_ * sums[i][j]; });
      blocks.Add(known, firsts, stays), blocks.Multiply(ends, wait, known);
      blocks.Series({onward, Weights(line), lost_}, ends, staying);
      blocks.Add(firsts, keeps, ends);
      if (const Index rest = layout.places - (to + 1) * layout.stride) {
        blocks.Add(sums.From(layout.stride), firsts, Ends(to, to + 1), size_, rest);
      }
    }
  }

  void SolveTotals(Index line) {
    Stay(line, V{} + 1.0, V{}, work_[0]);
    SolveTotal(line, &Period<V>::length, [](Index) { return V{} + 1.0; });
    // A packet that arrives behind a kept one waits for a whole busy period.
    SolveTotal(line, &Period<V>::held,
               [&](Index s) { return 1.0 + phases_[s].cost + load_ * this->KeptLength(s, kept); });
  }

  template <class Reward>
  void SolveTotal(Index line, V Period<V>::* total, Reward reward) {
    const Index first = line * size_, next = first + size_;
    for (Index i = 0; i < size_; ++i) {
      const V* firsts = Firsts(line, line)[i] - line * layout.stride;
      V later = {};
      for (Index t = next; t < band.states; ++t) later += firsts[box(t).place] * phases_[t].*total;
      lost_[i] = reward(first + i) + load_ * later;
      ForEachMove(first + i, kept, idle, [&](Index, Index t, V move) {
        if (t >= next) lost_[i] += move * phases_[t].*total;
      });
    }
    for (Index i = 0; i < size_; ++i) {
      V& sum = phases_[first + i].*total = V{};
      for (Index j = 0; j < size_; ++j) sum += work_[0][i][j] * lost_[j];
    }
  }

  const Index size_;
  V* const firsts_;  // Y
  const Matrix sums_;
  V *const inflow_, *const short_by_, *const lost_, *const stays_lost_;
  V* const leaves_;  // the chance that a busy period leaves the line that it begins in
  V* const weights_;
  V* const surplus_;
  const Matrix work_[6];
  const LogarithmicReduction<V, Run> reduction_;
};

}  // namespace
}  // namespace ccrn
