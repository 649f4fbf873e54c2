#include "exact.h"

#include <vector>

#include "exact_factors.h"

namespace ccrn {
namespace {

// Row `k` of the table, a move or a reward, averaged over the state's choice in that mode.
double Expected(const OneChain& chain, Index state, Index k, Index mode) {
  const double* entry = chain.problem.table + 2 * (state * (chain.problem.band.count + 2) + k);
  const double yes = chain.Operand(kChoices + mode, state);
  return yes * entry[0] + (1 - yes) * entry[1];
}

template <class Number = Extended<double>>
Number Move(const OneChain& chain, Index state, Index k) {
  if (!chain.problem.table) return chain.Operand(0, k * chain.problem.band.states + state);
  const Index mode = k >= chain.problem.split;
  return Number(chain.weights[mode]) * Number(Expected(chain, state, k, mode));
}

template <class Real>
ExactFactors<Real> Factorise(const OneChain& chain, Index anchor) {
  using Number = Extended<Real>;
  const Band& band = chain.problem.band;
  BandMatrix<Number> moves(band.states, band.width, band.width);
  for (Index s = 0; s < band.states; ++s) {
    for (Index k = 0; k < band.count; ++k)
      moves[s][s + band.offsets[k]] += Move<Number>(chain, s, k);
  }
  return {std::move(moves), std::vector<Number>(band.states, Number(1)), anchor};
}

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
  const auto factors = Factorise<double>(chain, -1);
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
  for (const auto mass : Factorise<double>(chain, -1).Distribution()) *pi++ = mass.Value();
}

void ExactSlopes(const OneChain& chain, const double* rewards, double* pi, double* slopes) {
  const Band& band = chain.problem.band;
  ExactDistribution(chain, pi);
  const Index mode = std::max_element(pi, pi + band.states) - pi;
  // A slope is right to the rounding error over its move's rate, so slow moves need more digits.
  const auto each = Factorise<long double>(chain, mode).Slopes({rewards, rewards + band.states});
  for (Index k = 0; k < band.count; ++k) {
    for (Index s = 0; s < band.states; ++s) *slopes++ = each[s][s + band.offsets[k]].Value();
  }
}

}  // namespace ccrn
