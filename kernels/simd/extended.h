// A floating-point number that can neither overflow nor underflow.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace ccrn {

// mantissa × 2^(256 × exponent), with a mantissa that is 0 or between 2^-128 and 2^128 in size.
// The steps are so coarse that nearly every sum finds its two exponents equal.
template <class Real>
class Extended {
 public:
  Extended(Real mantissa = 0, int64_t exponent = 0) : mantissa_(mantissa), exponent_(exponent) {
    while (std::abs(mantissa_) > 0x1p128 && std::isfinite(mantissa_)) Rescale(kDown, 1);
    while (std::abs(mantissa_) < 0x1p-128 && mantissa_ != 0) Rescale(1 / kDown, -1);
  }

  explicit operator bool() const { return mantissa_ != 0; }
  double Value() const {
    return std::ldexp(mantissa_, 256 * std::clamp<int64_t>(exponent_, -8, 8));
  }
  double Log() const { return std::log(mantissa_) + std::log(1 / kDown) * exponent_; }

  Extended operator-() const { return {-mantissa_, exponent_}; }
  friend Extended operator*(Extended a, Extended b) {
    return {a.mantissa_ * b.mantissa_, a.exponent_ + b.exponent_};
  }
  friend Extended operator/(Extended a, Extended b) {
    return {a.mantissa_ / b.mantissa_, a.exponent_ - b.exponent_};
  }
  friend Extended operator+(Extended a, Extended b) {
    if (a.exponent_ == b.exponent_) return {a.mantissa_ + b.mantissa_, a.exponent_};
    if (!a || !b) return a ? a : b;
    if (a.exponent_ < b.exponent_) std::swap(a, b);
    return a.exponent_ > b.exponent_ + 1 ? a
                                         : Extended(a.mantissa_ + kDown * b.mantissa_, a.exponent_);
  }
  friend Extended operator-(Extended a, Extended b) { return a + -b; }
  friend Extended Sqrt(Extended a) {
    const int64_t odd = a.exponent_ & 1;
    return {std::sqrt(odd ? a.mantissa_ / kDown : a.mantissa_), (a.exponent_ - odd) / 2};
  }
  friend bool AnyAbove(Extended a, double limit) { return a.Value() > limit; }
  friend Extended IfAbove(Extended a, double limit, Extended above, Extended otherwise) {
    return AnyAbove(a, limit) ? above : otherwise;
  }
  Extended& operator+=(Extended other) { return *this = *this + other; }

 private:
  static constexpr double kDown = 0x1p-256;

  void Rescale(double factor, int64_t steps) { mantissa_ *= factor, exponent_ += steps; }

  Real mantissa_;
  int64_t exponent_;
};

}  // namespace ccrn
