#include "exact.h"

#include <vector>

#include "extended.h"

namespace ccrn {
namespace {

double Operand(const OneChain& chain, Index operand, Index column) {
  const Rows& rows = chain.problem.operands[operand];
  return rows.data[chain.index / rows.repeat * rows.length + column];
}

// Row `k` of the table, a move or a reward, averaged over the state's choice in that mode.
double Expected(const OneChain& chain, Index state, Index k, Index mode) {
  const double* entry = chain.problem.table + 2 * (state * (chain.problem.band.count + 2) + k);
  const double yes = Operand(chain, kChoices + mode, state);
  return yes * entry[0] + (1 - yes) * entry[1];
}

template <class Number = Extended<double>>
Number Move(const OneChain& chain, Index state, Index k) {
  if (!chain.problem.table) return Operand(chain, 0, k * chain.problem.band.states + state);
  const Index mode = k >= chain.problem.split;
  return Number(chain.weights[mode]) * Number(Expected(chain, state, k, mode));
}

template <class Number>
class BandMatrix {
 public:
  explicit BandMatrix(const Band& band)
      : width_(band.width), values_(band.states * (2 * band.width + 1)) {}

  Number* operator[](Index row) { return &values_[2 * width_ * row + width_]; }
  const Number* operator[](Index row) const { return &values_[2 * width_ * row + width_]; }

 private:
  Index width_;
  std::vector<Number> values_;
};

// A = diag(leak + the sum of each state's moves) - moves, eliminated from the last state down.
//
// One state of each closed class leaks at rate 1: the anchor, or else the class's lowest. The mass
// that a class loses that way is its weight, and is spread over the time from leak to leak.
template <class Real>
class Factors {
  using Number = Extended<Real>;
  using Vector = std::vector<Number>;
  using Matrix = BandMatrix<Number>;

  // A bilinear form, left · A⁻¹ · right.
  struct Form {
    Vector left, right;
  };

 public:
  Factors(const OneChain& chain, Index anchor)
      : band_(chain.problem.band), moves_(band_), leaks_(band_.states), anchors_(band_.states) {
    for (Index s = 0; s < band_.states; ++s) {
      for (Index k = 0; k < band_.count; ++k)
        moves_[s][s + band_.offsets[k]] = Move<Number>(chain, s, k);
    }
    if (anchor >= 0) leaks_[anchor] = anchors_[anchor] = 1;
    for (Index k = band_.states - 1; k >= 0; --k) Eliminate(k);
    visits_ = Left(Start()), times_ = Right(Vector(band_.states, Number(1)));
  }

  Vector Distribution() const { return Left(PerTime(visits_)); }

  double LogZ() const {
    Number z(1 / kRestart);
    for (Index s = 0; s < band_.states; ++s)
      z = z * (anchors_[s] ? Number(kRestart) * times_[s] : Pivot(s));
    return z.Log();
  }

  // A change of the moves shifts mass within each closed class, and from one class to another.
  Matrix Slopes(const double* rewards) const {
    Vector gains = PerTime(Right(Vector(rewards, rewards + band_.states)));
    Vector relative = Right(gains);
    for (Index s = 0; s < band_.states; ++s) relative[s] = Number(rewards[s]) + -relative[s];
    Matrix slopes(band_);
    std::vector<Form> forms = {{PerTime(visits_), relative}};
    if (std::count_if(anchors_.begin(), anchors_.end(), [](Number x) { return !!x; }) > 1) {
      forms.push_back({Start(), gains});
    }
    Differentiate(forms, slopes);
    return slopes;
  }

 private:
  Index Lowest(Index k) const { return std::max<Index>(k - band_.width, 0); }
  Number Pivot(Index k) const { return moves_[k][k]; }

  Vector Start() const {
    Vector start(band_.states);
    start[0] = 1;
    return start;
  }

  // At each anchor, the value over the time from leak to leak. Zero elsewhere.
  Vector PerTime(Vector values) const {
    for (Index s = 0; s < band_.states; ++s) values[s] = anchors_[s] * values[s] / times_[s];
    return values;
  }

  void Eliminate(Index k) {
    Number pivot = leaks_[k];
    for (Index t = Lowest(k); t < k; ++t) pivot += moves_[k][t];
    if (!pivot) pivot = leaks_[k] = anchors_[k] = 1;
    moves_[k][k] = pivot;
    for (Index s = Lowest(k); s < k; ++s) {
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
    for (Index k = band_.states - 1; k > 0; --k) {
      const Number share = values[k] / Pivot(k);
      for (Index s = Lowest(k); share && s < k; ++s) values[s] += share * Link(k, s, left);
    }
    return values;
  }

  Vector Substituted(Vector values, bool left) const {
    for (Index k = 0; k < band_.states; ++k) {
      for (Index s = Lowest(k); s < k; ++s) values[k] += values[s] * Link(k, s, !left);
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
    Vector leak_slopes(band_.states);
    for (Index k = 0; k < band_.states; ++k) {
      Number* row = slopes[k];
      Number through_pivot, through_leak;
      for (Index s = Lowest(k); s < k; ++s) {
        const Number into = moves_[s][k];
        Number onward = leak_slopes[s] * leaks_[k];
        for (Index t = Lowest(k); t < k; ++t) {
          onward += slopes[s][t] * moves_[k][t];
          row[t] += slopes[s][t] * into;
        }
        for (size_t f = 0; f < forms.size(); ++f) {
          onward += solved[f].left[s] * forms[f].right[k];
          row[s] += forms[f].left[k] * solved[f].right[s];
        }
        slopes[s][k] = onward / Pivot(k);
        through_pivot += slopes[s][k] * into;
        through_leak += leak_slopes[s] * into;
      }
      for (size_t f = 0; f < forms.size(); ++f)
        through_pivot += forms[f].left[k] * solved[f].right[k];
      for (Index t = Lowest(k); t < k; ++t) row[t] = (row[t] + -through_pivot) / Pivot(k);
      leak_slopes[k] = (through_leak + -through_pivot) / Pivot(k);
    }
  }

  const Band band_;
  Matrix moves_;  // each as it stood when its higher state went, with the pivots between
  Vector leaks_, anchors_, visits_, times_;
};

}  // namespace

// Of the states in turn that reach no earlier one, the last is in a closed class. So is each before
// it that reaches none of those.
Index ClosedClasses(const OneChain& chain) {
  const Band& band = chain.problem.band;
  std::vector<char> marked(band.states);
  std::vector<Index> roots, pending;
  const auto mark_what_reaches = [&](Index root) {
    if (marked[root]) return false;
    for (marked[root] = true, pending = {root}; !pending.empty();) {
      const Index t = pending.back();
      pending.pop_back();
      for (Index k = 0; k < band.count; ++k) {
        const Index s = t - band.offsets[k];
        if (s < 0 || s >= band.states || marked[s] || !Move(chain, s, k)) continue;
        marked[s] = true;
        pending.push_back(s);
      }
    }
    return true;
  };
  for (Index s = 0; s < band.states; ++s) {
    if (mark_what_reaches(s)) roots.push_back(s);
  }
  marked.assign(band.states, false);
  Index classes = 0;
  for (auto root = roots.rbegin(); root != roots.rend(); ++root)
    classes += mark_what_reaches(*root);
  return classes;
}

void ExactAverages(const OneChain& chain, double results[3]) {
  const Band& band = chain.problem.band;
  const Factors<double> factors(chain, -1);
  const auto pi = factors.Distribution();
  for (Index mode = 0; mode < 2; ++mode) {
    Extended<double> mean;
    for (Index s = 0; s < band.states; ++s)
      mean += pi[s] * Expected(chain, s, band.count + mode, mode);
    results[mode] = mean.Value();
  }
  results[2] = factors.LogZ();
}

void ExactDistribution(const OneChain& chain, double* pi) {
  for (const auto mass : Factors<double>(chain, -1).Distribution()) *pi++ = mass.Value();
}

void ExactSlopes(const OneChain& chain, const double* rewards, double* pi, double* slopes) {
  const Band& band = chain.problem.band;
  ExactDistribution(chain, pi);
  const Index mode = std::max_element(pi, pi + band.states) - pi;
  // A slope is right to the rounding error over its move's rate, so slow moves need more digits.
  const auto each = Factors<long double>(chain, mode).Slopes(rewards);
  for (Index k = 0; k < band.count; ++k) {
    for (Index s = 0; s < band.states; ++s) *slopes++ = each[s][s + band.offsets[k]].Value();
  }
}

}  // namespace ccrn
