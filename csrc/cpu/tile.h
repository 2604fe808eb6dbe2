// Small dense matrices that stay in cache, and the moves between them and strided tensors. Only
// this file sees a tensor's dtype and strides.
#pragma once

#include <algorithm>
#include <memory>
#include <new>

#include "cpu/convert.h"

namespace probsparse::PROBSPARSE_ISA {

constexpr int kCacheLine = 64;
constexpr int kTile = 64;  // sequence positions that are processed together

// Uninitialised and aligned. Rows are padded to whole vectors, and loads fill the padding with 0.
template <class Real>
class Matrix {
 public:
  Matrix(int64_t rows, int64_t columns)
      : width(round_up(columns, kLanes<Real>)),
        data_(static_cast<Real*>(operator new(rows * width * sizeof(Real), kAlignment))) {}

  Real* operator[](int64_t row) const { return data_.get() + row * width; }
  void fill(int64_t rows, Real value) const { std::fill_n(data_.get(), rows * width, value); }

  int64_t width;

 private:
  static constexpr std::align_val_t kAlignment{kCacheLine};
  struct Free {
    void operator()(Real* data) const { operator delete(data, kAlignment); }
  };
  std::unique_ptr<Real, Free> data_;
};

// `count` consecutive positions of one head.
struct Rows {
  Rows(const Tensor& tensor, int64_t dim, int64_t batch, int64_t head, int64_t start, int64_t count,
       const Padding& mask = {})
      : data(tensor.row(batch, head, start)),
        dtype(tensor.dtype),
        row_stride(tensor.row_stride),
        column_stride(tensor.column_stride),
        dim(dim),
        count(count),
        padding(mask.from(batch, start)) {}

  bool padded(int64_t row) const { return padding && padding[row]; }

  char* data;
  DType dtype;
  int64_t row_stride, column_stride, dim, count;
  const uint8_t* padding;  // these rows load and store as zeros
};

template <class Real>
void load_rows(const Rows rows, Real* to, Real factor = 1) {
  constexpr int kW = kLanes<Real>;
  const int64_t width = round_up(rows.dim, kW);
  const int64_t whole = rows.column_stride == 1 ? rows.dim / kW * kW : 0;
  with_stored_type<Real>(rows.dtype, [&](auto stored) PROBSPARSE_UNROLLED {
    for (int64_t i = 0; i < rows.count; ++i, to += width) {
      const auto* from = reinterpret_cast<const decltype(stored)*>(rows.data) + i * rows.row_stride;
      if (rows.padded(i)) {
        std::fill_n(to, width, Real{});
        continue;
      }
      int64_t d = 0;
      for (; d < whole; d += kW) store(to + d, widen(from + d) * factor);
      for (; d < width; d += kW) {
        const int count = static_cast<int>(std::min<int64_t>(kW, rows.dim - d));
        store(to + d,
              widen_some<Real>(from + d * rows.column_stride, rows.column_stride, count) * factor);
      }
    }
  });
}

// At most kTile rows become the columns of `to`, which is [round_up(dim, kLanes), kTile].
template <class Real>
void load_transposed(const Rows rows, Real* to) {
  constexpr int kW = kLanes<Real>;
  const int64_t whole = rows.column_stride == 1 ? rows.dim / kW * kW : 0;
  with_stored_type<Real>(rows.dtype, [&](auto stored) PROBSPARSE_UNROLLED {
    for (int64_t i = 0; i < rows.count; i += kW) {
      const auto* from = reinterpret_cast<const decltype(stored)*>(rows.data) + i * rows.row_stride;
      const bool complete = i + kW <= rows.count;
      const auto put = [&](Vec<Real>* square, int64_t d) PROBSPARSE_UNROLLED {
        transpose<Real>(square);
        unroll<kW>([&](auto r) PROBSPARSE_UNROLLED { store(to + (d + r) * kTile + i, square[r]); });
      };
      int64_t d = 0;
      for (; complete && d < whole; d += kW) {
        Vec<Real> square[kW];
        unroll<kW>([&](auto r)
                       PROBSPARSE_UNROLLED { square[r] = widen(from + r * rows.row_stride + d); });
        put(square, d);
      }
      for (; d < rows.dim; d += kW) {
        Vec<Real> square[kW] = {};
        const int count = static_cast<int>(std::min<int64_t>(kW, rows.dim - d));
        for (int r = 0; r < kW && i + r < rows.count; ++r) {
          const auto* first = from + r * rows.row_stride + d * rows.column_stride;
          square[r] = d < whole ? widen(first) : widen_some<Real>(first, rows.column_stride, count);
        }
        put(square, d);
      }
    }
  });
}

// Row i is from[i * from_stride] * factor, so a stride of 0 repeats one row. With `streaming`,
// whole cache lines bypass the cache.
template <class Real>
void store_rows(const Rows rows, const Real* from, int64_t from_stride, Real factor = 1,
                bool streaming = false) {
  constexpr int kW = kLanes<Real>;
  const int64_t whole = rows.dim / kW * kW, size = item_size(rows.dtype);
  streaming &= (reinterpret_cast<uintptr_t>(rows.data) | rows.row_stride * size | rows.dim * size) %
                   kCacheLine ==
               0;
  with_stored_type<Real>(rows.dtype, [&](auto stored) PROBSPARSE_UNROLLED {
    for (int64_t i = 0; i < rows.count; ++i, from += from_stride) {
      auto* to = reinterpret_cast<decltype(stored)*>(rows.data) + i * rows.row_stride;
      const bool padded = rows.padded(i);
      const auto value = [&](int64_t d) PROBSPARSE_UNROLLED {
        return padded ? Vec<Real>{} : load(from + d) * factor;
      };
      for (int64_t d = 0; d < whole; d += kW) {
        const auto bits = narrow(value(d), to);
        if (streaming) {
          stream(to + d, bits);
        } else {
          std::memcpy(to + d, &bits, sizeof bits);
        }
      }
      if (whole < rows.dim) {
        narrow_some<Real>(to + whole, value(whole), static_cast<int>(rows.dim - whole));
      }
    }
  });
}

// sum += the first `rows` rows of `tile`, each times its weight if there are weights.
template <class Real>
void add_rows(const Matrix<Real>& tile, int64_t rows, const Real* weights, Real* sum) {
  for_column_blocks<Real>(tile.width, [&](auto vectors, int64_t column) PROBSPARSE_UNROLLED {
    Vec<Real> total[vectors] = {};
    for (int64_t i = 0; i < rows; ++i) {
      const Real weight = weights ? weights[i] : 1;
      unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
        total[v] += load(tile[i] + column + v * kLanes<Real>) * weight;
      });
    }
    unroll<vectors>([&](auto v) PROBSPARSE_UNROLLED {
      Real* at = sum + column + v * kLanes<Real>;
      store(at, load(at) + total[v]);
    });
  });
}

// row = row * keep + other * add
template <class Real>
PROBSPARSE_INLINE void blend_row(Real* row, Real keep, const Real* other, Real add, int64_t width) {
  for (int64_t d = 0; d < width; d += kLanes<Real>) {
    store(row + d, load(row + d) * keep + load(other + d) * add);
  }
}

}  // namespace probsparse::PROBSPARSE_ISA
