// The two mean rewards of chains that share a table. Neither the band nor π is ever formed.
#pragma once

#include "sources.h"
#include "wide.h"

namespace ccrn {
namespace {

template <class V>
struct Averages {
  V rewards[2];
  V log_z;
};

template <class V>
class Averager {
 public:
  Averager(const Problem& problem, void* scratch, bool with_log_z)
      : problem_(problem), scratch_(scratch), with_log_z_(with_log_z), pass_(ChoosePass()) {}

  CCRN_INLINE Averages<V> operator()(const Chains<V>& chains, const V* weights) {
    if (!problem_.order) return FromStateZero(chains, weights);
    // Another order restarts from another state. A chain that is not doubted has one closed class,
    // and so the same answer from any.
    const Pass pass = Wide<true>(chains, weights, kRestart);
    if (!Any(pass.doubtful)) return pass.averages;
    const Averages<V>&quick = pass.averages, sure = FromStateZero(chains, weights);
    const auto pick = [&](V a, V b) { return pass.doubtful ? a : b; };
    return {{pick(sure.rewards[0], quick.rewards[0]), pick(sure.rewards[1], quick.rewards[1])},
            pick(sure.log_z, quick.log_z)};
  }

 private:
  struct Pass {
    Averages<V> averages;
    Mask<V> doubtful, pure;
  };
  using Method = Pass (Averager::*)(const Chains<V>&, const V*, double);

  CCRN_INLINE Averages<V> FromStateZero(const Chains<V>& chains, const V* weights) {
    Pass pass = (this->*pass_)(chains, weights, kRestart);
    if (Any(pass.doubtful)) Confirm(chains, weights, pass);
    return pass.averages;
  }

  Method ChoosePass() const {
    const Band& band = problem_.band;
    if constexpr (kLanesOf<V> > 1) {
      if (band.width - 1 <= kNarrow && LatticeRow(problem_)) return ChooseNarrow<kNarrow, true>();
      if (band.width <= kNarrow && band.width < band.states) return ChooseNarrow<kNarrow, false>();
    }
    return &Averager::Wide<false>;
  }

  template <Index W, bool Lattice>
  Method ChooseNarrow() const {
    if constexpr (W > (Lattice ? 3 : 1)) {
      if (problem_.band.width - Lattice < W) return ChooseNarrow<W - 1, Lattice>();
    }
    return &Averager::Narrow<W, Lattice>;
  }

  template <Index W, bool Lattice>
  Pass Narrow(const Chains<V>& chains, const V* weights, double restart) {
    TwoModeSource<V, false, Lattice> source(problem_, chains, weights);
    Tally<V> tally;
    V last[kCarried];
    if constexpr (Lattice) {
      LatticeElimination<W, decltype(source)>(source, restart, tally)
          .Run(problem_.band.states, last);
    } else {
      EliminateNarrow<W>(source, problem_.band.states, restart, tally, last);
    }
    return Conclude(source, restart, tally, last);
  }

  template <bool Ordered>
  Pass Wide(const Chains<V>& chains, const V* weights, double restart) {
    TwoModeSource<V, Ordered> source(problem_, chains, weights);
    Tally<V> tally;
    WideBand<V> band(problem_.band, Ordered ? problem_.order : nullptr, WindowRows(problem_.band),
                     scratch_);
    const auto load = [&](Index p, V* moves, V* carried) CCRN_INLINE_LAMBDA {
      carried[0] = Filled<V>(restart);
      source.Load(p, moves, carried + 1);
    };
    band.template Eliminate<kCarried>(load, tally);
    return Conclude(source, restart, tally, band.At(problem_.band.states - 1).carried);
  }

  // The leak grew from `restart` just as a reward of 1 a step would have, so it is the clock.
  template <class Source>
  CCRN_INLINE Pass Conclude(const Source& source, double restart, Tally<V>& tally,
                            const V* last) const {
    const V rate = source.Validity() * restart / last[0];
    tally.NoteLast(last[0]);
    const Mask<V> doubtful = tally.Doubtful() & (rate == rate);
    const V log_z = with_log_z_ || restart != kRestart || Any(doubtful) ? tally.LogZ() : V{};
    return {{{last[1] * rate, last[2] * rate}, log_z}, doubtful, source.Pure()};
  }

  __attribute__((noinline)) void Confirm(const Chains<V>& chains, const V* weights, Pass& pass) {
    // Where every choice is 0 or 1, no forest is lighter than the lightest move of each state.
    const V least_weight = Greater(Lesser(weights[0], weights[1]), Filled<V>(1e-300));
    const V log_lightest = LogLightestMoves() + double(problem_.band.states) * Log(least_weight);
    const Mask<V> doubtful = pass.doubtful & ((pass.pure & (log_lightest > kLogHeavy)) == 0);
    if (!Any(doubtful)) return;

    Averages<V>& averages = pass.averages;
    const V rise = (this->*pass_)(chains, weights, kHigherRestart).averages.log_z - averages.log_z;
    for (Index lane = 0; lane < chains.count; ++lane) {
      const OneChain chain{
          problem_, chains[lane], {Lane(weights[0], lane), Lane(weights[1], lane)}};
      if (!Lane(doubtful, lane) || FirstTermLeads(chain, Lane(rise, lane))) continue;
      double exact[3];
      ExactAverages(chain, exact);
      SetLane(averages.rewards[0], lane, exact[0]);
      SetLane(averages.rewards[1], lane, exact[1]);
      SetLane(averages.log_z, lane, exact[2]);
    }
  }

  double LogLightestMoves() {
    if (log_lightest_moves_ <= 0) return log_lightest_moves_;
    Product<double> product;
    for (Index state = 0, count = problem_.band.count; state < problem_.band.states; ++state) {
      const double* moves = problem_.table + state * 2 * (count + 2);
      double lightest = 1;
      for (Index i = 0; i < 2 * count; ++i)
        lightest = moves[i] > 0 ? Lesser(moves[i], lightest) : lightest;
      product *= lightest;
    }
    return log_lightest_moves_ = product.Logarithm();
  }

  const Problem& problem_;
  void* const scratch_;
  const bool with_log_z_;
  const Method pass_;
  double log_lightest_moves_ = kNaN;  // until it is first needed
};

template <class V>
void SolveAverages(const Problem& problem, const Share& share) {
  Averager<V> averager(problem, share.scratch, problem.results[2].length);
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Chains<V> chains(share, first);
    const V weights[2] = {Scalars(problem.operands[kWeights], chains),
                          Scalars(problem.operands[kWeights + 1], chains)};
    PrefetchChoices<V>(problem, share, first + kLanesOf<V>);
    const Averages<V> averages = averager(chains, weights);
    Store(problem.results[0], chains, 0, averages.rewards[0]);
    Store(problem.results[1], chains, 0, averages.rewards[1]);
    if (problem.results[2].length) Store(problem.results[2], chains, 0, averages.log_z);
  }
}

}  // namespace
}  // namespace ccrn
