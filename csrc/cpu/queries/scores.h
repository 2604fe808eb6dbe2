// Scores: a few gathered rows of one tensor times a tile of another, transposed.
#pragma once

#include "cpu/kernels.h"
#include "cpu/matmul.h"

namespace probsparse::PROBSPARSE_ISA {

// With AVX-512 BF16, two neighbouring bfloat16 numbers travel as the bits of one float, and one
// instruction multiplies both. That halves the copying, the transposing and the product.
template <class Real>
class Scorer {
 public:
  Scorer(const Tensor& gathered, const Tensor& tiled, int64_t dim, double factor)
      : factor_(static_cast<Real>(factor)) {
    const auto pairs_up = [&](const Tensor& x) {
      return x.dtype == DType::kBFloat16 && x.column_stride == 1 && (dim | x.row_stride) % 2 == 0 &&
             (x.batch_stride | x.head_stride) % 2 == 0 &&
             reinterpret_cast<uintptr_t>(x.data) % 4 == 0;
    };
    if (kHasPairs<Real> && pairs_up(gathered) && pairs_up(tiled)) product_ = bfloat16_product;
    columns = paired() ? dim / 2 : dim;
  }

  // If not, gathered rows are plain numbers times the factor.
  bool paired() const { return product_ != Product::kPlain; }

  // `to` has `columns` columns.
  void gather(const Rows& rows, const int64_t* position, Real* to) const {
    if (!paired()) return load_rows(rows, to, factor_, position);
    const int64_t width = round_up(columns, kLanes<Real>);
    for (int64_t i = 0; i < rows.count; ++i) {
      std::memcpy(to + i * width, rows.part(position[i], 1).data, 4 * columns);
    }
  }

  void transpose(Rows tile, Real* to) const {
    if (paired()) tile.dtype = DType::kFloat32, tile.dim /= 2, tile.row_stride /= 2;
    load_transposed(tile, to);
  }

  void score(Left<Real> gathered, const Matrix<Real>& transposed, const Matrix<Real>& scores,
             int64_t rows, int64_t width, Prefetcher& ahead) const {
    const auto multiply = [&](auto product) {
      matmul<Real, decltype(product)::value>(gathered, rows_of(transposed), rows_of(scores), rows,
                                             columns, width, Into::kOverwrite, ahead);
    };
    if (!paired()) return multiply(std::integral_constant<Product, Product::kPlain>{});
    if constexpr (kHasPairs<Real>) {
      if (product_ == Product::kPairs) {
        multiply(std::integral_constant<Product, Product::kPairs>{});
      } else {
        multiply(std::integral_constant<Product, Product::kEmulatedPairs>{});
      }
      for (int64_t r = 0; r < rows; ++r) scale_row(scores[r], scores[r], factor_, width);
    }
  }

  int64_t columns;

 private:
  Product product_ = Product::kPlain;
  Real factor_;
};

}  // namespace probsparse::PROBSPARSE_ISA
