// A better order in which to eliminate the states of chains that share a table.
//
// A front that crosses a square lattice from corner to corner is on average narrower than a row,
// which halves the work. Reverse Cuthill-McKee finds such an order from the table's moves alone.
#pragma once

#include <algorithm>
#include <vector>

#include "kernel.h"

namespace ccrn {

class CuthillMcKee {
 public:
  // Null unless it saves work and fits the band's storage. It lasts until the next call.
  const Order* Find(const Problem& problem) {
    const Band& band = problem.band;
    Link(problem);
    states_.clear(), positions_.assign(band.states, -1);
    Index corner = 0;
    for (Index s = 0; s < band.states; ++s) corner = Degree(s) < Degree(corner) ? s : corner;
    Explore(corner);
    for (Index s = 0; s < band.states; ++s) Explore(s);
    std::reverse(states_.begin(), states_.end());
    for (Index p = 0; p < band.states; ++p) positions_[states_[p]] = p;

    ends_.clear(), steps_.clear();
    double work = 0;
    for (Index p = 0, end = 0; p < band.states; ++p) {
      const Index s = states_[p];
      end = std::max(end, p + 1);
      for (Index i = first_[s]; i < first_[s + 1]; ++i)
        end = std::max(end, positions_[links_[i]] + 1);
      if (end - p - 1 > band.width) return nullptr;
      ends_.push_back(end);
      work += double(end - p) * (end - p);
      for (Index k = 0; k < band.count; ++k) {
        steps_.push_back(Has(problem, s, k) ? positions_[s + band.offsets[k]] - p : 0);
      }
    }
    order_ = {states_.data(), positions_.data(), ends_.data(), steps_.data()};
    return work < 0.9 * band.states * (band.width + 1) * (band.width + 1) ? &order_ : nullptr;
  }

 private:
  static bool Has(const Problem& problem, Index state, Index k) {
    const double* move = problem.table + 2 * (state * (problem.band.count + 2) + k);
    return move[0] != 0 || move[1] != 0;
  }

  // Lists each state's neighbours, whichever way the move goes.
  void Link(const Problem& problem) {
    const Band& band = problem.band;
    first_.assign(1, 0), links_.clear();
    for (Index s = 0; s < band.states; ++s) {
      for (Index k = 0; k < band.count; ++k) {
        const Index from = s - band.offsets[k];
        if (Has(problem, s, k)) links_.push_back(s + band.offsets[k]);
        if (from >= 0 && from < band.states && Has(problem, from, k)) links_.push_back(from);
      }
      first_.push_back(links_.size());
    }
  }

  Index Degree(Index s) const { return first_[s + 1] - first_[s]; }

  // Breadth first, with the less connected of a state's neighbours first.
  void Explore(Index start) {
    const auto visit = [&](Index s) {
      if (positions_[s] < 0) positions_[s] = 0, states_.push_back(s);
    };
    size_t next = states_.size();
    for (visit(start); next < states_.size(); ++next) {
      const Index s = states_[next], known = states_.size();
      for (Index i = first_[s]; i < first_[s + 1]; ++i) visit(links_[i]);
      std::sort(states_.begin() + known, states_.end(), [&](Index a, Index b) {
        return std::pair(Degree(a), a) < std::pair(Degree(b), b);
      });
    }
  }

  std::vector<Index> first_, links_, states_, positions_, ends_, steps_;
  Order order_;
};

}  // namespace ccrn
