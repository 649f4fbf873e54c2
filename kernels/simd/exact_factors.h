// GTH elimination with no restart, in numbers that have an exponent of their own.
#pragma once

#include <vector>

#include "exact.h"
#include "extended.h"

namespace ccrn {

// Each row has the columns from `below` before its own to `above` after it.
template <class Number>
class BandMatrix {
 public:
  BandMatrix(Index states, Index below, Index above)
      : below_(below), above_(above), origins_(states) {
    Index size = 0;
    for (Index s = 0; s < states; ++s) {
      origins_[s] = size + below - s;
      size += below + 1 + std::min(above, std::max(states - 1 - s, below));
    }
    values_.resize(size);
  }

  Index below() const { return below_; }
  Index above() const { return above_; }
  Number* operator[](Index row) { return &values_[origins_[row]]; }
  const Number* operator[](Index row) const { return &values_[origins_[row]]; }

 private:
  Index below_, above_;
  std::vector<Index> origins_;
  std::vector<Number> values_;
};

// A = diag(leak + the sum of each state's moves) - moves, eliminated from the last state down.
//
// One state of each closed class leaks at rate 1: the anchor, or else the class's lowest. The mass
// that a class loses that way is its weight, and is spread over the time from leak to leak.
template <class Real>
class ExactFactors {
  using Number = Extended<Real>;
  using Vector = std::vector<Number>;
  using Matrix = BandMatrix<Number>;

  // A bilinear form, left · A⁻¹ · right.
  struct Form {
    Vector left, right;
  };

 public:
  // A step from each state takes its duration. The moves' own diagonal is ignored.
  ExactFactors(Matrix moves, Vector durations, Index anchor)
      : states_(durations.size()),
        moves_(std::move(moves)),
        durations_(std::move(durations)),
        leaks_(states_),
        anchors_(states_) {
    if (anchor >= 0) leaks_[anchor] = anchors_[anchor] = 1;
    for (Index k = states_ - 1; k >= 0; --k) Eliminate(k);
    visits_ = Left(Start()), times_ = Right(durations_);
  }

  // The steps from each state in a unit of time.
  Vector Distribution() const { return Left(PerTime(visits_)); }

  double LogZ() const {
    Number z(1 / kRestart);
    for (Index s = 0; s < states_; ++s)
      z = z * (anchors_[s] ? Number(kRestart) * times_[s] : Pivot(s));
    return z.Log();
  }

  // The reward in a unit of time, in the long run from each state.
  Vector Gains(const Vector& rewards) const { return Right(PerTime(Right(rewards))); }

  // A change of the moves shifts mass within each closed class, and from one class to another.
  Matrix Slopes(const Vector& rewards) const {
    Vector relative = Gains(rewards);
    for (Index s = 0; s < states_; ++s) relative[s] = rewards[s] - relative[s] * durations_[s];
    Matrix slopes(states_, moves_.below(), moves_.above());
    std::vector<Form> forms = {{PerTime(visits_), relative}};
    if (std::count_if(anchors_.begin(), anchors_.end(), [](Number x) { return !!x; }) > 1) {
      forms.push_back({Start(), PerTime(Right(rewards))});
    }
    Differentiate(forms, slopes);
    return slopes;
  }

 private:
  // The lowest state that k can move to, and the lowest that can move to k.
  Index Lowest(Index k) const { return std::max<Index>(k - moves_.below(), 0); }
  Index LowestInto(Index k) const { return std::max<Index>(k - moves_.above(), 0); }
  Index LowestLinked(Index k, bool left) const { return left ? Lowest(k) : LowestInto(k); }
  Number Pivot(Index k) const { return moves_[k][k]; }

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

  void Eliminate(Index k) {
    Number pivot = leaks_[k];
    for (Index t = Lowest(k); t < k; ++t) pivot += moves_[k][t];
    if (!pivot) pivot = leaks_[k] = anchors_[k] = 1;
    moves_[k][k] = pivot;
    for (Index s = LowestInto(k); s < k; ++s) {
      if (!moves_[s][k]) continue;
      const Number share = moves_[s][k] / pivot, *from = moves_[k];
      Number* to = moves_[s];
      for (Index t = Lowest(k); t < k; ++t) to[t] += share * from[t];
      leaks_[s] += share * leaks_[k];
    }
  }

  Number Link(Index k, Index below, bool left) const {
    return left ? moves_[k][below] : moves_[below][k];
  }

  Vector Carried(Vector values, bool left) const {
    for (Index k = states_ - 1; k > 0; --k) {
      const Number share = values[k] / Pivot(k);
      for (Index s = LowestLinked(k, left); share && s < k; ++s)
        values[s] += share * Link(k, s, left);
    }
    return values;
  }

  Vector Substituted(Vector values, bool left) const {
    for (Index k = 0; k < states_; ++k) {
      for (Index s = LowestLinked(k, !left); s < k; ++s) values[k] += values[s] * Link(k, s, !left);
      values[k] = values[k] / Pivot(k);
    }
    return values;
  }

  Vector Left(Vector values) const { return Substituted(Carried(values, true), true); }
  Vector Right(Vector values) const { return Substituted(Carried(values, false), false); }

  // Runs the elimination backwards. A slope is y[s]·(x[t] - x[s]) for the form's two solutions,
  // but with two wells those differences cancel to nothing, where this keeps its digits.
  void Differentiate(std::vector<Form> forms, Matrix& slopes) const {
    std::vector<Form> solved;
    for (Form& form : forms) {
      form = {Carried(form.left, true), Carried(form.right, false)};
      solved.push_back({Substituted(form.left, true), Substituted(form.right, false)});
    }
    Vector leak_slopes(states_);
    for (Index k = 0; k < states_; ++k) {
      Number* row = slopes[k];
      Number through_pivot, through_leak;
      for (Index s = LowestInto(k); s < k; ++s) {
        const Number into = moves_[s][k];
        Number onward = leak_slopes[s] * leaks_[k];
        for (Index t = Lowest(k); t < k; ++t) {
          onward += slopes[s][t] * moves_[k][t];
          row[t] += slopes[s][t] * into;
        }
        for (size_t f = 0; f < forms.size(); ++f) onward += solved[f].left[s] * forms[f].right[k];
        slopes[s][k] = onward / Pivot(k);
        through_pivot += slopes[s][k] * into;
        through_leak += leak_slopes[s] * into;
      }
      for (size_t f = 0; f < forms.size(); ++f) {
        through_pivot += forms[f].left[k] * solved[f].right[k];
        for (Index t = Lowest(k); t < k; ++t) row[t] += forms[f].left[k] * solved[f].right[t];
      }
      for (Index t = Lowest(k); t < k; ++t) row[t] = (row[t] - through_pivot) / Pivot(k);
      leak_slopes[k] = (through_leak - through_pivot) / Pivot(k);
    }
  }

  const Index states_;
  Matrix moves_;  // each as it stood when its higher state went, with the pivots between
  Vector durations_, leaks_, anchors_, visits_, times_;
};

}  // namespace ccrn
