// The long-run distribution π of stored chains, from state 0.
//
// If every state leaks at the rate ε and restarts from state 0, then π·A = ε·e₀, where A is the
// matrix of factors.h and e₀ is 1 at state 0. Position p is state S - 1 - p.
#pragma once

#include "factors.h"
#include "operands.h"
#include "sources.h"

namespace ccrn {
namespace {

// Writes π for each chain of a share. W is the half-width, or kAnyWidth.
template <class V, Index W>
void SolveDistribution(const Problem& problem, const Share& share) {
  const Result& distribution = DistributionResults(problem).distribution;
  const Index last = problem.band.states - 1;  // the position of state 0
  Factors<V, W> factors(problem.band, /*order=*/nullptr, share.scratch);
  V* pi = factors.Vector(0);
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Chains<V> chains(share, first);
    const StoredSource<V> source(problem, chains);
    // Factorises A for a rate of restart, and returns log Z.
    const auto factorise = [&](double restart, Tally<V>& tally) {
      const auto load = [&](Index p, V* moves, V* carried) {
        carried[carry::kLeak] = Filled<V>(restart);
        source.Load(p, moves);
      };
      factors.template Eliminate</*CarriedCount=*/1>(load, tally);
      tally.NoteLast(factors.LastPivot());
      return tally.LogZ();
    };

    Tally<V> tally;
    const V log_z = factorise(kRestart, tally);
    for (Index p = 0; p <= last; ++p) pi[p] = Filled<V>(p == last ? kRestart : 0);
    factors.SolveLeft(pi, /*first_nonzero=*/last);
    for (Index p = 0; p <= last; ++p) Store(distribution, chains, last - p, pi[p]);

    // A chain that passes no test of restart.h is solved again, the exact way.
    const Mask<V> doubtful = tally.Doubtful();
    if (!Any(doubtful)) continue;
    Tally<V> higher_tally;
    const V rise_of_log_z = factorise(kHigherRestart, higher_tally) - log_z;
    for (Index lane = 0; lane < chains.count; ++lane) {
      const OneChain chain{problem, chains[lane], /*weights=*/{}};
      if (!Lane(doubtful, lane) || FirstTermLeads(chain, Lane(rise_of_log_z, lane))) continue;
      ExactDistribution(chain, distribution.data + chain.index * distribution.length);
    }
  }
}

}  // namespace
}  // namespace ccrn
