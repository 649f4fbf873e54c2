// The slow way, for the few chains on which the quick ones cannot be trusted. It has no restart,
// and each of its numbers has an exponent of its own. These functions may throw std::bad_alloc.
#pragma once

#include "kernel.h"

namespace ccrn {

// One chain of a problem. Its weights matter only if the problem has a table.
struct OneChain {
  const Problem& problem;
  Index index;
  double weights[2];

  double Operand(Index operand, Index column) const {
    return Row(problem.operands[operand], index)[column];
  }
};

// Reads only which moves there are.
Index ClosedClasses(const OneChain& chain);

// The two mean rewards and log Z.
void ExactAverages(const OneChain& chain, double results[3]);

void ExactDistribution(const OneChain& chain, double* pi);

// π, and the derivative of π·rewards along each move, as slopes[k * states + state].
void ExactSlopes(const OneChain& chain, const double* rewards, double* pi, double* slopes);

// These store the chain's results of the operations on a queue.
void ExactQueueAverages(const OneChain& chain);
void ExactQueueLevels(const OneChain& chain);
void ExactQueueGradient(const OneChain& chain);

}  // namespace ccrn
