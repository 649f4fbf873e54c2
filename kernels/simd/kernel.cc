// The two problems of kernel.h, for the instruction set that CCRN_ISA names.
#include "narrow.h"
#include "wide.h"

namespace ccrn {
namespace {

// Builds each row from the shared table as the elimination asks for it.
// L is the length of a mirrored lattice's rows, or 0 for any other band.
template <class V, Index L = 0>
class ControlledSource {
 public:
  CCRN_INLINE ControlledSource(const Averages& problem, const Index* chains, Index count)
      : band_(problem.band),
        split_(problem.split),
        table_(problem.table),
        restart_(problem.restart),
        choices_{{problem.choices[0], chains, count}, {problem.choices[1], chains, count}},
        weights_{LaneRows<V>(problem.weights[0], chains, count)[0],
                 LaneRows<V>(problem.weights[1], chains, count)[0]} {}

  CCRN_INLINE void Load(Index p, V* moves, V* carried) {
    const Index state = band_.states - 1 - p;
    const Index count = L ? kLatticeMoves : band_.count, split = L ? 3 : split_;
    const double* table = table_ + state * 2 * (count + 2);
    carried[0] = V{} + restart_;
    CCRN_UNROLL for (Index mode = 0; mode < 2; ++mode) {
      const V yes = choices_[mode][state], no = 1.0 - yes;
      const V chosen = weights_[mode] * yes, declined = weights_[mode] * no;
      const V product = yes * no;  // negative just when the choice is no probability
      least_ = product < least_ ? product : least_;
      for (Index k = mode ? split : 0; k < (mode ? count : split); ++k) {
        const Index offset = L ? LatticeOffset(L, k, true) : band_.offsets[k];
        moves[-offset] = chosen * table[2 * k] + declined * table[2 * k + 1];
      }
      const double* reward = table + 2 * (count + mode);
      carried[1 + mode] = yes * reward[0] + no * reward[1];
    }
  }

  // The leak grew from `restart` just as a reward of 1 a step would have, so it is the clock.
  CCRN_INLINE void Store(const V* last, double* const* rewards, const Index* chains, Index count) {
    const V rate = least_ < 0.0 ? V{} + __builtin_nan("") : restart_ / last[0];
    CCRN_UNROLL for (Index mode = 0; mode < 2; ++mode) {
      const V average = last[1 + mode] * rate;
      for (Index lane = 0; lane < count; ++lane) rewards[mode][chains[lane]] = Lane(average, lane);
    }
  }

 private:
  const Band band_;
  const Index split_;
  const double* const table_;
  const double restart_;
  BackwardReader<V> choices_[2];
  const V weights_[2];
  V least_ = {};
};

template <class V>
struct StoredSource {
  const Band& band;
  LaneRows<V> diagonals, leak, right;

  CCRN_INLINE void Load(Index p, V* moves, V* carried) const {
    const Index state = band.states - 1 - p;
    for (Index k = 0; k < band.count; ++k)
      moves[-band.offsets[k]] = diagonals[k * band.states + state];
    carried[0] = leak[state];
    carried[1] = right[state];
  }
};

// Asks for the choices that the chains from `first` on will read first.
template <class V>
CCRN_INLINE void PrefetchChoices(const Averages& problem, const Share& share, Index first) {
  if (first + kLanesOf<V> > share.count) return;
  for (const auto& choices : problem.choices) {
    const LaneRows<V> rows(choices, share.chains + first, kLanesOf<V>);
    for (Index back = 1; back <= Min(choices.length, kAhead); back += 8) {
      rows.Prefetch(choices.length - back);
    }
  }
}

template <Index W, bool Lattice>
void NarrowAverages(const Averages& problem, const Share& share) {
  if constexpr (W > (Lattice ? 3 : 1)) {
    if (problem.band.width - Lattice < W) return NarrowAverages<W - 1, Lattice>(problem, share);
  }
  NarrowBand<W, Lattice> band;
  for (Index first = 0; first < share.count; first += kLanes) {
    const Index *chains = share.chains + first, count = Min(kLanes, share.count - first);
    ControlledSource<Pack, Lattice ? W : 0> source(problem, chains, count);
    PrefetchChoices<Pack>(problem, share, first + kLanes);
    Pack last[kCarried];
    band.Eliminate(source, problem.band.states, last);
    source.Store(last, problem.rewards, chains, count);
  }
}

template <class V>
void WideAverages(const Averages& problem, const Share& share) {
  WideBand<V> band(problem.band, WindowRows(problem.band), share.scratch);
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Index *chains = share.chains + first, count = Min(kLanesOf<V>, share.count - first);
    ControlledSource<V> source(problem, chains, count);
    PrefetchChoices<V>(problem, share, first + kLanesOf<V>);
    band.template Eliminate<kCarried>(source);
    source.Store(band.At(problem.band.states - 1).carried, problem.rewards, chains, count);
  }
}

// Both substitutions take the right-hand side from carried[1] of each row.
template <class V>
void Substitute(const WideBand<V>& factors, const Band& band, V* x) {
  for (Index p = band.states - 1; p >= 0; --p) {
    const auto row = factors.At(p);
    V sum = row.carried[1];
    for (Index c = Min(p + band.width, band.states - 1); c > p; --c) sum += row[c] * x[c];
    x[p] = sum / row[p];
  }
}

template <class V>
void SubstituteTransposed(const WideBand<V>& factors, const Band& band, V* x) {
  for (Index p = 0; p < band.states; ++p) x[p] = factors.At(p).carried[1];
  for (Index p = 0; p < band.states; ++p) {
    const auto row = factors.At(p);
    const V value = x[p] /= row[p];
    for (Index c = p + 1; c < Min(p + band.width + 1, band.states); ++c) x[c] += value * row[c];
  }
  for (Index p = band.states - 1; p > 0; --p) {
    const auto row = factors.At(p);
    const V value = x[p];
    for (Index c = p - Min(p, band.width); c < p; ++c) x[c] += value * row[c];
  }
}

template <class V>
void WideSolve(const Solve& problem, const Share& share) {
  const Band& band = problem.band;
  V* x = static_cast<V*>(share.scratch);
  WideBand<V> factors(band, AllRows(band), x + band.states);
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Index *chains = share.chains + first, count = Min(kLanesOf<V>, share.count - first);
    StoredSource<V> source{band,
                           {problem.diagonals, chains, count},
                           {problem.leak, chains, count},
                           {problem.right, chains, count}};
    if (problem.transposed) {
      factors.template Eliminate<1>(source);
      SubstituteTransposed(factors, band, x);
    } else {
      factors.template Eliminate<2>(source);
      Substitute(factors, band, x);
    }
    for (Index p = 0; p < band.states; ++p) {
      const V pivot = factors.At(p)[p];
      for (Index lane = 0; lane < count; ++lane) {
        const Index at = (chains[lane] + 1) * band.states - 1 - p;
        problem.solution[at] = Lane(x[p], lane);
        problem.pivots[at] = Lane(pivot, lane);
      }
    }
  }
}

void RunAverages(const Averages& problem, const Share& share) {
  const Band& band = problem.band;
  if (band.width - 1 <= kNarrow && LatticeRow(problem))
    return NarrowAverages<kNarrow, true>(problem, share);
  if (band.width <= kNarrow && band.width < band.states)
    return NarrowAverages<kNarrow, false>(problem, share);
  (share.packed ? WideAverages<Pack> : WideAverages<double>)(problem, share);
}

void RunSolve(const Solve& problem, const Share& share) {
  (share.packed ? WideSolve<Pack> : WideSolve<double>)(problem, share);
}

double MultiplyAdds(Index rounds) {
  constexpr Index kIndependent = 12;
  Pack sums[kIndependent];
  CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sums[i] = Pack{} + double(i + rounds);
  for (Index round = 0; round < rounds; ++round) {
    CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sums[i] = sums[i] * 0.5 + 0.25;
  }
  [[maybe_unused]] volatile Pack sink;
  CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sink = sums[i];
  return 2.0 * kLanes * kIndependent * rounds;
}

}  // namespace

const Kernel CCRN_ISA = {CCRN_ISA_NAME, kLanes, RunAverages, RunSolve, MultiplyAdds};

}  // namespace ccrn
