// The slow way, for the few chains on which the quick ones cannot be trusted. It has no restart,
// and each of its numbers has an exponent of its own. These functions may throw std::bad_alloc.
//
// They are compiled once, for every instruction set. Vectors are indexed by state, of which there
// are S, and π is the long-run distribution from state 0.
#pragma once

#include "kernel.h"

namespace ccrn {

// One chain of a problem.
struct OneChain {
  const Problem& problem;
  Index index;        // its number in the batch
  double weights[2];  // of its modes, if the problem has a table
};

// The number of closed classes, which depends only on which moves there are.
Index ClosedClasses(const OneChain& chain);

struct ChainAverages {
  double rewards[2];  // of each mode, averaged over π
  double log_z;       // as restart.h defines it
};

// The averages of a two-mode chain.
ChainAverages ExactAverages(const OneChain& chain);

// Writes π, [S].
void ExactDistribution(const OneChain& chain, double* pi);

// For `rewards`, [S], writes π, [S], and the derivative of π·rewards along the rate of each of the
// K moves from each state, as `slopes`, [K][S].
void ExactSlopes(const OneChain& chain, const double* rewards, double* pi, double* slopes);

// These store the chain's results of the operations on a queue.
void ExactQueueAverages(const OneChain& chain);
void ExactQueueLevels(const OneChain& chain);
void ExactQueueGradient(const OneChain& chain);

}  // namespace ccrn
