// GTH elimination of chains that walk on a grid, along its rows, its columns and one diagonal.
//
// A row of the grid is called a level here, to tell it from a row of the matrix. With levels of L
// states the moves are 1, L and L + 1, up in the first mode and down in the second. Mirroring every
// level turns them into -1, L and L - 1, so the band gets narrower by one. Knowing the moves when
// compiling also saves building and copying the rest of the band.
#pragma once

#include "narrow.h"
#include "table.h"

namespace ccrn {
namespace {

constexpr Index kLatticeMoves = 6;
constexpr Index kLatticeSplit = 3;   // the moves of each mode
constexpr Index kShortestLevel = 3;  // with fewer states, two mirrored moves would coincide

// The offset of move k, where a step along a level has the offset `along`: 1, or -1 if mirrored.
constexpr Index LatticeOffset(Index L, Index k, Index along) {
  const Index up[kLatticeSplit] = {along, L, L + along};
  return k < kLatticeSplit ? up[k] : -up[k - kLatticeSplit];
}

// Whether the chains of a table are such a walk, with L = the half-width - 1.
inline bool WalksOnLattice(const Problem& problem) {
  const Band& band = problem.band;
  const Index L = band.width - 1;
  if (band.count != kLatticeMoves || problem.split != kLatticeSplit) return false;
  if (L < kShortestLevel || band.states % L != 0) return false;
  for (Index k = 0; k < kLatticeMoves; ++k) {
    if (band.offsets[k] != LatticeOffset(L, k, /*along=*/1)) return false;
    const bool keeps_its_column = k % kLatticeSplit == 1;
    if (keeps_its_column) continue;
    // From the end of a level, this move would wrap round to another.
    const Index edge = k < kLatticeSplit ? L - 1 : 0;
    for (Index state = edge; state < band.states; state += L) {
      if (TableRow(problem, state).Move(k).IsPresent()) return false;
    }
  }
  return true;
}

// The same as EliminateNarrow of narrow.h, a level of L states at a time from the top.
//
// Each level goes from its lowest state up, which is the mirroring. In the bottom level that would
// take state 0 first, so that level is gathered as a dense block and goes from its highest down.
template <Index L, class Source>
class LatticeElimination {
 public:
  CCRN_INLINE LatticeElimination(Source& source, Index states, double restart, Tally<Pack>& tally)
      : source_(source), states_(states), restart_(restart), tally_(tally) {}

  // Eliminates every state but state 0, and writes what that then carries to `last_carried`.
  CCRN_INLINE void Run(Pack* last_carried) {
    assert(states_ % L == 0 && states_ >= 2 * L);
    TakeLevel<kTop>(states_ - L);
    for (Index lowest = states_ - 2 * L; lowest > 0; lowest -= L) TakeLevel<kMiddle>(lowest);
    TakeLevel<kBottom>(0);
    EliminateBottom<L - 1>();
    CCRN_UNROLL for (Index i = 0; i < kCarried; ++i) last_carried[i] = bottom_[0][L + i];
  }

 private:
  enum Height { kTop, kMiddle, kBottom };

  // Builds the row of each state from `lowest` to lowest + L - 1, and reroutes its moves into
  // finished rows. Then it finishes the row, or at the bottom puts it in the block.
  template <Height Level>
  CCRN_INLINE void TakeLevel(Index lowest) {
    const auto step = [](Index k) { return -LatticeOffset(L, k, /*along=*/-1); };
    const Pack* from_highest = source_.choices().From(states_ - lowest - L, L);
    CCRN_UNROLL for (Index column = 0; column < L; ++column) {
      Pack moves[2 * L + 1];  // to the positions from L before its own to L after
      Pack carried[kCarried] = {Filled<Pack>(restart_)};
      // Unlike x + 0, x + -0 is always x, so the compiler drops the moves that stay absent.
      CCRN_UNROLL for (Pack& move : moves) move = -Pack{};
      const Pack* choices = from_highest + (L - 1 - column) * kModes;
      source_.BuildRow(lowest + column, choices, moves + L, carried + carry::kFirstSide, step);
      CCRN_UNROLL for (Index i = 0; i < L; ++i) {
        const bool in_level_above = column + i < L;
        const bool is_finished = in_level_above ? Level != kTop : Level != kBottom;
        if (!is_finished) continue;
        Reroute<L, kCarried>(moves + i, carried, finished_[(column + i) % L]);
      }
      if constexpr (Level != kBottom) {
        FinishRow<L, kCarried>(moves + L, carried, finished_[column], &tally_);
      } else {
        CCRN_UNROLL for (Index to = 0; to < L; ++to) bottom_[column][to] = moves[L + to - column];
        CCRN_UNROLL for (Index i = 0; i < kCarried; ++i) bottom_[column][L + i] = carried[i];
      }
    }
  }

  // Eliminates the states of the bottom level from `State` down to 1.
  template <Index State>
  CCRN_INLINE void EliminateBottom() {
    const Pack* row = bottom_[State];
    Pack pivot = row[L + carry::kLeak];
    CCRN_UNROLL for (Index to = 0; to < State; ++to) pivot += row[to];
    const Pack inverse = 1.0 / pivot;
    tally_.Note(pivot, row[L + carry::kLeak] * inverse);
    CCRN_UNROLL for (Index from = 0; from < State; ++from) {
      const Pack multiplier = bottom_[from][State] * inverse;
      CCRN_UNROLL for (Index i = 0; i < L + kCarried; ++i) {
        const bool still_needed = i < State || i >= L;  // a lower state, or a carried value
        if (still_needed) bottom_[from][i] += multiplier * row[i];
      }
    }
    if constexpr (State > 1) EliminateBottom<State - 1>();
  }

  Source& source_;
  const Index states_;
  const double restart_;
  Tally<Pack>& tally_;
  Pack finished_[L][kFinishedLength<L>];  // the latest finished row in each column of the grid
  Pack bottom_[L][L + kCarried];          // [state][its moves to the L states, what it carries]
};

}  // namespace
}  // namespace ccrn
