// Policy iteration for the highest mean reward of a decision process. See task.h for the process.
//
// Give each state any value w. The gain of an answer is its reward plus the expected rise in w, or
// r + P·w - w. The rises cancel in the long run, so no policy's mean reward exceeds the largest
// gain of a state that can be reached. Each round finds the values of one policy, notes the bound
// that they give, and moves each choice to the other end of its range if that gains more. No bound
// rests on convergence, or on the solve.
//
// The leak is a tiny chance that the process ends in a step, which keeps the solve nonsingular.
#pragma once

#include "policy_chain.h"

namespace ccrn {
namespace {

class PolicyIteration {
 public:
  explicit PolicyIteration(const DecisionTask& task)
      : task_(task),
        states_(task.states),
        decisions_(task.states * task.choices),
        chain_(task),
        rewards_(2 * decisions_),
        reward_sizes_(2 * decisions_),
        roundings_(decisions_),
        yes_(decisions_),
        earned_(states_),
        values_(states_),
        change_(states_),
        unexplored_(states_),
        discounted_(states_) {}

  // Fills the results of one box. It takes one round, and more until `Now` is `deadline`.
  void Solve(Index box, double deadline) {
    Read(box);
    FindLive();
    double bound = kInfinity;
    bool finished = false;
    Index rounds = 0;
    do {
      const bool is_discounted = rounds >= task_.plain_rounds;
      Evaluate(is_discounted ? PolicyChain::kLeak : 0);
      const double latest = FindGains();
      bound = Lesser(latest, bound);  // a NaN is passed over
      finished = bound <= task_.enough || latest <= mean_ + task_.tolerance || !Improve();
      if (finished && is_discounted) bound = Lesser(WithoutDiscount(latest), bound);
      ++rounds;
    } while (!finished && rounds < task_.most_rounds && Now() < deadline);

    task_.bound[box] = bound;
    task_.finished[box] = finished;
    task_.rounds[box] = rounds;
    StoreVisits(task_.visits + box * states_, task_.means + box * task_.kinds);
  }

 private:
  static constexpr double kRoundoff = 0x1p-53;
  // Roundings in a gain beside those of its sum: in a chance, and as the answers are mixed.
  static constexpr Index kOtherRoundings = 32;
  // The first solve for the values loses as many digits as the leak is small. One more mends that.
  static constexpr Index kSolves = 2;
  // Sweeps of `LookAhead` pay only where they are far cheaper than a round.
  static constexpr Index kHubStatesASweep = 200;
  static constexpr Index kMostSweeps = 6;

  void Read(Index box) {
    low_ = task_.ends + 2 * box * decisions_;
    high_ = low_ + decisions_;
    chosen_ = task_.chosen + box * decisions_;
    gains_ = task_.gains + 2 * box * decisions_;
    live_ = task_.live + box * states_;
    rewards_.Fill(0);
    reward_sizes_.Fill(0);
    for (Index kind = 0; kind < task_.kinds; ++kind) {
      const double price = task_.prices[box * task_.kinds + kind];
      const double* rewards = task_.rewards + 2 * kind * decisions_;
      for (Index row = 0; row < 2 * decisions_; ++row) {
        rewards_[row] += price * rewards[row];
        reward_sizes_[row] += Abs(price * rewards[row]);
      }
    }
  }

  // Marks the states that some policy of the box can reach from the first state of the hub.
  void FindLive() {
    for (Index s = 0; s < states_; ++s) live_[s] = false;
    Index waiting = 0;
    const auto reach = [&](Index s) {
      if (!live_[s]) unexplored_[waiting++] = s;
      live_[s] = true;
    };
    const auto follow = [&](Index row) {
      for (Index k = task_.row_starts[row]; k < task_.row_starts[row + 1]; ++k) {
        if (task_.chances[k] > 0) reach(task_.targets[k]);
      }
    };
    reach(task_.part_starts[task_.parts - 1]);
    while (waiting > 0) {
      const Index s = unexplored_[--waiting];
      for (Index d = s * task_.choices; d < (s + 1) * task_.choices; ++d) {
        if (high_[d] > 0) follow(2 * d);
        if (low_[d] < 1) follow(2 * d + 1);
      }
    }
  }

  // Returns what a step from s earns under the policy, given the reward of each row.
  double Earned(Index s, const double* rewards) const {
    double sum = 0;
    for (Index c = 0; c < task_.choices; ++c) {
      const Index d = s * task_.choices + c;
      sum += task_.weights[c] * Mixed(yes_[d], rewards + 2 * d);
    }
    return sum;
  }

  static double Mixed(double yes, const double* by_answer) {
    return yes * by_answer[0] + (1 - yes) * by_answer[1];
  }

  // Finds the policy's mean reward g and its values w. The gain of each state is then g +
  // discount·w, and the highest w is 0. With several closed classes g is that of the best, and the
  // values of the others are very low, so that any way out of them is taken.
  //
  // The discount is 0 or the leak. With 0 the bound is tight. But where some states take as long to
  // leave as the leak does, the choices can then go round in circles. With the leak they cannot.
  void Evaluate(double discount) {
    for (Index d = 0; d < decisions_; ++d) yes_[d] = chosen_[d] ? high_[d] : low_[d];
    for (Index s = 0; s < states_; ++s) earned_[s] = Earned(s, &rewards_[0]);
    chain_.Factorise(yes_, live_);
    values_.Fill(0);
    mean_ = 0;
    discount_ = discount;
    for (Index pass = 0; pass < kSolves; ++pass) Correct(discount);
  }

  // Solves for what is left of the gains under this discount, and adds that to g and w. The
  // solution is the residual's mean divided by the leak, plus the change in w.
  void Correct(double discount) {
    for (Index s = 0; s < states_; ++s) {
      const double expected = task_.instant[s] ? 0 : mean_ + discount * values_[s];
      change_[s] = live_[s] ? earned_[s] + chain_.Rise(s, &values_[0]) - expected : 0;
    }
    chain_.Solve(&change_[0]);

    // The large part that all states share goes into g first, so that w keeps its digits.
    const auto total = [&](Index s) { return change_[s] + (discount > 0 ? values_[s] : 0); };
    best_ = task_.part_starts[task_.parts - 1];
    for (Index s = 0; s < states_; ++s) {
      if (live_[s] && total(s) > total(best_)) best_ = s;
    }
    const double shared = change_[best_];
    const double highest = values_[best_];
    for (Index s = 0; s < states_; ++s) values_[s] += change_[s] - shared - highest;
    mean_ += PolicyChain::kLeak * shared + discount * highest;
  }

  // The discount adds about leak·w to a bound. One more solve takes that out, unless some states
  // take as long to leave as the leak does. Keeps the better values, and returns their bound.
  double WithoutDiscount(double discounted_bound) {
    for (Index s = 0; s < states_; ++s) discounted_[s] = values_[s];
    Correct(0);
    const double bound = FindGains();
    if (bound <= discounted_bound) return bound;
    for (Index s = 0; s < states_; ++s) values_[s] = discounted_[s];
    return FindGains();
  }

  // Stores the gain of each answer, rounded up. Returns the bound that they give.
  double FindGains() {
    double most_in_time = -kInfinity;
    double most_in_an_instant = 0;  // there is at most one such step for each that takes time
    for (Index s = 0; s < states_; ++s) {
      double gain = 0;
      for (Index c = 0; c < task_.choices; ++c) {
        const Index d = s * task_.choices + c;
        roundings_[d] = StoreGain(s, 2 * d) + StoreGain(s, 2 * d + 1);
        const double* gains = gains_ + 2 * d;
        gain += task_.weights[c] * Greater(Mixed(low_[d], gains), Mixed(high_[d], gains));
      }
      if (!live_[s]) continue;
      if (IsNaN(gain)) return gain;
      double& most = task_.instant[s] ? most_in_an_instant : most_in_time;
      most = Greater(gain, most);
    }
    return most_in_time + most_in_an_instant;
  }

  // Stores the gain of one row of state s, rounded up. Returns what it allowed for rounding.
  CCRN_INLINE double StoreGain(Index s, Index row) {
    double gain = rewards_[row];
    double size = reward_sizes_[row];
    const Index first = task_.row_starts[row];
    const Index end = task_.row_starts[row + 1];
    for (Index k = first; k < end; ++k) {
      const double rise = task_.chances[k] * (values_[task_.targets[k]] - values_[s]);
      gain += rise;
      size += Abs(rise);
    }
    const double rounding = (end - first + task_.kinds + kOtherRoundings) * kRoundoff * size;
    gains_[row] = live_[s] ? gain + rounding : 0;
    return rounding;
  }

  // Takes the better end of each choice. Returns whether any changed. A tie stays as it is.
  bool Improve() {
    bool changed = false;
    for (Index s = 0; s < states_; ++s) {
      for (Index d = s * task_.choices; d < (s + 1) * task_.choices; ++d) {
        const double advantage_of_yes = gains_[2 * d] - gains_[2 * d + 1];
        if (IsClear(s, d, advantage_of_yes) && chosen_[d] != (advantage_of_yes > 0)) {
          chosen_[d] = !chosen_[d];
          changed = true;
        }
      }
    }
    const Index hub_states = states_ - task_.part_starts[task_.parts - 1];
    const Index sweeps = Min(hub_states / kHubStatesASweep, kMostSweeps);
    for (Index sweep = 0; changed && sweep < sweeps; ++sweep) LookAhead();
    return changed;
  }

  // One Gauss-Seidel sweep of value iteration, with the choices that it makes. It passes a gain on
  // to the states that lead there, which would otherwise take a round for each step of the way.
  void LookAhead() {
    const Index hub = task_.parts - 1;
    for (Index part = hub - 1; part >= 0; --part) LookAheadIn(part);
    LookAheadIn(hub);
  }

  void LookAheadIn(Index part) {
    for (Index s = task_.part_starts[part]; s < task_.part_starts[part + 1]; ++s) {
      if (!live_[s]) continue;
      double gain = task_.instant[s] ? 0 : -mean_ - discount_ * values_[s];
      for (Index c = 0; c < task_.choices; ++c) {
        const Index d = s * task_.choices + c;
        const double gains[] = {GainOf(s, 2 * d), GainOf(s, 2 * d + 1)};
        if (IsClear(s, d, gains[0] - gains[1])) chosen_[d] = gains[0] > gains[1];
        gain += task_.weights[c] * Mixed(chosen_[d] ? high_[d] : low_[d], gains);
      }
      values_[s] += Greater(gain, 0.0);
    }
  }

  CCRN_INLINE double GainOf(Index s, Index row) const {
    double gain = rewards_[row];
    for (Index k = task_.row_starts[row]; k < task_.row_starts[row + 1]; ++k) {
      gain += task_.chances[k] * (values_[task_.targets[k]] - values_[s]);
    }
    return gain;
  }

  // Whether a decision can change, and its answers differ by more than the rounding of the gains or
  // of the values could explain.
  bool IsClear(Index s, Index d, double advantage_of_yes) const {
    const double noise = 2 * roundings_[d] + 8 * kRoundoff * Abs(values_[s]);
    return low_[d] < high_[d] && Abs(advantage_of_yes) > noise;
  }

  // Stores the visits to each state in a unit of time, and the mean of each kind of reward, for the
  // best closed class of the policy that was evaluated last.
  void StoreVisits(double* visits, double* means) {
    // The second pass starts where the first leaked, and so has forgotten the start.
    for (Index s = 0; s < states_; ++s) visits[s] = s == best_;
    for (Index pass = 0; pass < kSolves; ++pass) {
      for (Index s = 0; pass > 0 && s < states_; ++s) visits[s] *= !task_.instant[s];
      chain_.SolveTransposed(visits);
      for (Index s = 0; s < states_; ++s) visits[s] *= PolicyChain::kLeak;
    }
    for (Index kind = 0; kind < task_.kinds; ++kind) {
      const double* rewards = task_.rewards + 2 * kind * decisions_;
      double mean = 0;
      for (Index s = 0; s < states_; ++s) mean += visits[s] * Earned(s, rewards);
      means[kind] = mean;
    }
  }

  const DecisionTask& task_;
  const Index states_;
  const Index decisions_;
  PolicyChain chain_;

  // The rows of the task's arrays that belong to the box in hand.
  const double* low_ = nullptr;
  const double* high_ = nullptr;
  bool* chosen_ = nullptr;
  double* gains_ = nullptr;
  bool* live_ = nullptr;

  Array<double> rewards_;       // [rows] at the box's prices
  Array<double> reward_sizes_;  // [rows] the same with no term cancelling another
  Array<double> roundings_;     // [decisions] allowed for in the gains of both answers
  Array<double> yes_;           // [decisions] the probability of yes under the policy
  Array<double> earned_;        // [states] in a step under the policy
  Array<double> values_;        // [states] w
  Array<double> change_;        // [states] a residual, and then the change in w that removes it
  Array<Index> unexplored_;     // [states] the stack of `FindLive`
  Array<double> discounted_;    // [states] w, while `WithoutDiscount` tries other values
  double discount_ = 0;
  double mean_ = 0;  // g
  Index best_ = 0;   // a state that ends in the best closed class
};

}  // namespace
}  // namespace ccrn
