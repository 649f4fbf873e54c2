// A floating-point number that can neither overflow nor underflow.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace ccrn {

// mantissa × 2^(256 × exponent), with a mantissa that is 0 or between 2^-128 and 2^128 in size.
// The steps are so coarse that nearly every sum finds its two exponents equal. `Real` is the type
// of the mantissa, and sets the digits.
template <class Real>
class Extended {
 public:
  // It takes a mantissa of any size, so a double converts.
  Extended(Real mantissa = 0, int64_t exponent = 0) : mantissa_(mantissa), exponent_(exponent) {
    while (std::abs(mantissa_) > 0x1p128 && std::isfinite(mantissa_)) {
      mantissa_ *= kStepDown;
      ++exponent_;
    }
    while (std::abs(mantissa_) < 0x1p-128 && mantissa_ != 0) {
      mantissa_ *= kStepUp;
      --exponent_;
    }
  }

  // Whether it is not 0.
  explicit operator bool() const { return mantissa_ != 0; }

  // As a double, which may be 0 or infinite.
  double Value() const {
    const int64_t steps = std::clamp<int64_t>(exponent_, -8, 8);  // 8 are beyond any double
    return std::ldexp(mantissa_, kStepBits * steps);
  }

  double Log() const { return std::log(mantissa_) + std::log(kStepUp) * exponent_; }

  Extended operator-() const { return {-mantissa_, exponent_}; }

  friend Extended operator*(Extended a, Extended b) {
    return {a.mantissa_ * b.mantissa_, a.exponent_ + b.exponent_};
  }

  friend Extended operator/(Extended a, Extended b) {
    return {a.mantissa_ / b.mantissa_, a.exponent_ - b.exponent_};
  }

  friend Extended operator+(Extended a, Extended b) {
    if (a.exponent_ == b.exponent_) return {a.mantissa_ + b.mantissa_, a.exponent_};
    if (!a || !b) return a ? a : b;  // 0 may have any exponent
    if (a.exponent_ < b.exponent_) std::swap(a, b);
    if (a.exponent_ > b.exponent_ + 1) return a;  // b is at most 2^-256 of it
    return {a.mantissa_ + kStepDown * b.mantissa_, a.exponent_};
  }

  friend Extended operator-(Extended a, Extended b) { return a + -b; }

  Extended& operator+=(Extended other) { return *this = *this + other; }

  // The next three match those of functions.h, so that a solver can be written for either number.

  friend Extended Sqrt(Extended a) {
    if (a.exponent_ % 2 == 0) return {std::sqrt(a.mantissa_), a.exponent_ / 2};
    return {std::sqrt(a.mantissa_ * kStepUp), (a.exponent_ - 1) / 2};
  }

  friend bool AnyAbove(Extended a, double limit) { return a.Value() > limit; }

  friend Extended IfAbove(Extended a, double limit, Extended above, Extended otherwise) {
    return AnyAbove(a, limit) ? above : otherwise;
  }

 private:
  static constexpr int kStepBits = 256;
  static constexpr double kStepUp = 0x1p256;
  static constexpr double kStepDown = 0x1p-256;

  Real mantissa_;
  int64_t exponent_;
};

}  // namespace ccrn
