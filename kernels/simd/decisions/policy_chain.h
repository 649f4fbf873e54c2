// The Markov chain of one policy of a decision process, factorised. See task.h for the process.
//
// With P its moves, this solves (leak + I - P)·x = b. In every step that takes time the chain ends,
// or leaks, with the same tiny chance, so the matrix is nonsingular whatever the closed classes.
//
// The states are cut into parts, and the last part is the hub. From any other part, a move stays in
// that part or goes to a later one. So those parts are solved one at a time, from the last to the
// first. That gives the chance of each state at which the chain next enters the hub, and with it
// the hub's own chain, which is solved last.
//
// Both chains are held as an `Envelope`, which is a band of varying width, and a `Reach` is a range
// of indices: see envelope.h.
#pragma once

#include <cstring>

#include "envelope.h"
#include "task.h"

namespace ccrn {
namespace {

// So many columns of the hub are found in one pass over the other parts.
struct Columns {
  static constexpr Index kPacks = 8;
  static constexpr Index kCount = kPacks * kLanes;

  CCRN_INLINE void operator+=(const Columns& other) {
    CCRN_UNROLL for (Index k = 0; k < kPacks; ++k) packs[k] += other.packs[k];
  }
  void Set(Index column, double value) { packs[column / kLanes][column % kLanes] = value; }

  Pack packs[kPacks];
};

CCRN_INLINE Columns operator*(double factor, const Columns& columns) {
  Columns product;
  CCRN_UNROLL for (Index k = 0; k < Columns::kPacks; ++k) product.packs[k] =
      factor * columns.packs[k];
  return product;
}

class PolicyChain {
 public:
  static constexpr double kLeak = 1e-12;

  explicit PolicyChain(const DecisionTask& task)
      : task_(task),
        states_(task.states),
        hub_start_(task.part_starts[task.parts - 1]),
        outer_parts_(task.parts - 1),
        outer_chains_(hub_start_),
        hub_chain_(states_ - hub_start_),
        moves_(task.moves),
        first_exit_(states_ + 1),
        first_inside_(states_),
        reach_(states_),
        entries_(states_),
        work_(states_),
        columns_(hub_start_ > 0 ? states_ : 0),
        is_zero_(states_) {}

  // Factorises the policy that says yes with these probabilities, [decisions]. States that are not
  // `live` get no moves.
  void Factorise(const Array<double>& yes, const bool* live) {
    first_exit_[0] = 0;
    for (Index part = 0; part <= outer_parts_; ++part) ListMoves(Part(part), yes, live);
    FactoriseOuterParts();
    FactoriseHub();
  }

  // Replaces b, [states], with the solution x.
  void Solve(double* x) {
    // What the outer states collect before they enter the hub goes into the hub's right side.
    for (Index s = 0; s < states_; ++s) work_[s] = s < hub_start_ ? x[s] : 0;
    SolveOuterParts(&work_[0]);
    for (Index s = hub_start_; s < states_; ++s) x[s] += AfterExit(s, &work_[0]);
    hub_chain_.Solve({0, states_ - hub_start_ - 1}, x + hub_start_);
    SolveOuterParts(x);
  }

  // Replaces a distribution to start from, [states], with the mean visits before the chain leaks.
  void SolveTransposed(double* x) {
    for (Index s = 0; s < states_; ++s) work_[s] = x[s];
    SpreadOverOuterParts(&work_[0]);
    hub_chain_.SolveTransposed({0, states_ - hub_start_ - 1}, &work_[hub_start_]);
    for (Index s = hub_start_; s < states_; ++s) PassOn(s, work_[s], x);
    SpreadOverOuterParts(x);
    for (Index s = hub_start_; s < states_; ++s) x[s] = work_[s];
  }

  // Returns the expected rise in some values, [states], over a step from s.
  double Rise(Index s, const double* values) const {
    double rise = 0;
    for (Index k = first_exit_[s]; k < first_exit_[s + 1]; ++k) {
      rise += moves_[k].chance * (values[moves_[k].target] - values[s]);
    }
    return rise;
  }

 private:
  struct Move {
    Index target;
    double chance;
  };

  Reach Part(Index part) const {
    return {task_.part_starts[part], task_.part_starts[part + 1] - 1};
  }
  double LeakOf(Index s) const { return task_.instant[s] ? 0 : kLeak; }

  // Lists the moves of each state of a part: first the exits from that part, and then the others.
  void ListMoves(Reach part, const Array<double>& yes, const bool* live) {
    for (Index s = part.first; s <= part.last; ++s) {
      const Index first_row = 2 * task_.choices * s;
      const Index end_row = first_row + 2 * task_.choices;
      Index count = first_exit_[s];
      Index inside = count;
      for (Index row = first_row; live[s] && row < end_row; ++row) {
        const double answered = row % 2 == 0 ? yes[row / 2] : 1 - yes[row / 2];
        const double share = task_.weights[(row - first_row) / 2] * answered;
        if (share == 0) continue;
        for (Index k = task_.row_starts[row]; k < task_.row_starts[row + 1]; ++k) {
          const Move move{task_.targets[k], share * task_.chances[k]};
          if (move.target == s) continue;
          moves_[count] = move;
          if (move.target < part.first || move.target > part.last) {
            moves_[count] = moves_[inside];
            moves_[inside++] = move;
          }
          ++count;
        }
      }
      first_inside_[s] = inside;
      first_exit_[s + 1] = count;
    }
  }

  // Returns the states of its own part that s can move to, less `offset`.
  Reach ReachInside(Index s, Index offset) const {
    Reach reach{s, s};
    for (Index k = first_inside_[s]; k < first_exit_[s + 1]; ++k) {
      reach.Include({moves_[k].target, moves_[k].target});
    }
    return {reach.first - offset, reach.last - offset};
  }

  void FactoriseOuterParts() {
    for (Index s = 0; s < hub_start_; ++s) reach_[s] = ReachInside(s, 0);
    outer_chains_.Clear(reach_);
    for (Index s = 0; s < hub_start_; ++s) {
      // An instant state that is not live has no moves, and needs some pivot all the same.
      double leak = first_exit_[s] == first_exit_[s + 1] ? kLeak : LeakOf(s);
      for (Index k = first_exit_[s]; k < first_inside_[s]; ++k) leak += moves_[k].chance;
      outer_chains_.Leak(s) = leak;
      for (Index k = first_inside_[s]; k < first_exit_[s + 1]; ++k) {
        outer_chains_.At(s, moves_[k].target) += moves_[k].chance;
      }
    }
    outer_chains_.Factorise();
  }

  // The hub's chain has its own moves, and those that come back to it through the outer parts.
  void FactoriseHub() {
    FindEntries();
    for (Index s = hub_start_; s < states_; ++s) {
      reach_[s - hub_start_] = ReachInside(s, hub_start_);
      reach_[s - hub_start_].Include(EntriesAfterExit(s));
    }
    hub_chain_.Clear(reach_);

    // The chance to leak before the hub is entered, from each outer state.
    for (Index s = 0; s < states_; ++s) work_[s] = s < hub_start_ ? LeakOf(s) : 0;
    SolveOuterParts(&work_[0]);
    for (Index s = hub_start_; s < states_; ++s) {
      const double own_leak = first_exit_[s] == first_exit_[s + 1] ? kLeak : LeakOf(s);
      hub_chain_.Leak(s - hub_start_) = own_leak + AfterExit(s, &work_[0]);
      for (Index k = first_inside_[s]; k < first_exit_[s + 1]; ++k) {
        hub_chain_.At(s - hub_start_, moves_[k].target - hub_start_) += moves_[k].chance;
      }
    }

    is_zero_.Fill(true);
    for (Index first = 0; hub_start_ > 0 && first < states_ - hub_start_;
         first += Columns::kCount) {
      AddReturns(first);
    }
    hub_chain_.Factorise();
  }

  // Finds a run of the hub's columns that holds all at which each state can next be in the hub.
  void FindEntries() {
    for (Index s = hub_start_; s < states_; ++s) entries_[s] = {s - hub_start_, s - hub_start_};
    for (Index number = outer_parts_ - 1; number >= 0; --number) {
      const Reach part = Part(number);
      Reach entries{states_, -1};
      for (Index s = part.first; s <= part.last; ++s) entries.Include(EntriesAfterExit(s));
      for (Index s = part.first; s <= part.last; ++s) entries_[s] = entries;
    }
  }

  Reach EntriesAfterExit(Index s) const {
    Reach entries{states_, -1};
    for (Index k = first_exit_[s]; k < first_inside_[s]; ++k) {
      entries.Include(entries_[moves_[k].target]);
    }
    return entries;
  }

  // Adds to the hub's chain the paths that leave it and come back, in the columns from `first` on.
  void AddReturns(Index first) {
    const Index last = Min(first + Columns::kCount, states_ - hub_start_) - 1;
    for (Index column = first; column <= last; ++column) {
      columns_[hub_start_ + column] = {};
      columns_[hub_start_ + column].Set(column - first, 1);
      is_zero_[hub_start_ + column] = false;
    }

    for (Index number = outer_parts_ - 1; number >= 0; --number) {
      const Reach part = Part(number);
      const Reach entries = entries_[part.first];
      bool is_zero = true;
      if (entries.first <= last && entries.last >= first) {
        for (Index s = part.first; is_zero && s <= part.last; ++s) is_zero = LeadsToZeros(s);
      }
      for (Index s = part.first; s <= part.last; ++s) is_zero_[s] = is_zero;
      if (is_zero) continue;
      for (Index s = part.first; s <= part.last; ++s) columns_[s] = ColumnsAfterExit(s);
      outer_chains_.Solve(part, &columns_[0]);
    }

    for (Index row = 0; row < states_ - hub_start_; ++row) {
      if (LeadsToZeros(hub_start_ + row)) continue;
      const Columns returns = ColumnsAfterExit(hub_start_ + row);
      const Reach reach = hub_chain_.ReachOf(row);
      const Index begin = reach.first > first ? reach.first : first;
      const Index count = Min(last, reach.last) + 1 - begin;
      double values[Columns::kCount];
      std::memcpy(values, &returns, sizeof values);
      for (Index k = 0; k < count; ++k) hub_chain_.At(row, begin + k) += values[begin - first + k];
    }
    for (Index column = first; column <= last; ++column) is_zero_[hub_start_ + column] = true;
  }

  CCRN_INLINE bool LeadsToZeros(Index s) const {
    for (Index k = first_exit_[s]; k < first_inside_[s]; ++k) {
      if (!is_zero_[moves_[k].target]) return false;
    }
    return true;
  }

  // `AfterExit` for the columns in hand.
  CCRN_INLINE Columns ColumnsAfterExit(Index s) const {
    Columns sum{};
    for (Index k = first_exit_[s]; k < first_inside_[s]; ++k) {
      if (!is_zero_[moves_[k].target]) sum += moves_[k].chance * columns_[moves_[k].target];
    }
    return sum;
  }

  // Returns the sum, over the exits of s, of their chance times the value where they lead.
  CCRN_INLINE double AfterExit(Index s, const double* values) const {
    double sum = 0;
    for (Index k = first_exit_[s]; k < first_inside_[s]; ++k) {
      sum += moves_[k].chance * values[moves_[k].target];
    }
    return sum;
  }

  // Replaces b with the solution on the outer states, given the solution on the hub.
  void SolveOuterParts(double* x) const {
    for (Index number = outer_parts_ - 1; number >= 0; --number) {
      const Reach part = Part(number);
      for (Index s = part.first; s <= part.last; ++s) x[s] += AfterExit(s, x);
      outer_chains_.Solve(part, x);
    }
  }

  // Adds the flows that so many visits to s send through its exits.
  void PassOn(Index s, double visits, double* flows) const {
    for (Index k = first_exit_[s]; k < first_inside_[s]; ++k) {
      flows[moves_[k].target] += visits * moves_[k].chance;
    }
  }

  // Replaces the flows into the outer states with their visits, and adds what enters the hub.
  void SpreadOverOuterParts(double* x) const {
    for (Index number = 0; number < outer_parts_; ++number) {
      const Reach part = Part(number);
      outer_chains_.SolveTransposed(part, x);
      for (Index s = part.first; s <= part.last; ++s) PassOn(s, x[s], x);
    }
  }

  const DecisionTask& task_;
  const Index states_;
  const Index hub_start_;
  const Index outer_parts_;
  Envelope outer_chains_;  // the moves within each outer part
  Envelope hub_chain_;

  Array<Move> moves_;
  Array<Index> first_exit_;    // [states + 1] where the exits of each begin among the moves
  Array<Index> first_inside_;  // [states] and its other moves, which follow them

  Array<Reach> reach_;    // of the rows of the envelope that is being laid out
  Array<Reach> entries_;  // [states] see `FindEntries`
  Array<double> work_;
  Array<Columns> columns_;  // [states] the chance to enter the hub next at each of some columns
  Array<bool> is_zero_;     // [states] whether those are all 0, and then they are not stored
};

}  // namespace
}  // namespace ccrn
