// Chains that walk on a grid, along its rows, its columns and one diagonal.
//
// With rows of L states the moves are 1, L and L + 1, up in the first mode and down in the second.
// Mirroring every row turns them into -1, L and L - 1, so the band gets narrower by one. Knowing
// the moves when compiling also saves building and copying the rest of the band.
#pragma once

#include "lanes.h"

namespace ccrn {
namespace {

constexpr Index kLatticeMoves = 6;

constexpr Index LatticeOffset(Index L, Index k, bool mirrored) {
  const Index along = mirrored ? -1 : 1, steps[] = {along, L, L + along};
  return k < 3 ? steps[k] : -steps[k - 3];
}

// Whether the mirrored band has any move of this length.
constexpr bool LatticeHas(Index L, Index length) { return length == 1 || length >= L - 1; }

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

}  // namespace
}  // namespace ccrn
