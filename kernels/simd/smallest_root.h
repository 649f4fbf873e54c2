// The walk to the smallest root of x·(base + reward(x)) = target, which steps over none.
//
// A two-mode chain adds up two sets of moves, its modes, with weights x and w = min(cap, 1 - x).
// reward(x) is the first mode's mean reward, and roots are sought from `start` to `end`. With
// σ = min(base, target), or 0 if cap < 1, the equation is
//   numerator = x·(reward + base - σ)   equals   denominator = target·(1 - x) + (target - σ)·x.
// Multiply both by Z / w^S, for S states and Z the product of the pivots, as in restart.h. Then the
// logarithm of each is convex in u = log(x / w), with slopes from 0 to S. The walk keeps
//   log_ratio        the difference of those logarithms, which is negative before the first root;
//   log_denominator  the second of them.
// Between two solved points, the first logarithm lies below its chord, and the second above the
// secants of the neighbouring intervals, and above a cubic through them. Each bounds log_ratio, and
// an interval is "clear" if either leaves no room for a root. The walk moves on only across
// intervals that are clear.
//
// docs/kernel.md has the proofs, and the xla back end has the same walk without the cubic. A point
// that is not there is all NaN, so each comparison with it is false, and `Lesser` and `Greater`
// ignore it as their first argument.
#pragma once

#include "averages.h"
#include "operands.h"

namespace ccrn {
namespace {

// The first mode's greatest reward in any state of a chain, which bounds its mean.
inline double GreatestReward(const Problem& problem, const Chains<double>& chain) {
  const LaneRows<double> choices(SmallestRootOperands(problem).choices[0], chain);
  double greatest = 0;
  for (Index state = 0; state < problem.band.states; ++state) {
    const Outcomes reward = TableRow(problem, state).Reward(/*mode=*/0);
    greatest = Greater(reward.Expected(choices[ColumnOf(problem, state)]), greatest);
  }
  return greatest;
}

// A walk on each lane. In a round, the caller solves the chains at the `TrialWeights`, and hands
// their averages to `Advance`. V has a double for each lane, or is a plain double for one chain.
template <class V>
class Walk {
 public:
  explicit Walk(const Band& band) : states_(band.states), roundings_(band.states * band.width) {}

  // Starts one lane on a chain, at an x with no root before it. The other lanes go on.
  void Begin(Index lane, const Problem& problem, const Chains<double>& chain) {
    const SmallestRootOperands operands(problem);
    const double base = Scalars(operands.base, chain);
    const double target = Scalars(operands.target, chain);
    const double start = Scalars(operands.start, chain);
    const double end = Scalars(operands.end, chain);
    SetLane(cap_, lane, Scalars(operands.cap, chain));
    SetLane(base_, lane, base);
    SetLane(target_, lane, target);
    SetLane(end_, lane, end);
    const double earliest_root = target / (base + GreatestReward(problem, chain));
    SetLane(trial_, lane, Lesser(Greater(earliest_root, start), end));
    SetLane(rounds_, lane, 0);
  }

  // Writes the weights of the modes, [2], at the x that is to be solved next.
  CCRN_INLINE void TrialWeights(V* weights) const {
    weights[0] = trial_;
    weights[1] = Lesser(cap_, 1.0 - trial_);
  }

  // Takes the solution at the trial, moves on across what is clear, and picks the next trial.
  CCRN_INLINE void Advance(const Averages<V>& averages) {
    const Mask<V> just_begun = rounds_ == 0.0;
    if (Any(just_begun)) Forget(just_begun);
    rounds_ += 1.0;
    const Point newest = Measure(averages);

    // Sort the new point in among the two that are not yet reached.
    const Mask<V> after_ahead = newest.x > ahead_.x;
    const Mask<V> after_beyond = newest.x > beyond_.x;
    Point furthest = Select(after_beyond, newest, beyond_);
    beyond_ = Select(after_ahead, Select(after_beyond, beyond_, newest), ahead_);
    ahead_ = Select(after_ahead, ahead_, newest);

    // A new point is an end or a neighbour of the intervals near it, so it can clear two.
    for (int interval = 0; interval < 2; ++interval) {
      const Mask<V> clear = IsClearAhead();
      if (!Any(clear)) break;
      before_ = Select(clear, reached_, before_);
      reached_ = Select(clear, ahead_, reached_);
      ahead_ = Select(clear, beyond_, ahead_);
      beyond_ = Select(clear, furthest, beyond_);
      furthest = Select(clear, Absent(), furthest);
    }

    NoteCurvature(newest);
    trial_ = NextTrial(newest);
    second_latest_ = latest_;
    latest_ = newest;
  }

  // The lanes that have reached a root or the end, have run out of rounds, or have met a NaN.
  CCRN_INLINE Mask<V> Done() const {
    const Mask<V> going =
        (reached_.residual < -1.0) & (reached_.x < end_) & (rounds_ < kMostRounds);
    return going == 0;
  }

  // Writes the results of the chain on a lane that is done. With no root, they are those at `end`,
  // and `found` is 0. A walk that failed or ran out of rounds gives NaN, and `found` is 1.
  void StoreResults(Index lane, const SmallestRootResults& results, Index chain) const {
    const double residual = Lane(reached_.residual, lane);
    const double x = Lane(reached_.x, lane);
    const bool has_no_root = residual < -1 && x >= Lane(end_, lane);
    const bool resolved = has_no_root || residual >= -1;
    results.root.data[chain] = resolved ? x : kNaN;
    results.rewards[0].data[chain] = resolved ? Lane(reached_.first_reward, lane) : kNaN;
    results.rewards[1].data[chain] = resolved ? Lane(reached_.second_reward, lane) : kNaN;
    results.found.data[chain] = has_no_root ? 0 : 1;
  }

 private:
  static constexpr double kTolerance = 2e-15;   // of the residual, relative to the target
  static constexpr double kResolution = 1e-14;  // of x, relative
  static constexpr double kLongestStep = 8;     // in u
  static constexpr double kMostRounds = 1e6;
  static constexpr double kLeastWeight = 1e-200;  // of the second mode, so that u is finite

  // An x at which the chain has been solved.
  struct Point {
    V x;
    V first_reward;
    V second_reward;
    V residual;  // x·(base + reward) - target, in tolerances: a root has it from -1 to 1
    V u;
    V log_ratio;
    V log_denominator;
  };

  static CCRN_INLINE Point Absent() {
    const V none = Filled<V>(kNaN);
    return {none, none, none, none, none, none, none};
  }

  // Point a on the lanes where the condition holds, and b on the others.
  static CCRN_INLINE Point Select(Mask<V> condition, const Point& a, const Point& b) {
    return {condition ? a.x : b.x,
            condition ? a.first_reward : b.first_reward,
            condition ? a.second_reward : b.second_reward,
            condition ? a.residual : b.residual,
            condition ? a.u : b.u,
            condition ? a.log_ratio : b.log_ratio,
            condition ? a.log_denominator : b.log_denominator};
  }

  // Drops what these lanes know of their previous chains.
  CCRN_INLINE void Forget(Mask<V> lanes) {
    for (Point* point : {&before_, &reached_, &ahead_, &beyond_, &latest_, &second_latest_}) {
      *point = Select(lanes, Absent(), *point);
    }
    curvature_ = lanes ? Filled<V>(states_ / 2) : curvature_;
    noise_ = lanes ? V{} : noise_;
  }

  // w, kept above 0.
  CCRN_INLINE V SecondWeight(V x) const {
    return Greater(Lesser(cap_, 1.0 - x), Filled<V>(kLeastWeight));
  }

  // The point at the trial, from its averages. It also raises `noise_` to that point's.
  CCRN_INLINE Point Measure(const Averages<V>& averages) {
    const V x = trial_;
    const V reward = averages.rewards[0];
    const V w = SecondWeight(x);
    const V sigma = cap_ < 1.0 ? V{} : Lesser(base_, target_);
    const V numerator = x * (reward + (base_ - sigma));
    const V denominator = target_ * (1.0 - x) + (target_ - sigma) * x;
    const V log_scale = states_ * Log(w);  // of w^S, so at most 0
    noise_ = Greater(0x1p-52 * (Abs(averages.log_z) - log_scale + roundings_), noise_);

    // The tiny terms keep a target or a numerator of 0 in range.
    Point point;
    point.x = x;
    point.first_reward = reward;
    point.second_reward = averages.rewards[1];
    point.residual = (x * (base_ + reward) - target_) / (kTolerance * target_ + 1e-307);
    point.u = Log(x / w);
    point.log_ratio = Log(numerator / denominator + 1e-300);
    point.log_denominator = averages.log_z - log_scale + Log(denominator);
    return point;
  }

  // The lanes that may go on to the point ahead, since no root lies before it.
  CCRN_INLINE Mask<V> IsClearAhead() const {
    const V span = ahead_.u - reached_.u;
    const V climb = ahead_.log_denominator - reached_.log_denominator;
    // How far a neighbouring secant of log_denominator, carried across this interval, can end below
    // the chord. `seen` is the gap as computed, and `stretch` is this span over the neighbour's,
    // which magnifies the noise. With no neighbour, the bound on the slopes is all there is.
    const auto widest_gap = [&](V seen, V stretch) {
      return Lesser(Greater(seen, V{}) + 2.0 * noise_ * (1.0 + stretch), states_ * span);
    };
    const V left_stretch = span / (reached_.u - before_.u);
    const V right_stretch = span / (beyond_.u - ahead_.u);
    const V left_climb = reached_.log_denominator - before_.log_denominator;
    const V left_gap = widest_gap(climb - left_climb * left_stretch, left_stretch);
    const V right_climb = beyond_.log_denominator - ahead_.log_denominator;
    const V right_gap = widest_gap(right_climb * right_stretch - climb, right_stretch);

    // At a share s of the way along, log_ratio is at most its chord plus the lesser of s·left_gap
    // and (1 - s)·right_gap. That peaks at an end, or at this share, where the two secants cross.
    const V crossing = right_gap / (left_gap + right_gap);
    const V peak =
        reached_.log_ratio + crossing * (ahead_.log_ratio - reached_.log_ratio + left_gap);
    Mask<V> has_no_root = peak <= 4.0 * noise_;
    if (Any((has_no_root == 0) & (beyond_.x > before_.x))) {
      has_no_root |= CubicClears(left_gap, left_stretch, right_gap, right_stretch);
    }
    const Mask<V> proved = has_no_root & (ahead_.residual <= 1.0);
    const Mask<V> too_short_to_split = ahead_.x - reached_.x <= kResolution * reached_.x;
    const Mask<V> is_first_point = IsNaN(reached_.x);
    return is_first_point | ((proved | too_short_to_split) & (reached_.residual < -1.0));
  }

  // The lanes on which the cubic through all four points proves that no root lies between the
  // middle two. The gaps and the stretches are those of `IsClearAhead`.
  //
  // Let f be the denominator over the exponential of its logarithm's chord, so that f = 1 at both
  // ends of the interval. It is a sum of exponentials in u, so its fourth derivative is positive,
  // and it lies above that cubic there. At a share s of the way along, and in the same unit,
  //
  //     the cubic     = 1 - s·(1 - s)·q,        where q is linear in s
  //     the numerator ≤ (1 - s)·R₀ + s·R₁,      where R is the ratio at each end
  //
  // So there is no root if q never exceeds (√(1 - R₀) + √(1 - R₁))².
  CCRN_INLINE Mask<V> CubicClears(V left_gap, V left_stretch, V right_gap, V right_stretch) const {
    const V to_left = 1.0 / left_stretch;    // the neighbouring points are at s = -to_left
    const V to_right = 1.0 / right_stretch;  // and at s = 1 + to_right
    const V q_left = MostGrowth(left_gap * to_left) / (to_left * (1.0 + to_left));
    const V q_right = MostGrowth(right_gap * to_right) / (to_right * (1.0 + to_right));
    const V q_slope = (q_right - q_left) / (1.0 + to_left + to_right);
    const V most_q = Greater(q_left + to_left * q_slope, q_right - to_right * q_slope);
    const V room = Sqrt(LeastMargin(reached_)) + Sqrt(LeastMargin(ahead_));
    // Where the second weight meets its cap, f changes from one such sum to another.
    const Mask<V> is_one_sum = (1.0 - before_.x <= cap_) | (1.0 - beyond_.x >= cap_);
    return (most_q * (1 + 1e-9) < room * room) & is_one_sum;
  }

  // At most 1 - R, or 0. It follows from e^y ≥ 1 + y + y²/2, at y = -log R.
  CCRN_INLINE V LeastMargin(const Point& point) const {
    const V y = Greater(-point.log_ratio - noise_, V{});
    const V growth = y + 0.5 * y * y;
    return growth / (1.0 + growth);
  }

  // At least e^y - 1, for y ≥ 0, from e^z ≤ (2 + z) / (2 - z) at z = y / 2. NaN if y is too large.
  static CCRN_INLINE V MostGrowth(V y) {
    return y < 3.9 ? 16.0 * y / ((4.0 - y) * (4.0 - y)) : Filled<V>(kNaN);
  }

  // Estimates the second derivative of log_denominator as twice the divided difference of the three
  // most recent points, less what noise could explain. With fewer points the estimate stays.
  CCRN_INLINE void NoteCurvature(const Point& newest) {
    const V per_new_span = 1.0 / (newest.u - latest_.u);
    const V per_old_span = 1.0 / (latest_.u - second_latest_.u);
    const V per_whole_span = 1.0 / (newest.u - second_latest_.u);
    const V new_slope = (newest.log_denominator - latest_.log_denominator) * per_new_span;
    const V old_slope = (latest_.log_denominator - second_latest_.log_denominator) * per_old_span;
    const V difference = (new_slope - old_slope) * per_whole_span;
    const V error = 2.0 * noise_ * (Abs(per_new_span) + Abs(per_old_span)) * Abs(per_whole_span);
    const V seen = 2.0 * (difference - error);
    curvature_ = Abs(seen) < kInfinity ? Greater(seen, V{}) : curvature_;
  }

  // The x to solve next: as far as is likely to clear, or where the root seems to be. The proof
  // needs neither to be right. Each step here is in u, from the newest point.
  CCRN_INLINE V NextTrial(const Point& newest) const {
    const V none = Filled<V>(kNaN);
    const V endless = Filled<V>(kInfinity);
    const Mask<V> root_is_bracketed = ahead_.residual > 1.0;
    // A lone point ahead waits for a neighbour beyond it. Otherwise its interval has to be split.
    const Mask<V> waiting = (ahead_.x < end_) & IsNaN(beyond_.x) & (root_is_bracketed == 0);
    // The trial lies after `origin`, and before any point ahead that is not waiting.
    const Point origin = Select(waiting, ahead_, reached_);
    const V least_step = origin.u - newest.u;
    const V most_step = (waiting ? none : ahead_.u) - newest.u;

    // Go no further than half way, unless the guess is inside a bracket that is closing fast.
    const V inverse_slope = (newest.u - latest_.u) / (newest.log_ratio - latest_.log_ratio);
    const V guess = StepToRoot(newest, inverse_slope);
    const Mask<V> stalled = Abs(newest.log_ratio) > 0.5 * Abs(latest_.log_ratio);
    const Mask<V> closing = root_is_bracketed & (stalled == 0);
    const Mask<V> trusted = closing & (guess > least_step) & (guess < most_step);
    const V limit = trusted ? endless : 0.5 * (least_step + most_step);
    const V limited_guess = Lesser(limit, guess > least_step ? guess : endless);

    V step = Lesser(limited_guess, least_step + SpanLikelyToClear(origin, inverse_slope));
    // A root that waits needs its neighbour far enough off to show a slope.
    const Mask<V> root_is_waiting = waiting & (ahead_.residual >= -1.0);
    step = root_is_waiting ? least_step + (ahead_.u - reached_.u) / 16.0 : step;

    // Back from x / w to x, and then strictly between the points on each side.
    const V odds = newest.x / SecondWeight(newest.x) * RoughExp(step);
    V x = Lesser(odds / (1.0 + odds), odds * Greater(cap_, Filled<V>(kLeastWeight)));
    x = Lesser((waiting ? none : ahead_.x) * (1 - kResolution / 2), x);
    x = Greater(x, origin.x * (1 + kResolution / 4));
    return Lesser(x, end_);
  }

  // The step to where log_ratio seems to be 0, given du / d(log_ratio) between the two most recent
  // points. It is inverse quadratic interpolation if that is near the secant's step, and otherwise
  // the secant's. From a lone point it takes the slope to be 1.
  CCRN_INLINE V StepToRoot(const Point& newest, V inverse_slope) const {
    const V secant = -newest.log_ratio * inverse_slope;
    const V old_inverse_slope =
        (latest_.u - second_latest_.u) / (latest_.log_ratio - second_latest_.log_ratio);
    const V divided_difference =
        (inverse_slope - old_inverse_slope) / (newest.log_ratio - second_latest_.log_ratio);
    const V correction = divided_difference * newest.log_ratio * latest_.log_ratio;
    const V step = Abs(correction) < 0.5 * Abs(secant) ? secant + correction : secant;
    return IsNaN(latest_.x) ? -newest.log_ratio : step;
  }

  // The span s in u, from `origin` on, over which the bound would use up the margin |log_ratio|:
  //   slope·s/2 + caution·curvature·s²/16 = margin,
  // or kLongestStep if that is less. Half way along, the terms are what log_ratio has gained and
  // how far the bound is below the chord. Under an even curvature the secants would only just clear
  // with a caution of 8, and the cubic with about 2 + 8·margin. The first interval has no
  // neighbour before it, so it is made shorter, unless so few steps are needed that the root
  // matters more.
  CCRN_INLINE V SpanLikelyToClear(const Point& origin, V inverse_slope) const {
    const V margin = Abs(origin.log_ratio);
    const V slope = Greater(1.0 / inverse_slope, V{});
    const V between_neighbours = Lesser(2.8 + 7.0 * margin, Filled<V>(9));
    const Mask<V> is_first_of_many = (rounds_ == 1.0) & (curvature_ > 16.0);
    const V caution = is_first_of_many ? Filled<V>(16) : between_neighbours;
    const V span = 4.0 * margin / (slope + Sqrt(slope * slope + caution * curvature_ * margin));
    return Lesser(span, Filled<V>(kLongestStep));
  }

  // e^step, exact to rounding for short steps and to a part in a thousand up to the longest. It is
  // the (2, 2) Padé approximant at y = step / 16, squared four times.
  static CCRN_INLINE V RoughExp(V step) {
    const V y = step / 16.0;
    const V even_terms = 1.0 + y * y * (1.0 / 12);
    V growth = y / (even_terms - 0.5 * y);  // e^y - 1, which keeps the digits of a short step
    CCRN_UNROLL for (int squaring = 0; squaring < 4; ++squaring) growth *= 2.0 + growth;
    return 1.0 + growth;
  }

  const double states_;
  const double roundings_;  // about how many rounding errors add up in log Z

  // The equation.
  V cap_ = {};
  V base_ = {};
  V target_ = {};
  V end_ = {};

  V trial_ = {};   // the x that is being solved
  V rounds_ = {};  // the solves of this chain so far

  // Four points in the order of x. No root lies before `reached_`.
  Point before_ = {};
  Point reached_ = {};
  Point ahead_ = {};
  Point beyond_ = {};

  // The points of the two rounds before this one.
  Point latest_ = {};
  Point second_latest_ = {};

  V curvature_ = {};  // of log_denominator, as last seen
  V noise_ = {};      // the most that rounding can have moved log_denominator
};

// Writes the smallest root for each chain of a share, which is one call's part of the batch. Chains
// take unequal numbers of rounds, so each lane takes the next chain as soon as its own is done.
template <class V>
void SolveSmallestRoot(const Problem& problem, const Share& share) {
  const SmallestRootResults results(problem);
  Averager<V> averager(problem, share.scratch, /*with_log_z=*/true);
  Walk<V> walk(problem.band);
  Chains<V> chains(share, 0);
  Index next = chains.count;  // the first of the share's chains that has not begun
  Index lanes_walking = chains.count;
  bool idle[kLanesOf<V>];  // whether a lane has run out of chains
  for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
    walk.Begin(lane, problem, Chains<double>(share, Min(lane, next - 1)));
    idle[lane] = lane >= chains.count;
  }

  while (lanes_walking > 0) {
    V weights[kModes];
    walk.TrialWeights(weights);
    for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      if (idle[lane]) SetLane(weights[0], lane, kNaN);  // so that it never goes the exact way
    }
    walk.Advance(averager.Solve(chains, weights));

    const Mask<V> done = walk.Done();
    if (!Any(done)) continue;
    for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      if (idle[lane] || !Lane(done, lane)) continue;
      walk.StoreResults(lane, results, chains[lane]);
      if (next == share.count) {
        idle[lane] = true;
        --lanes_walking;
        continue;
      }
      chains[lane] = share.chains[next];
      walk.Begin(lane, problem, Chains<double>(share, next));
      ++next;
      PrefetchChoices<double>(problem, share, next + 1);
    }
  }
  assert(next == share.count);
}

}  // namespace
}  // namespace ccrn
