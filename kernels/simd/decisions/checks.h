// Checks what the solver assumes of a decision process, before it follows any index.
#pragma once

#include "../checks.h"
#include "task.h"

namespace ccrn {
namespace {

// `starts`, [count + 1], must rise from 0 to `total`.
void CheckStarts(const char* name, const int64_t* starts, Index count, Index total) {
  if (starts[0] != 0 || starts[count] != total) Refuse("'", name, "' must run from 0 to ", total);
  for (Index k = 0; k < count; ++k) {
    if (starts[k + 1] < starts[k]) Refuse("'", name, "' must not fall");
  }
}

// Throws std::invalid_argument if the process is not one. The caller vouches for each array's size.
void CheckProcess(const DecisionTask& task) {
  if (task.states < 1 || task.choices < 1 || task.parts < 1 || task.most_rounds < 1) {
    Refuse("a decision process needs a state, a choice, a part and a round");
  }
  const Index rows_a_state = 2 * task.choices;
  CheckStarts("row_starts", task.row_starts, task.states * rows_a_state, task.moves);
  CheckStarts("part_starts", task.part_starts, task.parts, task.states);
  for (Index part = 0; part < task.parts; ++part) {
    if (task.part_starts[part] == task.part_starts[part + 1]) Refuse("part ", part, " is empty");
  }

  for (Index part = 0; part < task.parts; ++part) {
    const bool is_hub = part == task.parts - 1;
    const Index lowest = is_hub ? 0 : task.part_starts[part];
    for (Index s = task.part_starts[part]; s < task.part_starts[part + 1]; ++s) {
      const Index end = task.row_starts[(s + 1) * rows_a_state];
      for (Index move = task.row_starts[s * rows_a_state]; move < end; ++move) {
        const Index t = task.targets[move];
        if (t < lowest || t >= task.states) {
          Refuse("state ", s, " has a move to ", t, ", outside ", lowest, " to ", task.states - 1);
        }
        if (task.instant[s] && task.instant[t]) {
          Refuse("state ", s, " has a move to ", t, ", and both are instant");
        }
      }
    }
  }
}

}  // namespace
}  // namespace ccrn
