// The best choices for a queue if they may depend on its level. chains/informed.py says what
// the operands and results are, and why the bound is one.
//
// Given the values at level 0, each phase from the top down is a small decision process over the
// levels. A round solves those exactly, and then takes a Newton step on the values at level 0.
#pragma once

#include "hessenberg.h"

namespace ccrn {
namespace {

class Informed {
 public:
  enum { kBound, kChosen, kLosses, kOwed };

  Informed(const Problem& problem, Arena arena)
      : problem_(problem),
        band_(problem.band),
        phases_(band_.states),
        top_(problem.operands[kChosenFirst].length / phases_ - 2),
        kept_(FirstKept(band_)),
        idle_(problem.split),
        stride_(RoundUp(phases_, kLanes)),
        system_(phases_, band_.width + 1, arena),
        ends_(arena.Take<End>(2 * phases_)),
        moves_(arena.Take<double>(2 * phases_ * band_.count)),
        levels_(arena.Take<Level>(phases_ * (top_ + 2))),
        spread_(arena.Take<double>((band_.width + 1) * (top_ + 1) * stride_)),
        vector_(arena.Take<double>(phases_)),
        live_(arena.Take<bool>(phases_)),
        pending_(arena.Take<Index>(phases_)) {}

  void Solve(Index chain) {
    const double* numbers = Operand(kNumbers, chain);
    load_ = numbers[0], drift_ = numbers[1], chosen_ = Result(kChosen, chain);
    std::memcpy(chosen_, Operand(kChosenFirst, chain), sizeof(double) * (top_ + 2) * phases_);
    LoadEnds(Operand(kBox, chain), Operand(kPotential, chain));
    FindLive();
    ForEachLive([&](Index s) { Factorise(s); });

    double bound = kInfinity, *losses = Result(kLosses, chain);
    for (Index round = 0; round < kMostRounds; ++round) {
      const double price = SolveIdle();
      double excess = 0;
      ForEachLive([&](Index s) { excess = Worse(excess, ImproveBusy(s)); });
      ForEachLive([&](Index s) { excess = Worse(excess, ImproveIdle(s, price)); });
      bound = Lesser(price * (drift_ - load_) + excess + rounding_, bound);
      if (bound <= numbers[2] || excess <= Greater(kSettled, 4 * rounding_)) break;
    }
    *Result(kBound, chain) = bound;
    *Result(kOwed, chain) = Losses(losses);
  }

 private:
  static constexpr Index kMostRounds = 40;
  static constexpr double kSettled = 1e-11, kDiscount = 1e-13;

  // A phase's slots at the low or the high end of its box.
  struct End {
    double falls, climbs, leaves;  // a busy slot changes only the level, or changes the phase
    double reward, shed;           // of an idle slot, and the potential that it loses
    double above;                  // the gain of a slot above the top level
  };

  struct Level {
    double falls, climbs, per_pivot;  // as chosen
    double value, after;              // before a slot, and before its arrival is known
    double known[2], gains[2];        // at each end: what other phases add, and the whole gain
    double visits;
  };

  const double* Operand(Index k, Index chain) const { return Row(problem_.operands[k], chain); }
  double* Result(Index k, Index chain) const {
    return problem_.results[k].data + chain * problem_.results[k].length;
  }

  // Unlike `Greater`, it keeps a NaN.
  static double Worse(double a, double b) { return a != a || a > b ? a : b; }

  double& Own(Index s) const { return chosen_[s]; }
  double& Admit(Index s, Index level) const { return chosen_[level * phases_ + s]; }
  double& Linger(Index s) const { return chosen_[(top_ + 1) * phases_ + s]; }
  End& EndOf(Index s, double end) const { return ends_[2 * s + Index(end)]; }
  Level* Levels(Index s) const { return levels_ + s * (top_ + 2); }
  double* Spread(Index s, Index level) const {
    return spread_ + (s % (band_.width + 1) * (top_ + 1) + level) * stride_;
  }

  template <class Visit>
  void ForEachLive(Visit visit) const {
    for (Index s = phases_ - 1; s >= 0; --s) {
      if (live_[s]) visit(s);
    }
  }

  // Calls visit(its end, its chance) for each move from `first` to `last` that can happen.
  template <class Visit>
  CCRN_INLINE void ForEachMove(Index s, double end, Index first, Index last, Visit visit) const {
    const double* moves = moves_ + (2 * s + Index(end)) * band_.count;
    for (Index k = first; k < last; ++k) {
      if (moves[k] > 0) visit(s + band_.offsets[k], moves[k]);
    }
  }

  // Calls visit(its end, its chance, the level before any arrival) for those that leave the phase.
  template <class Visit>
  CCRN_INLINE void ForEachExit(Index s, Index level, Visit visit) const {
    const Index down = level == top_ && Linger(s) ? level : level - 1;
    ForEachMove(s, Admit(s, level), 1, kept_, [&](Index t, double p) { visit(t, p, down); });
    ForEachMove(s, Admit(s, level), kept_ + 1, idle_,
                [&](Index t, double p) { visit(t, p, level); });
  }

  void LoadEnds(const double* box, const double* potential) {
    const Index count = band_.count;
    for (Index s = 0; s < phases_; ++s) {
      const double* table = problem_.table + 2 * s * (count + 2);
      for (Index end = 0; end < 2; ++end) {
        const auto expected = [&](Index k) {
          const double yes = box[(2 * end + (k >= idle_)) * phases_ + s];
          return yes * table[2 * k] + (1 - yes) * table[2 * k + 1];
        };
        double *moves = moves_ + (2 * s + end) * count, leaves = 0, shed = 0;
        for (Index k = 0; k < count; ++k) moves[k] = expected(k);
        ForEachMove(s, end, 1, idle_, [&](Index t, double p) { leaves += t == s ? 0 : p; });
        ForEachMove(s, end, idle_, count,
                    [&](Index t, double p) { shed += p * (potential[s] - potential[t]); });
        EndOf(s, end) = {
            (1 - load_) * moves[0], load_ * moves[kept_], leaves, expected(count + 1), shed, 0};
      }
    }
  }

  void FindLive() {
    std::memset(live_, 0, phases_);
    live_[0] = true, pending_[0] = 0;
    for (Index waiting = 1; waiting > 0;) {
      const Index s = pending_[--waiting];
      for (Index end = 0; end < 2; ++end) {
        ForEachMove(s, end, 0, band_.count, [&](Index t, double) {
          if (!live_[t]) live_[pending_[waiting++] = t] = true;
        });
      }
    }
  }

  // Eliminates the levels of one phase from the top down, with no subtraction.
  void Factorise(Index s) {
    if (EndOf(s, Admit(s, top_)).leaves < kDiscount) Linger(s) = 0;
    double moves_on = 0;
    for (Index level = top_; level > 0; --level) {
      const End& end = EndOf(s, Admit(s, level));
      Level& own = Levels(s)[level];
      own.falls = level == top_ && Linger(s) ? 0 : end.falls;
      own.climbs = level == top_ ? 0 : end.climbs;
      const double lost = end.leaves + own.climbs * moves_on;
      own.per_pivot = 1 / (own.falls + lost), moves_on = lost * own.per_pivot;
    }
  }

  // Leaves in Spread(s, level) where the queue next empties from there, before the slot's arrival.
  void SolveEnds(Index s) {
    const Level* levels = Levels(s);
    const Index first = s / kLanes, end = stride_ / kLanes;
    const auto row = [&](Index level) { return reinterpret_cast<Pack*>(Spread(s, level)); };
    for (Index level = top_; level > 0; --level) {
      const double scale = levels[level].per_pivot, up = levels[level].climbs * scale;
      Pack *own = row(level), *higher = row(Min(level + 1, top_));
      for (Index i = first; i < end; ++i) own[i] = level == top_ ? Pack{} : up * higher[i];
      ForEachExit(s, level, [&](Index t, double p, Index at) {
        AddScaled(p * scale, Spread(t, at), t, stride_, Spread(s, level));
      });
    }
    for (Index i = first; i < end; ++i) row(0)[i] = Pack{};
    Spread(s, 0)[s] = 1;
    for (Index level = 1; level <= top_; ++level) {
      const double down = levels[level].falls * levels[level].per_pivot, load = load_;
      Pack *own = row(level), *lower = row(level - 1);
      for (Index i = first; i < end; ++i) {
        own[i] += down * lower[i], lower[i] += load * (own[i] - lower[i]);
      }
    }
  }

  // The values at level 0 under the present choices. That of phase 0 is 0, and its column of the
  // system goes to the price, which is returned.
  double SolveIdle() {
    system_.Clear();
    ForEachLive([&](Index t) {
      SolveEnds(t);
      for (Index k = idle_; k < band_.count; ++k) {
        const Index s = t - band_.offsets[k];
        if (s < 0 || s >= phases_ || !live_[s]) continue;
        ForEachMove(s, Own(s), k, k + 1,
                    [&](Index, double p) { AddScaled(-p, Spread(t, 0), t, stride_, system_[s]); });
      }
    });
    for (Index s = 0; s < phases_; ++s) {
      const End& end = EndOf(s, Own(s));
      system_[s][s] += 1 + kDiscount;
      std::memmove(system_[s], system_[s] + 1, sizeof(double) * (phases_ - 1));
      system_[s][phases_ - 1] = live_[s] ? drift_ - end.shed : 0;
      vector_[s] = live_[s] ? end.reward : 0;
    }
    system_.Factorise();
    system_.Right(vector_);
    const double price = vector_[phases_ - 1];
    double largest = 0;
    for (Index s = 0; s < phases_; ++s) {
      Levels(s)[0].value = s ? vector_[s - 1] : 0, largest = Greater(Abs(vector_[s]), largest);
    }
    rounding_ = 4e-15 * (1 + 2 * largest);
    return price;
  }

  // Moves a choice to the other end if that gains more.
  bool Switch(double& choice, double low, double high) const {
    const double before = choice;
    choice = Abs(high - low) > rounding_ ? high > low : choice;
    return choice != before;
  }

  // The best choices in one phase, given the values of those above it. Returns the most gain left.
  double ImproveBusy(Index s) {
    Level* levels = Levels(s);
    double beyond[2] = {}, excess = 0;
    for (Index end = 0; end < 2; ++end) {
      for (Index level = 1; level <= top_; ++level) levels[level].known[end] = 0;
      const auto add = [&](Index t, double p, Index down) {
        const Level* others = Levels(t);
        for (Index level = 1; level <= top_; ++level)
          levels[level].known[end] += p * others[level - down].after;
        beyond[end] += p * others[top_].value;
      };
      ForEachMove(s, end, 1, kept_, [&](Index t, double p) { add(t, p, 1); });
      ForEachMove(s, end, kept_ + 1, idle_, [&](Index t, double p) { add(t, p, 0); });
    }
    for (Index round = 0; round < kMostRounds; ++round) {
      SolveValues(s, beyond);
      excess = Gains(s, beyond);
      if (!Rechoose(s)) break;
      Factorise(s);
    }
    for (Index level = 0; level <= top_; ++level) {
      levels[level].after = (1 - load_) * levels[level].value + load_ * levels[level + 1].value;
    }
    return excess;
  }

  void SolveValues(Index s, const double* beyond) {
    Level* levels = Levels(s);
    double value = 0;
    for (Index level = top_; level > 0; --level) {
      const Index end = Admit(s, level);
      Level& own = levels[level];
      const double known = level == top_ && Linger(s) ? beyond[end] : own.known[end];
      own.value = value = (known + own.climbs * value) * own.per_pivot;
    }
    for (Index level = 1; level <= top_; ++level) {
      levels[level].value +=
          levels[level].falls * levels[level].per_pivot * levels[level - 1].value;
    }
    levels[top_ + 1].value = levels[top_].value;
  }

  double Gains(Index s, const double* beyond) {
    Level* levels = Levels(s);
    double most = 0;
    for (Index k = 0; k < 2; ++k) {
      End& end = EndOf(s, k);
      for (Index level = 1; level <= top_; ++level) {
        Level& own = levels[level];
        own.gains[k] = own.known[k] + end.falls * (levels[level - 1].value - own.value) +
                       end.climbs * (levels[level + 1].value - own.value) - end.leaves * own.value;
        most = Greater(own.gains[k], most);
      }
      end.above = beyond[k] - end.leaves * levels[top_].value;
      most = Worse(most, end.above);
    }
    return most;
  }

  bool Rechoose(Index s) {
    const Level* levels = Levels(s);
    const double *real = levels[top_].gains, above[2] = {EndOf(s, 0).above, EndOf(s, 1).above};
    bool changed = Switch(Linger(s), Greater(real[0], real[1]), Greater(above[0], above[1]));
    for (Index level = 1; level <= top_; ++level) {
      const double* gains = level == top_ && Linger(s) ? above : levels[level].gains;
      changed |= Switch(Admit(s, level), gains[0], gains[1]);
    }
    return changed;
  }

  double ImproveIdle(Index s, double price) {
    double gains[2];
    for (Index k = 0; k < 2; ++k) {
      gains[k] = EndOf(s, k).reward + price * (EndOf(s, k).shed - drift_) - Levels(s)[0].value;
      ForEachMove(s, k, idle_, band_.count,
                  [&](Index t, double p) { gains[k] += p * Levels(t)[0].after; });
    }
    Switch(Own(s), gains[0], gains[1]);
    return Worse(gains[0], gains[1]);
  }

  // Weighs the gains by the share of slots at each level and phase. Returns what the top is owed.
  double Losses(double* losses) {
    system_.LastRow(vector_);
    for (Index s = 0; s < phases_; ++s) {
      losses[s] = losses[phases_ + s] = live_[s] ? 0 : -1;
      for (Index level = 0; level <= top_; ++level) Levels(s)[level].visits = 0;
    }
    const auto enter = [&](Index t, double flow, Index level) {
      Levels(t)[level].visits += (1 - load_) * flow;
      Levels(t)[Min(level + 1, top_)].visits += load_ * flow;
    };
    ForEachLive([&](Index s) {
      const double idle = Abs(vector_[s]) * (drift_ - load_);
      ForEachMove(s, Own(s), idle_, band_.count, [&](Index t, double p) { enter(t, idle * p, 0); });
    });
    double owed = 0;
    for (Index s = 0; s < phases_; ++s) {
      if (!live_[s]) continue;
      Level* levels = Levels(s);
      for (Index level = top_; level > 1; --level) {
        levels[level - 1].visits +=
            levels[level].visits * levels[level].falls * levels[level].per_pivot;
      }
      for (Index level = 1; level <= top_; ++level) {
        Level& own = levels[level];
        if (level > 1) own.visits += levels[level - 1].visits * levels[level - 1].climbs;
        own.visits *= own.per_pivot;
        ForEachExit(s, level, [&](Index t, double p, Index at) { enter(t, own.visits * p, at); });
        const double advantage = own.visits * (own.gains[1] - own.gains[0]);
        losses[(advantage < 0) * phases_ + s] += Abs(advantage);
      }
      const double* real = levels[top_].gains;
      const double above = Greater(EndOf(s, 0).above, EndOf(s, 1).above);
      owed += levels[top_].visits * Abs(above - Greater(real[0], real[1]));
    }
    return owed;
  }

  const Problem& problem_;
  const Band band_;
  const Index phases_, top_, kept_, idle_, stride_;
  Hessenberg system_;
  End* const ends_;
  double* const moves_;
  Level* const levels_;
  double *const spread_, *const vector_;
  bool* const live_;
  Index* const pending_;
  double *chosen_ = nullptr, load_ = 0, drift_ = 0, rounding_ = 0;
};

inline void SolveInformed(const Problem& problem, const Share& share) {
  Informed informed(problem, Arena(share.scratch));
  for (Index k = 0; k < share.count; ++k) informed.Solve(share.chains[k]);
}

}  // namespace
}  // namespace ccrn
