// The long-run distribution of chains whose diagonals are given.
#pragma once

#include "factors.h"
#include "sources.h"

namespace ccrn {
namespace {

template <class V, Index W>
void SolveDistribution(const Problem& problem, const Share& share) {
  const Index last = problem.band.states - 1;
  Factors<V, W> factors(problem.band, nullptr, share.scratch);
  V* pi = factors.Vector(0);
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Chains<V> chains(share, first);
    const StoredSource<V> source(problem, chains);
    const auto eliminate = [&](double restart, Tally<V>& tally) {
      const auto load = [&](Index p, V* moves, V* carried) {
        carried[0] = Filled<V>(restart);
        source.Load(p, moves);
      };
      factors.template Eliminate<1>(load, tally);
      tally.NoteLast(factors.LastPivot());
      return tally.LogZ();
    };

    Tally<V> tally, higher;
    const V log_z = eliminate(kRestart, tally);
    for (Index p = 0; p <= last; ++p) pi[p] = Filled<V>(p == last ? kRestart : 0);
    factors.Left(pi, last);
    for (Index p = 0; p <= last; ++p) Store(problem.results[0], chains, last - p, pi[p]);

    const Mask<V> doubtful = tally.Doubtful();
    if (!Any(doubtful)) continue;
    const V rise = eliminate(kHigherRestart, higher) - log_z;
    for (Index lane = 0; lane < chains.count; ++lane) {
      const OneChain chain{problem, chains[lane], {}};
      if (!Lane(doubtful, lane) || FirstTermLeads(chain, Lane(rise, lane))) continue;
      ExactDistribution(chain, problem.results[0].data + chain.index * (last + 1));
    }
  }
}

}  // namespace
}  // namespace ccrn
