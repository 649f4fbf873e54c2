// Busy periods in which the phase can fall, though only within its line. The pass of rising.h then
// runs on blocks, one for each pair of lines, with logarithmic reduction for those on the diagonal.
#pragma once

#include "blocks.h"
#include "cycles.h"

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
        lost_(arena.Take<V>(2 * size_)),
        work_{blocks.Take(arena), blocks.Take(arena), blocks.Take(arena),
              blocks.Take(arena), blocks.Take(arena), blocks.Take(arena)} {}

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
      Stay(line, counted, work_[0]);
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
  void Stays(Index line, Matrix m) const {
    const Matrix ends = Ends(line, line);
    blocks.Set(
        m, [&](Index i, Index j) { return load_ * ends[i][j] + (1.0 - load_) * double(i == j); });
  }

  // Sets m to (I - λ·Y - counted·K)⁻¹ within a line.
  void Stay(Index line, V counted, Matrix m) const {
    const Matrix firsts = Firsts(line, line);
    Within(line, kept, idle, m);
    blocks.Set(m, [&](Index i, Index j) { return load_ * firsts[i][j] + counted * m[i][j]; });
    for (Index i = 0; i < size_; ++i) short_by_[i] = 1.0 - blocks.RowSum(m, i);
    blocks.Invert(m, short_by_);
  }

  const Blocks<V, Run> blocks;

 private:
  // After k steps, `fall` and `rise` move 2ᵏ levels, and `lost_` is the chance to leave the line.
  void SolveWithin(Index line) {
    const auto [served, keeps, fall, rise, wait, climbed] = work_;
    const Matrix ends = Ends(line, line);
    Within(line, 0, kept, served), Within(line, kept, idle, keeps);
    for (Index i = 0; i < size_; ++i) {
      lost_[i] = V{};
      ForEachMove(line * size_ + i, 0, idle, [&](Index, Index t, V move) {
        if (t >= (line + 1) * size_) lost_[i] += move;
      });
    }
    blocks.Set(fall, [&](Index i, Index j) { return (1.0 - load_) * work_[0][i][j]; });
    blocks.Set(rise, [&](Index i, Index j) { return load_ * work_[1][i][j]; });
    blocks.Set(wait, [&](Index i, Index j) {
      return load_ * work_[0][i][j] + (1.0 - load_) * work_[1][i][j];
    });
    Censor(wait, fall, rise);
    blocks.Copy(ends, fall), blocks.Copy(climbed, rise);
    for (Index step = 0; step < blocks.kMostDoublings; ++step) {
      if (!AnyAbove(blocks.Total(climbed), blocks.kNegligible)) break;
      for (Index i = 0; i < size_; ++i) {
        V& lost = lost_[size_ + i] = lost_[i];
        for (Index j = 0; j < size_; ++j) lost += (fall[i][j] + rise[i][j]) * lost_[j];
      }
      for (Index i = 0; i < size_; ++i) lost_[i] = lost_[size_ + i];
      blocks.Multiply(wait, fall, rise), blocks.Add(wait, rise, fall);
      blocks.Apply(fall, fall), blocks.Apply(rise, rise);
      Censor(wait, fall, rise);
      blocks.Add(ends, climbed, fall), blocks.Apply(climbed, rise);
    }
    blocks.Copy(Firsts(line, line), served), blocks.Add(Firsts(line, line), keeps, ends);
  }

  // Takes out the moves that keep the level.
  void Censor(Matrix same, Matrix fall, Matrix rise) {
    for (Index i = 0; i < size_; ++i) {
      short_by_[i] = lost_[i] + blocks.RowSum(fall, i) + blocks.RowSum(rise, i);
      lost_[size_ + i] = lost_[i];
    }
    blocks.Invert(same, short_by_);
    blocks.ApplyLeft(same, fall), blocks.ApplyLeft(same, rise);
    for (Index i = 0; i < size_; ++i) {
      lost_[i] = V{};
      for (Index j = 0; j < size_; ++j) lost_[i] += same[i][j] * lost_[size_ + j];
    }
  }

  void SolveBeyond(Index line) {
    if (line + 1 == layout.lines) return;
    const Matrix keeps = work_[1], wait = work_[2], onward = work_[3], stays = work_[4],
                 known = work_[5];
    Stay(line, V{}, wait);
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
      Stays(to, stays);
      blocks.Set(known, [&](Index i, Index j) { return load_ * sums[i][j]; });
      blocks.Add(known, firsts, stays), blocks.Multiply(ends, wait, known);
      blocks.Series(onward, ends, stays);
      blocks.Add(firsts, keeps, ends);
      if (const Index rest = layout.places - (to + 1) * layout.stride) {
        blocks.Add(sums.From(layout.stride), firsts, Ends(to, to + 1), size_, rest);
      }
    }
  }

  void SolveTotals(Index line) {
    Stay(line, V{} + 1.0, work_[0]);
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
  V *const inflow_, *const short_by_, *const lost_;
  const Matrix work_[6];
};

}  // namespace
}  // namespace ccrn
