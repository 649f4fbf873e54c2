// The operations of exact.h on a band. queue/exact.cc has those on a queue.
#include "exact.h"

#include <algorithm>
#include <vector>

#include "exact_factors.h"
#include "operands.h"
#include "table.h"

namespace ccrn {
namespace {

// The probability of a two-mode chain's choice.
double Choice(const OneChain& chain, Index mode, Index state) {
  return Row(TwoModeOperands(chain.problem).choices[mode], chain.index)[ColumnOf(chain.problem, state)];
}

// The rate of move k from a state. A weight times a chance may be too small for a double.
template <class Number>
Number Rate(const OneChain& chain, Index state, Index k) {
  const Problem& problem = chain.problem;
  if (!problem.table) {
    const double* diagonals = Row(StoredOperands(problem).diagonals, chain.index);
    return diagonals[k * problem.band.states + state];
  }
  const Index mode = k < problem.split ? 0 : 1;
  const double chance = TableRow(problem, state).Move(k).Expected(Choice(chain, mode, state));
  return Number(chain.weights[mode]) * Number(chance);
}

// The factors of a chain, in which each step takes one unit of time. `anchor` may be kNoAnchor.
template <class Real>
ExactFactors<Real> Factorise(const OneChain& chain, Index anchor) {
  using Number = Extended<Real>;
  const Band& band = chain.problem.band;
  BandMatrix<Number> moves(band.states, band.width, band.width);
  for (Index s = 0; s < band.states; ++s) {
    for (Index k = 0; k < band.count; ++k) {
      moves[s][s + band.offsets[k]] += Rate<Number>(chain, s, k);
    }
  }
  std::vector<Number> durations(band.states, Number(1));
  return {std::move(moves), std::move(durations), anchor};
}

// Marks `root`, and each state that has a path to it through states that were not marked.
void MarkWhatReaches(const OneChain& chain, Index root, std::vector<char>& marked) {
  const Band& band = chain.problem.band;
  marked[root] = true;
  std::vector<Index> pending = {root};
  while (!pending.empty()) {
    const Index to = pending.back();
    pending.pop_back();
    for (Index k = 0; k < band.count; ++k) {
      const Index from = to - band.offsets[k];
      if (from < 0 || from >= band.states || marked[from]) continue;
      if (!Rate<Extended<double>>(chain, from, k)) continue;
      marked[from] = true;
      pending.push_back(from);
    }
  }
}

}  // namespace

// A root is a state that reaches no earlier root. So the last root is in a closed class. Going
// back, so is each root that reaches none of the classes found so far.
Index ClosedClasses(const OneChain& chain) {
  const Index states = chain.problem.band.states;
  std::vector<char> marked(states, false);
  std::vector<Index> roots;
  for (Index state = 0; state < states; ++state) {
    if (marked[state]) continue;
    MarkWhatReaches(chain, state, marked);
    roots.push_back(state);
  }

  marked.assign(states, false);
  Index classes = 0;
  for (auto root = roots.rbegin(); root != roots.rend(); ++root) {
    if (marked[*root]) continue;
    MarkWhatReaches(chain, *root, marked);
    ++classes;
  }
  assert(classes >= 1);
  return classes;
}

ChainAverages ExactAverages(const OneChain& chain) {
  const Problem& problem = chain.problem;
  const ExactFactors<double> factors = Factorise<double>(chain, kNoAnchor);
  const std::vector<Extended<double>> pi = factors.Distribution();
  ChainAverages averages;
  for (Index mode = 0; mode < kModes; ++mode) {
    Extended<double> mean;
    for (Index s = 0; s < problem.band.states; ++s) {
      mean += pi[s] * TableRow(problem, s).Reward(mode).Expected(Choice(chain, mode, s));
    }
    averages.rewards[mode] = mean.Value();
  }
  averages.log_z = factors.LogZ();
  return averages;
}

void ExactDistribution(const OneChain& chain, double* pi) {
  const std::vector<Extended<double>> masses = Factorise<double>(chain, kNoAnchor).Distribution();
  for (Index s = 0; s < chain.problem.band.states; ++s) pi[s] = masses[s].Value();
}

void ExactSlopes(const OneChain& chain, const double* rewards, double* pi, double* slopes) {
  // A slope is right to the rounding error over its move's rate, so slow moves need more digits.
  using Number = Extended<long double>;
  const Band& band = chain.problem.band;
  ExactDistribution(chain, pi);
  const Index most_likely = std::max_element(pi, pi + band.states) - pi;
  const ExactFactors<long double> factors = Factorise<long double>(chain, most_likely);
  const std::vector<Number> long_rewards(rewards, rewards + band.states);
  const BandMatrix<Number> matrix = factors.Slopes(long_rewards);
  for (Index k = 0; k < band.count; ++k) {
    for (Index s = 0; s < band.states; ++s) {
      slopes[k * band.states + s] = matrix[s][s + band.offsets[k]].Value();
    }
  }
}

}  // namespace ccrn
