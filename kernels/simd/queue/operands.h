// The operands and results of each operation on a queue, by name. They are in the order of
// ../signatures.h, and the shapes are those of one chain with S phases.
//
// Operand 0 is the table of moves, which the chains share. See table.h.
#pragma once

#include "../kernel.h"

namespace ccrn {
namespace {

// What defines a chain, for its averages, its levels and its gradient.
struct QueueInputs {
  explicit QueueInputs(const Problem& problem)
      : busy_choices(problem.operands[1]),
        idle_choices(problem.operands[2]),
        costs(problem.operands[3]),
        load(problem.operands[4]),
        bypassed(problem.operands[5]) {}

  const Rows busy_choices;  // [S] the chance to take the choice that a busy slot offers
  const Rows idle_choices;  // [S] likewise for an idle slot
  const Rows costs;         // [S] what a slot in each phase holds, beside the packets in the queue
  const Rows load;          // λ, the chance that a packet arrives in a slot
  const Rows bypassed;      // [S] 1 where a busy slot serves and stays, whatever the table says
};

// Means over all slots, in the long run from an empty queue in phase 0.
struct QueueAveragesResults {
  explicit QueueAveragesResults(const Problem& problem)
      : busy_share(problem.results[0]),
        mean_reward(problem.results[1]),
        mean_held(problem.results[2]) {}

  const Result busy_share;
  const Result mean_reward;
  const Result mean_held;  // the queue's length plus the phase's cost
};

// The long-run distribution of the phase and of the queue's length.
struct QueueLevelsResults {
  explicit QueueLevelsResults(const Problem& problem)
      : idle_shares(problem.results[0]),
        busy_shares(problem.results[1]),
        mean_length(problem.results[2]),
        tail(problem.results[3]) {}

  const Result idle_shares;  // [S] the share of all slots that are idle and in each phase
  const Result busy_shares;  // [S]
  const Result mean_length;  // with the mean cost added, so a caller passes costs of 0
  const Result tail;         // [any] the chance that the queue is longer than 0, 1, and so on
};

// The further operands of a gradient, which is that of the three averages with these weights.
struct QueueCotangents {
  explicit QueueCotangents(const Problem& problem)
      : busy_share(problem.operands[6]),
        mean_reward(problem.operands[7]),
        mean_held(problem.operands[8]) {}

  const Rows busy_share;
  const Rows mean_reward;
  const Rows mean_held;
};

// The gradient in each operand, with that operand's shape. One that is not wanted has length 0.
struct QueueGradientResults {
  explicit QueueGradientResults(const Problem& problem)
      : table(problem.results[0]),
        busy_choices(problem.results[1]),
        idle_choices(problem.results[2]),
        costs(problem.results[3]),
        load(problem.results[4]),
        bypassed(problem.results[5]) {}

  const Result table;
  const Result busy_choices;
  const Result idle_choices;
  const Result costs;
  const Result load;
  const Result bypassed;  // 0, since those are flags
};

// The row of a result that belongs to one chain.
inline double* RowOfResult(const Result& result, Index chain) {
  return result.data + chain * result.length;
}

}  // namespace
}  // namespace ccrn
