// GTH elimination with no restart, in numbers that have an exponent of their own.
//
// Rows, columns and vectors are indexed by state, of which there are S. π is the long-run
// distribution from state 0. A state's leak is the rate at which it leaves the chain altogether.
#pragma once

#include <algorithm>
#include <vector>

#include "exact.h"
#include "extended.h"

namespace ccrn {

// A square matrix in which each row has the columns from `below` before its own to `above` after
// it. It begins as zeros. A row may be indexed up to `below` columns beyond either edge of the
// matrix.
template <class Number>
class BandMatrix {
 public:
  BandMatrix(Index states, Index below, Index above)
      : below_(below), above_(above), origins_(states) {
    Index size = 0;
    for (Index s = 0; s < states; ++s) {
      const Index columns_after = std::min(above, std::max(states - 1 - s, below));
      origins_[s] = size + below - s;
      size += below + 1 + columns_after;
    }
    values_.resize(size);
  }

  Index below() const { return below_; }
  Index above() const { return above_; }

  // A row, to be indexed by column.
  Number* operator[](Index row) { return &values_[origins_[row]]; }
  const Number* operator[](Index row) const { return &values_[origins_[row]]; }

 private:
  Index below_;
  Index above_;
  std::vector<Index> origins_;  // where each row would have column 0 among the values
  std::vector<Number> values_;
};

// In place of an anchor: each closed class takes its lowest state.
constexpr Index kNoAnchor = -1;

// The factors of A = diag(leak + the sum of each state's moves) - moves, eliminated from the last
// state down, and the long-run behaviour of the chain from state 0.
//
// One state of each closed class is its anchor, and leaks at the rate 1. The mass that a class
// loses that way is the chance to end in it. If each leak came back to its anchor, then
//   π = that chance · the visits to each state from leak to leak / the time from leak to leak.
// `Real` is the type of the mantissas.
template <class Real>
class ExactFactors {
  using Number = Extended<Real>;
  using Vector = std::vector<Number>;
  using Matrix = BandMatrix<Number>;

 public:
  // moves[s][t] is the rate from s to t, and its diagonal is ignored. A step from each state takes
  // its duration, [S]. `anchor` is a state of some closed class, or kNoAnchor.
  ExactFactors(Matrix moves, Vector durations, Index anchor)
      : states_(durations.size()),
        moves_(std::move(moves)),
        durations_(std::move(durations)),
        leaks_(states_),
        anchors_(states_) {
    assert(kNoAnchor <= anchor && anchor < states_);
    if (anchor != kNoAnchor) MakeAnchor(anchor);
    for (Index k = states_ - 1; k >= 0; --k) Eliminate(k);
    visits_ = Solve(Start(), Side::kLeft);
    times_ = Solve(durations_, Side::kRight);
  }

  // The steps from each state in a unit of time, [S]. If every duration is 1, that is π.
  Vector Distribution() const { return Solve(PerTime(visits_), Side::kLeft); }

  // log Z, where Z is the product of the pivots with a restart at the rate ε, over ε. Only the
  // lowest power of ε counts. An anchor's pivot would then be ε·(its time from leak to leak).
  double LogZ() const {
    Number z(1 / kRestart);
    for (Index s = 0; s < states_; ++s) {
      z = z * (anchors_[s] ? Number(kRestart) * times_[s] : Pivot(s));
    }
    return z.Log();
  }

  // The gain from each state, [S], which is the reward in a unit of time in the long run. `rewards`
  // has that of a step from each state, [S].
  Vector Gains(const Vector& rewards) const { return Solve(ClassGains(rewards), Side::kRight); }

  // The derivative of the gain from state 0 along each rate, in the shape of the moves.
  //
  // A change of the moves shifts mass within each closed class, and from one class to another. The
  // effect of each is the derivative of a bilinear form left·A⁻¹·right, with its two vectors fixed.
  // In the first, left·A⁻¹ is `Distribution` and A⁻¹·right the reward above the gain until a leak.
  // The second is the gain of each class, weighted by the chance to end in it.
  Matrix Slopes(const Vector& rewards) const {
    const Vector gains = Gains(rewards);
    Vector above_gain(states_);
    for (Index s = 0; s < states_; ++s) above_gain[s] = rewards[s] - gains[s] * durations_[s];
    std::vector<Form> forms = {{PerTime(visits_), above_gain}};
    if (AnchorCount() > 1) forms.push_back({Start(), ClassGains(rewards)});
    return Differentiate(forms);
  }

 private:
  // Which side of A⁻¹ a vector is on: left·A⁻¹ follows the moves, and A⁻¹·right goes against them.
  enum class Side { kLeft, kRight };

  // A bilinear form, left·A⁻¹·right.
  struct Form {
    Vector left;
    Vector right;
  };

  static Side Opposite(Side side) { return side == Side::kLeft ? Side::kRight : Side::kLeft; }

  // The lowest state that k can move to, and the lowest that can move to k.
  Index LowestFrom(Index k) const { return std::max<Index>(k - moves_.below(), 0); }
  Index LowestInto(Index k) const { return std::max<Index>(k - moves_.above(), 0); }

  Number Pivot(Index k) const { return moves_[k][k]; }

  void MakeAnchor(Index state) {
    anchors_[state] = 1;
    leaks_[state] = 1;
  }

  Index AnchorCount() const {
    const auto is_anchor = [](Number flag) { return static_cast<bool>(flag); };
    return std::count_if(anchors_.begin(), anchors_.end(), is_anchor);
  }

  // All of the mass on state 0.
  Vector Start() const {
    Vector start(states_);
    start[0] = 1;
    return start;
  }

  // At each anchor, the value over the time from leak to leak. Zero elsewhere.
  Vector PerTime(Vector values) const {
    for (Index s = 0; s < states_; ++s) values[s] = anchors_[s] * values[s] / times_[s];
    return values;
  }

  // At each anchor, the reward in a unit of time in its class. Zero elsewhere.
  Vector ClassGains(const Vector& rewards) const { return PerTime(Solve(rewards, Side::kRight)); }

  // Removes k, the highest state that is left: each move into it goes on along its own moves.
  void Eliminate(Index k) {
    Number pivot = leaks_[k];
    for (Index t = LowestFrom(k); t < k; ++t) pivot += moves_[k][t];
    if (!pivot) {  // k has no way out, so it is the lowest of a closed class that has no anchor
      MakeAnchor(k);
      pivot = leaks_[k];
    }
    moves_[k][k] = pivot;
    const Number* onward = moves_[k];
    for (Index s = LowestInto(k); s < k; ++s) {
      Number* row = moves_[s];
      if (!row[k]) continue;
      const Number multiplier = row[k] / pivot;
      for (Index t = LowestFrom(k); t < k; ++t) row[t] += multiplier * onward[t];
      leaks_[s] += multiplier * leaks_[k];
    }
  }

  // The move between k and a lower state: down from k for the left side, and up to k for the right.
  Number Link(Index k, Index lower, Side side) const {
    return side == Side::kLeft ? moves_[k][lower] : moves_[lower][k];
  }

  // The lowest state that k has such a link with.
  Index LowestLinked(Index k, Side side) const {
    return side == Side::kLeft ? LowestFrom(k) : LowestInto(k);
  }

  // The first half of a solve. Returns each value as it stood when its state was eliminated.
  Vector CarryDown(Vector values, Side side) const {
    for (Index k = states_ - 1; k > 0; --k) {
      const Number share = values[k] / Pivot(k);
      if (!share) continue;
      for (Index s = LowestLinked(k, side); s < k; ++s) values[s] += share * Link(k, s, side);
    }
    return values;
  }

  // The second half. From what `CarryDown` gave, returns the solution.
  Vector SubstituteUp(Vector values, Side side) const {
    const Side opposite = Opposite(side);
    for (Index k = 0; k < states_; ++k) {
      for (Index s = LowestLinked(k, opposite); s < k; ++s) {
        values[k] += values[s] * Link(k, s, opposite);
      }
      values[k] = values[k] / Pivot(k);
    }
    return values;
  }

  // values·A⁻¹ or A⁻¹·values.
  Vector Solve(Vector values, Side side) const {
    assert(static_cast<Index>(values.size()) == states_);
    return SubstituteUp(CarryDown(std::move(values), side), side);
  }

  // The derivative of the sum of the forms along each rate, in the shape of the moves.
  //
  // It is y[s]·(x[t] - x[s]) along the move from s to t, where y = left·A⁻¹ and x = A⁻¹·right. But
  // in states that take very long to reach an anchor, those differences cancel to nothing. So this
  // runs the elimination backwards, as reverse-mode differentiation does, which keeps the digits.
  // Before step k, `slopes` and `leak_slopes` are the derivatives along the moves and the leaks of
  // the chain that was left on the states below k. The step puts k back.
  Matrix Differentiate(const std::vector<Form>& forms) const {
    std::vector<Form> carried;  // each form's two vectors, after the first half of a solve
    std::vector<Form> solved;   // its y and x
    for (const Form& form : forms) {
      const Vector left = CarryDown(form.left, Side::kLeft);
      const Vector right = CarryDown(form.right, Side::kRight);
      carried.push_back({left, right});
      solved.push_back({SubstituteUp(left, Side::kLeft), SubstituteUp(right, Side::kRight)});
    }

    Matrix slopes(states_, moves_.below(), moves_.above());
    Vector leak_slopes(states_);
    for (Index k = 0; k < states_; ++k) {
      // These three gather derivatives times k's pivot: along its moves down and its leak with the
      // pivot held fixed, and against the pivot, which is the sum of those.
      Number* along_moves = slopes[k];
      Number along_leak;
      Number against_pivot;

      // Each move from s into k was sent on along k's moves, its leak and the right-hand sides.
      for (Index s = LowestInto(k); s < k; ++s) {
        const Number into = moves_[s][k];
        Number onward = leak_slopes[s] * leaks_[k];
        for (Index t = LowestFrom(k); t < k; ++t) {
          onward += slopes[s][t] * moves_[k][t];
          along_moves[t] += slopes[s][t] * into;
        }
        for (size_t f = 0; f < forms.size(); ++f) onward += solved[f].left[s] * carried[f].right[k];
        slopes[s][k] = onward / Pivot(k);
        against_pivot += slopes[s][k] * into;
        along_leak += leak_slopes[s] * into;
      }

      // So was the mass that each left-hand side had at k.
      for (size_t f = 0; f < forms.size(); ++f) {
        const Number mass = carried[f].left[k];
        against_pivot += mass * solved[f].right[k];
        for (Index t = LowestFrom(k); t < k; ++t) along_moves[t] += mass * solved[f].right[t];
      }

      for (Index t = LowestFrom(k); t < k; ++t) {
        slopes[k][t] = (along_moves[t] - against_pivot) / Pivot(k);
      }
      leak_slopes[k] = (along_leak - against_pivot) / Pivot(k);
    }
    return slopes;
  }

  const Index states_;
  Matrix moves_;  // each as it stood when its higher state went, with the pivots on the diagonal
  Vector durations_;
  Vector leaks_;    // each as it stood when its state went
  Vector anchors_;  // 1 at each anchor, and 0 elsewhere
  Vector visits_;   // the mean visits to each state until the chain leaks, starting from state 0
  Vector times_;    // the mean time until the chain leaks, starting from each state
};

}  // namespace ccrn
