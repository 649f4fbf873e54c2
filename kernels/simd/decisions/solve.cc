// The solver for decision processes, for the instruction set that has CCRN_LANES lanes.
#include "iteration.h"

namespace ccrn {

template <Index Lanes>
void SolveDecisions(const DecisionTask& task, const Share& boxes, double deadline) {
  PolicyIteration iteration(task);
  for (Index k = 0; k < boxes.count; ++k) iteration.Solve(boxes.chains[k], deadline);
}

template void SolveDecisions<kLanes>(const DecisionTask&, const Share&, double);

}  // namespace ccrn
