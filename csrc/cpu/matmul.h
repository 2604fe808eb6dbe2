// The one matrix product behind every stage.
#pragma once

#include "cpu/kernels.h"
#include "cpu/prefetch.h"

namespace probsparse::PROBSPARSE_ISA {

// A block of sums, its vectors of B and one element of A fill the registers.
constexpr int kBlockRows = 6;
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kBlockVectors = 4;
#else
constexpr int kBlockVectors = 2;
#endif

// The left factor is read an element at a time, so it may be transposed for free.
template <class Real>
struct Left {
  const Real* data;
  int64_t row_stride, depth_stride;
};

template <class Real>
struct Strided {
  Real* data;
  int64_t stride;
};

template <class Real>
Left<Real> left(const Matrix<Real>& m, int64_t first_row = 0) {
  return {m[first_row], m.width, 1};
}
template <class Real>
Strided<Real> rows_of(const Matrix<Real>& m, int64_t first_row = 0) {
  return {m[first_row], m.width};
}

enum class Into { kOverwrite, kAdd };

template <class Real>
constexpr bool kHasPairs = kVectorBytes == 64 && std::is_same_v<Real, float>;

// Calls body(the kind of product), which is one of pairs if `pairs` and the processor allow it.
template <class Real, class Body>
void with_product([[maybe_unused]] bool pairs, Body&& body) {
  using std::integral_constant;
  if constexpr (kHasPairs<Real>) {
    const Product product = pairs ? bfloat16_product.load() : Product::kPlain;
    if (product == Product::kPairs) return body(integral_constant<Product, Product::kPairs>{});
    if (product == Product::kEmulatedPairs)
      return body(integral_constant<Product, Product::kEmulatedPairs>{});
  }
  body(integral_constant<Product, Product::kPlain>{});
}

template <Product kProduct, class V>
PROBSPARSE_INLINE V multiply_add(V sum, V a, V b) {
  if constexpr (kProduct == Product::kPairs) {
#if !defined(PROBSPARSE_AVX512_STAND_IN)
    __asm__("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#endif
  } else if constexpr (kProduct == Product::kEmulatedPairs) {
    const auto odd = [](V pairs) { return bit_cast<V>(bit_cast<Words>(pairs) & 0xffff0000u); };
    const auto even = [](V pairs) { return bit_cast<V>(bit_cast<Words>(pairs) << 16); };
    sum = (sum + odd(a) * odd(b)) + even(a) * even(b);
  } else {
    sum += a * b;
  }
  return sum;
}

// Each step of the sum fetches one line, from two streams in turn.
template <class Real, Product kProduct, int kRows, int kVectors>
__attribute__((noinline)) void matmul_block(const Left<Real>& a, const Strided<Real>& b,
                                            const Strided<Real>& c, int64_t depth, Into into,
                                            Prefetcher& ahead) {
  constexpr int kW = kLanes<Real>;
  Prefetcher::Stream even = ahead.take(depth / 2), odd = ahead.take(depth / 2);
  const int64_t a_row = a.row_stride, a_step = a.depth_stride, b_step = b.stride;
  const Real* from_a = a.data;
  const Real* from_b = b.data;
  Vec<Real> sum[kRows * kVectors];
  unroll<kRows * kVectors>([&](auto i) PROBSPARSE_UNROLLED { sum[i] = Vec<Real>{}; });
  const auto step = [&](Prefetcher::Stream& stream) PROBSPARSE_UNROLLED {
    Prefetcher::fetch(stream.address);
    Vec<Real> right[kVectors];
    unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED { right[v] = load(from_b + v * kW); });
    unroll<kRows>([&](auto r) PROBSPARSE_UNROLLED {
      const Vec<Real> element = broadcast(from_a + r * a_row);
      unroll<kVectors>([&](auto v) PROBSPARSE_UNROLLED {
        sum[r * kVectors + v] = multiply_add<kProduct>(sum[r * kVectors + v], element, right[v]);
      });
    });
    from_a += a_step, from_b += b_step, stream.address += stream.step;
    __asm__ volatile("" ::: "memory");  // or the next step's loads start early, and the sums spill
  };
  if (depth % 2) step(odd);
  for (int64_t pairs = depth / 2; pairs > 0; --pairs) step(even), step(odd);
  Real* const to = c.data;
  const int64_t c_row = c.stride;
  const auto at = [&](int i)
                      PROBSPARSE_UNROLLED { return to + i / kVectors * c_row + i % kVectors * kW; };
  if (into == Into::kAdd) {
    unroll<kRows * kVectors>([&](auto i) PROBSPARSE_UNROLLED { sum[i] += load(at(i)); });
  }
  unroll<kRows * kVectors>([&](auto i) PROBSPARSE_UNROLLED { store(at(i), sum[i]); });
}

// C[rows, width] = or += A[rows, depth] B[depth, width]. `width` is a whole number of vectors.
// Each element is summed in order of depth, so its bits do not depend on `rows` or `width`.
template <class Real, Product kProduct = Product::kPlain>
void matmul(Left<Real> a, Strided<Real> b, Strided<Real> c, int64_t rows, int64_t depth,
            int64_t width, Into into, Prefetcher& ahead) {
  for_column_blocks<Real, kBlockVectors>(width, [&](auto vectors, int64_t column) {
    for (int64_t row = 0; row < rows;) {
      // Two middling blocks keep more sums in flight than a full one and a sliver.
      const int64_t left = rows - row;
      const int64_t take = left >= 2 * kBlockRows ? kBlockRows
                           : left > kBlockRows    ? left / 2
                                                  : left;
      const Left<Real> block_a{a.data + row * a.row_stride, a.row_stride, a.depth_stride};
      const Strided<Real> block_b{b.data + column, b.stride};
      const Strided<Real> block_c{c.data + row * c.stride + column, c.stride};
      unroll<kBlockRows>([&](auto r) PROBSPARSE_UNROLLED {
        if (take == r + 1) {
          matmul_block<Real, kProduct, r + 1, decltype(vectors)::value>(block_a, block_b, block_c,
                                                                        depth, into, ahead);
        }
      });
      row += take;
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
