// Chains that walk on a grid, along its rows, its columns and one diagonal.
//
// With rows of L states the moves are 1, L and L + 1, up in the first mode and down in the second.
// Mirroring every row turns them into -1, L and L - 1, so the band gets narrower by one. Knowing
// the moves when compiling also saves building and copying the rest of the band.
#pragma once

#include "narrow.h"

namespace ccrn {
namespace {

constexpr Index kLatticeMoves = 6;

constexpr Index LatticeOffset(Index L, Index k, bool mirrored) {
  const Index along = mirrored ? -1 : 1, steps[] = {along, L, L + along};
  return k < 3 ? steps[k] : -steps[k - 3];
}

// L, or 0 if the chain is no such walk. With L < 3 two mirrored moves would coincide.
inline Index LatticeRow(const Problem& problem) {
  const Band& band = problem.band;
  const Index L = band.width - 1;
  if (band.count != kLatticeMoves || problem.split != 3 || L < 3 || band.states % L) return 0;
  for (Index k = 0; k < kLatticeMoves; ++k) {
    if (band.offsets[k] != LatticeOffset(L, k, false)) return 0;
    if (k % 3 == 1) continue;
    for (Index edge = k < 3 ? L - 1 : 0; edge < band.states; edge += L) {
      const double* move = problem.table + 2 * (edge * (kLatticeMoves + 2) + k);
      if (move[0] != 0 || move[1] != 0) return 0;  // it would wrap round to another row
    }
  }
  return L;
}

// The same as EliminateNarrow, a level of L states at a time. Each level goes from its lowest state
// up, which is the mirroring, except the last: there state 0 has to be left to the end.
template <Index L, class Source>
class LatticeElimination {
 public:
  CCRN_INLINE LatticeElimination(Source& source, double restart, Tally<Pack>& tally)
      : source_(source), restart_(restart), tally_(tally) {}

  CCRN_INLINE void Run(Index states, Pack* last) {
    Level<kTop>(states - L);
    for (Index lowest = states - 2 * L; lowest > 0; lowest -= L) Level<kMiddle>(lowest);
    Level<kBottom>(0);
    Close<L - 1>();
    CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) last[e] = bottom_[0][L + e];
  }

 private:
  enum Place { kTop, kMiddle, kBottom };

  template <Place Where>
  CCRN_INLINE void Level(Index lowest) {
    Pack choices[L][2];
    CCRN_UNROLL for (Index q = L - 1; q >= 0; --q) source_.Read(lowest + q, choices[q]);
    CCRN_UNROLL for (Index q = 0; q < L; ++q) {
      Pack moves[2 * L + 1], carried[kCarried] = {Filled<Pack>(restart_)};
      CCRN_UNROLL for (Pack& move : moves) move = -Pack{};  // unlike 0, -0 vanishes from a sum
      source_.Build(lowest + q, choices[q], moves + L, carried + 1,
                    [](Index k) { return -LatticeOffset(L, k, true); });
      CCRN_UNROLL for (Index i = 0; i < L; ++i) {
        const bool above = q + i < L;
        if (Where == (above ? kTop : kBottom)) continue;
        Reroute<L, kCarried>(moves + i, carried, rows_[(q + i) % L]);
      }
      if constexpr (Where != kBottom) {
        Finish<L, kCarried>(moves + L, carried, rows_[q], &tally_);
      } else {
        CCRN_UNROLL for (Index c = 0; c < L; ++c) bottom_[q][c] = moves[L + c - q];
        CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) bottom_[q][L + e] = carried[e];
      }
    }
  }

  // Removes the states of the bottom level from K down to 1.
  template <Index K>
  CCRN_INLINE void Close() {
    const Pack* row = bottom_[K];
    Pack pivot = row[L];
    CCRN_UNROLL for (Index c = 0; c < K; ++c) pivot += row[c];
    const Pack inverse = 1.0 / pivot;
    tally_.Note(pivot, row[L] * inverse);
    CCRN_UNROLL for (Index r = 0; r < K; ++r) {
      const Pack share = bottom_[r][K] * inverse;
      CCRN_UNROLL for (Index c = 0; c < L + kCarried; ++c) {
        if (c < K || c >= L) bottom_[r][c] += share * row[c];
      }
    }
    if constexpr (K > 1) Close<K - 1>();
  }

  Source& source_;
  const double restart_;
  Tally<Pack>& tally_;
  Pack rows_[L][kFinishedLength<L>];  // the last finished in each column
  Pack bottom_[L][L + kCarried];
};

}  // namespace
}  // namespace ccrn
