// The factors of a product, as Reals or as pairs of bfloat16, and the scores that they give.
#pragma once

#include "cpu/blocks/problem.h"
#include "cpu/pairs.h"

namespace probsparse::PROBSPARSE_ISA {

template <class Real, Product kProduct>
struct Operands {
  static constexpr bool kPaired = kProduct != Product::kPlain;

  // How many terms a sum over `count` numbers has.
  static constexpr int64_t terms(int64_t count) { return kPaired ? (count + 1) / 2 : count; }

  // For a sum over the columns. `to` is [count, terms(dim)].
  static void along_columns(const Rows& rows, const Matrix<Real>& to) {
    if constexpr (kPaired) {
      pair_columns<kProduct>(rows, to[0], to.width);
    } else {
      load_rows(rows, to[0]);
    }
  }

  // For a sum over the rows. `to` is [terms(count), dim].
  static void along_rows(const Rows& rows, const Matrix<Real>& to) {
    if constexpr (kPaired) {
      pair_rows<kProduct>(rows, to[0], to.width, false);
    } else {
      load_rows(rows, to[0]);
    }
  }

  // For a sum over the columns, as its right factor. `to` is [terms(dim), stride], with room for
  // whole vectors of rows.
  static void transposed(Rows rows, Real* to, int64_t stride, const Matrix<Real>& spare) {
    if constexpr (kPaired) {
      if (lie_in_pairs(rows)) return load_transposed(as_pairs(rows), to, stride);
      const Matrix<Real> pairs(rows.count, terms(rows.dim), &spare);
      along_columns(rows, pairs);
      rows = as_rows(pairs, 0, rows.count, terms(rows.dim));
    }
    load_transposed(rows, to, stride);
  }

  // Two neighbouring vectors of a row, for a sum along it.
  static PROBSPARSE_INLINE void store_two(Real* to, Vec<Real> first, Vec<Real> second) {
    if constexpr (kPaired) {
      store(to, narrow_two<kProduct>(first, second));
    } else {
      store(to, first), store(to + kLanes<Real>, second);
    }
  }

  static bool are_finite(const Matrix<Real>& m, int64_t rows) {
    Mask<Real> spoilt{};
    for (const Real* at = m[0]; at < m[rows]; at += kLanes<Real>) {
      spoilt |= load(at) * Real{} != 0;
      if constexpr (kPaired) spoilt |= (bit_cast<Words>(load(at)) & 0x7f80u) == 0x7f80u;
    }
    return lane_bits<Real>(spoilt) == 0;
  }

  // Weights that will be rounded to bfloat16 need fewer digits.
  static PROBSPARSE_INLINE Vec<Real> power_of_two(Vec<Real> x) {
    if constexpr (kPaired) return rough_exp2(x);
    return exp2(x);
  }
};

// The weights that dropout kept, and their scores' gradient.
template <class Real>
struct Derivative {
  PROBSPARSE_INLINE void keep_only(Mask<Real> seen) {
    weight = seen ? weight : Vec<Real>{}, gradient = seen ? gradient : Vec<Real>{};
  }
  Vec<Real> weight, gradient;
};

// A product of a query and a key, times `unit`, is their score in bits. Plain queries carry the
// whole scale. In pairs that would round them, so they carry only its sign.
template <class Real, Product kProduct>
struct Scores {
  explicit Scores(const BlocksProblem& p) : query_factor(p.scale * kLog2E) {
    if (kProduct != Product::kPlain && query_factor != 0) {
      unit = std::abs(query_factor), query_factor = std::copysign(Real(1), query_factor);
    }
    cap = std::min<double>(p.soft_cap * kLog2E / unit, std::numeric_limits<float>::max());
  }

  PROBSPARSE_INLINE Vec<Real> in_bits(Vec<Real> products) const {
    return kProduct == Product::kPlain ? products : products * unit;
  }

  // `kept(weights)` applies the dropout. With kPlain there is none, and no cap.
  template <bool kPlain, class Kept>
  PROBSPARSE_INLINE Derivative<Real> derivative(Vec<Real> products, Vec<Real> grad_weights,
                                                Vec<Real> log_sum, Vec<Real> correction,
                                                Kept&& kept) const {
    Vec<Real> slope = splat<Real>(1);
    if (!kPlain && cap) {
      const Vec<Real> share = tanh(products * (1 / cap));
      products = cap * share, slope -= share * share;
    }
    Vec<Real> bits = in_bits(products) - log_sum;
    // The forward pass rounded a huge score otherwise, which must not make its weight infinite.
    if (kProduct != Product::kPlain) bits = bits > 0 ? Vec<Real>{} : bits;
    const Vec<Real> weights = Operands<Real, kProduct>::power_of_two(bits);
    if (kPlain) return {weights, weights * (grad_weights - correction)};
    const Vec<Real> used = kept(weights);
    return {used, (used * grad_weights - weights * correction) * slope};
  }

  Real query_factor, unit = 1;
  Real cap;  // of a product; 0 for none
};

}  // namespace probsparse::PROBSPARSE_ISA
