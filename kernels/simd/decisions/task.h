// A Markov decision process and a batch of boxes to solve it for, as plain data.
//
// `DecisionProcess` in ccrn_kernels/processes.py defines the terms. In short: a step from a state
// makes one of that state's yes-or-no choices, and the answer decides its moves and its rewards. A
// box gives the probability of each yes a low and a high end, and a policy picks one of those.
//
// Choice c of state s is decision s·choices + c. Its yes is row 2·decision, and its no the next.
#pragma once

#include "../kernel.h"

namespace ccrn {

// ccrn_kernels/native/decisions.py has the same fields in the same order.
struct DecisionTask {
  int64_t states;
  int64_t choices;  // of each state
  int64_t moves;
  int64_t parts;
  int64_t kinds;  // of reward
  int64_t boxes;
  int64_t most_rounds;
  int64_t plain_rounds;  // after so many, a discount makes sure that the iteration ends
  double seconds;        // no box begins a second or later round after so long
  double enough;         // a box is finished once its bound is this low
  double tolerance;      // or is this near the mean reward of its policy

  // The process.
  const int64_t* row_starts;   // [rows + 1] where each row begins among the moves
  const int64_t* targets;      // [moves]
  const double* chances;       // [moves]
  const double* rewards;       // [kinds][rows]
  const double* weights;       // [choices] the share of the steps that make each choice
  const bool* instant;         // [states] whether a step from there takes no time
  const int64_t* part_starts;  // [parts + 1] the last part is the hub

  // For each box.
  const double* ends;    // [boxes][low, high][decisions]
  const double* prices;  // [boxes][kinds]

  // The results, as `Solved` in ccrn_kernels/processes.py describes them.
  double* bound;    // [boxes]
  bool* chosen;     // [boxes][decisions] true for the high end. It holds the start at first.
  double* means;    // [boxes][kinds]
  double* visits;   // [boxes][states]
  double* gains;    // [boxes][rows]
  bool* live;       // [boxes][states]
  bool* finished;   // [boxes]
  int64_t* rounds;  // [boxes]
};

// Returns the seconds on a clock that never goes back.
double Now();

// Fills the results of a share of the boxes. solve.cc has it for each instruction set.
template <Index Lanes>
void SolveDecisions(const DecisionTask& task, const Share& boxes, double deadline);

}  // namespace ccrn
