// A better order in which to eliminate the states of chains that share a table.
//
// The front of an elimination is the positions from the pivot to the last neighbour of any pivot so
// far, and a pivot costs the square of its length. A front that crosses a square lattice from
// corner to corner is on average narrower than a row, which halves the work. Reverse Cuthill-McKee
// finds such an order from the table's moves alone: it is a breadth-first search, taken backwards.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "kernel.h"
#include "table.h"

namespace ccrn {
namespace {

// Finds orders, and owns the arrays of the latest.
class CuthillMcKee {
 public:
  // The order for the problem's table, or null unless it fits the band's storage and saves a tenth
  // of the work. It lasts until the next call.
  const Order* Find(const Problem& problem) {
    ListNeighbours(problem);
    OrderStates(problem.band.states);
    FindEnds(problem.band.states);
    if (!FitsAndSavesWork(problem.band)) return nullptr;
    FindSteps(problem);
    order_ = {states_.data(), positions_.data(), ends_.data(), steps_.data()};
    return &order_;
  }

 private:
  static bool HasMove(const Problem& problem, Index state, Index k) {
    return TableRow(problem, state).Move(k).IsPresent();
  }

  // Lists each state's neighbours, whichever way the move goes.
  void ListNeighbours(const Problem& problem) {
    const Band& band = problem.band;
    first_neighbour_.assign(1, 0);
    neighbours_.clear();
    for (Index state = 0; state < band.states; ++state) {
      for (Index k = 0; k < band.count; ++k) {
        const Index to = state + band.offsets[k];
        const Index from = state - band.offsets[k];
        if (HasMove(problem, state, k)) {
          assert(0 <= to && to < band.states);  // checks.h has refused any other table
          neighbours_.push_back(to);
        }
        if (0 <= from && from < band.states && HasMove(problem, from, k)) {
          neighbours_.push_back(from);
        }
      }
      first_neighbour_.push_back(neighbours_.size());
    }
  }

  // The number of moves to and from a state.
  Index Degree(Index state) const { return first_neighbour_[state + 1] - first_neighbour_[state]; }

  // Sets `states_` and `positions_`. The search begins at a state of least degree, such as a
  // corner.
  void OrderStates(Index count) {
    Index corner = 0;
    for (Index state = 0; state < count; ++state) {
      if (Degree(state) < Degree(corner)) corner = state;
    }
    states_.clear();
    visited_.assign(count, false);
    Search(corner);
    for (Index state = 0; state < count; ++state) Search(state);  // any that it did not reach
    assert(static_cast<Index>(states_.size()) == count);

    std::reverse(states_.begin(), states_.end());
    positions_.resize(count);
    for (Index p = 0; p < count; ++p) positions_[states_[p]] = p;
  }

  // Appends to `states_` those that are connected to `start` and not yet there. It goes breadth
  // first, with the less connected of a state's neighbours first.
  void Search(Index start) {
    const auto less_connected = [&](Index a, Index b) {
      return std::pair(Degree(a), a) < std::pair(Degree(b), b);
    };
    size_t next = states_.size();
    Visit(start);
    for (; next < states_.size(); ++next) {
      const Index state = states_[next];
      const Index already_listed = states_.size();
      for (Index i = first_neighbour_[state]; i < first_neighbour_[state + 1]; ++i) {
        Visit(neighbours_[i]);
      }
      std::sort(states_.begin() + already_listed, states_.end(), less_connected);
    }
  }

  void Visit(Index state) {
    if (visited_[state]) return;
    visited_[state] = true;
    states_.push_back(state);
  }

  // Sets `ends_`, where the front ends at each position.
  void FindEnds(Index count) {
    ends_.clear();
    Index end = 0;
    for (Index p = 0; p < count; ++p) {
      const Index state = states_[p];
      end = std::max(end, p + 1);
      for (Index i = first_neighbour_[state]; i < first_neighbour_[state + 1]; ++i) {
        end = std::max(end, positions_[neighbours_[i]] + 1);
      }
      ends_.push_back(end);
    }
  }

  // Whether no front is longer than the band's own, and they cost under nine tenths as much.
  bool FitsAndSavesWork(const Band& band) const {
    const Index band_front = band.width + 1;
    double work = 0;
    for (Index p = 0; p < band.states; ++p) {
      const Index front = ends_[p] - p;
      if (front > band_front) return false;
      work += double(front) * front;
    }
    return work < 0.9 * band.states * band_front * band_front;
  }

  // Sets `steps_`, how many positions each move goes on.
  void FindSteps(const Problem& problem) {
    const Band& band = problem.band;
    steps_.clear();
    for (Index p = 0; p < band.states; ++p) {
      const Index state = states_[p];
      for (Index k = 0; k < band.count; ++k) {
        steps_.push_back(HasMove(problem, state, k) ? positions_[state + band.offsets[k]] - p : 0);
      }
    }
  }

  // The neighbours of state s are from first_neighbour_[s] up to first_neighbour_[s + 1].
  std::vector<Index> neighbours_;
  std::vector<Index> first_neighbour_;
  std::vector<char> visited_;

  // The arrays of `order_`, as kernel.h describes them.
  std::vector<Index> states_;
  std::vector<Index> positions_;
  std::vector<Index> ends_;
  std::vector<Index> steps_;
  Order order_;
};

}  // namespace
}  // namespace ccrn
