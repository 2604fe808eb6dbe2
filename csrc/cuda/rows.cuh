// Four or eight columns at a time between a strided tensor and registers. Only this file sees a
// tensor's strides, and only the tensor cores' kernels are instantiated for each dtype.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "cuda/block.cuh"

namespace probsparse::cuda {

// A format has an Element, a Vector of four of them, and the conversions of an element's bits.
// The 16-bit ones also name the tensor cores' Operand.
struct Float32 {
  using Element = unsigned;
  using Vector = uint4;
  static PROBSPARSE_DEVICE float widen(unsigned bits) { return __uint_as_float(bits); }
  static PROBSPARSE_DEVICE unsigned narrow(float x) { return __float_as_uint(x); }
};

struct Float16 {
  using Operand = __half;
  using Element = unsigned short;
  using Vector = ushort4;
  static PROBSPARSE_DEVICE float widen(Element bits) {
    return __half2float(__ushort_as_half(bits));
  }
  static PROBSPARSE_DEVICE Element narrow(float x) { return __half_as_ushort(__float2half_rn(x)); }
};

struct BFloat16 {
  using Operand = __nv_bfloat16;
  using Element = unsigned short;
  using Vector = ushort4;
  static PROBSPARSE_DEVICE float widen(Element bits) {
    return __uint_as_float(static_cast<unsigned>(bits) << 16);
  }
  static PROBSPARSE_DEVICE Element narrow(float x) {
    return __bfloat16_as_ushort(__float2bfloat16_rn(x));
  }
};

template <class Body>
PROBSPARSE_DEVICE void with_format(DType dtype, Body&& body) {
  if (dtype == DType::kFloat32) {
    body(Float32{});
  } else if (dtype == DType::kFloat16) {
    body(Float16{});
  } else {
    body(BFloat16{});
  }
}

template <class Format>
PROBSPARSE_DEVICE float4 widen(typename Format::Vector v) {
  return {Format::widen(v.x), Format::widen(v.y), Format::widen(v.z), Format::widen(v.w)};
}

// One head of a tensor. A position of -1 and the columns from `dim` on read as 0 and are not
// written.
struct Rows {
  PROBSPARSE_DEVICE Rows(const Tensor& tensor, int64_t dim, int64_t batch, int64_t head)
      : data(tensor.row(batch, head, 0)),
        row_stride(tensor.row_stride),
        column_stride(tensor.column_stride),
        dtype(tensor.dtype),
        dim(static_cast<int>(dim)),
        vectorised(column_stride == 1 && (dim | row_stride) % 4 == 0 &&
                   (reinterpret_cast<uintptr_t>(data) & (4 * item_size(dtype) - 1)) == 0) {}

  template <class Format>
  PROBSPARSE_DEVICE typename Format::Element* row(int position) const {
    return reinterpret_cast<typename Format::Element*>(data) + position * row_stride;
  }

  // Only if `vectorised`.
  template <class Format>
  PROBSPARSE_DEVICE typename Format::Vector load_vector(int position, int column) const {
    using Vector = typename Format::Vector;
    if (position < 0 || column >= dim) return Vector{0, 0, 0, 0};
    return *reinterpret_cast<const Vector*>(row<Format>(position) + column);
  }

  template <class Format>
  PROBSPARSE_DEVICE float load_one(int position, int column) const {
    if (position < 0 || column >= dim) return 0;
    return Format::widen(row<Format>(position)[column * column_stride]);
  }

  template <class Format>
  PROBSPARSE_DEVICE float4 load(int position, int column) const {
    if (vectorised) return widen<Format>(load_vector<Format>(position, column));
    return {load_one<Format>(position, column), load_one<Format>(position, column + 1),
            load_one<Format>(position, column + 2), load_one<Format>(position, column + 3)};
  }

  // Outputs are contiguous in their columns.
  template <class Format>
  PROBSPARSE_DEVICE void store(int position, int column, float4 v) const {
    if (position < 0 || column >= dim) return;
    const typename Format::Vector bits{Format::narrow(v.x), Format::narrow(v.y),
                                       Format::narrow(v.z), Format::narrow(v.w)};
    typename Format::Element* to = row<Format>(position) + column;
    if (vectorised) {
      *reinterpret_cast<typename Format::Vector*>(to) = bits;
    } else {
      to[0] = bits.x;
      if (column + 1 < dim) to[1] = bits.y;
      if (column + 2 < dim) to[2] = bits.z;
      if (column + 3 < dim) to[3] = bits.w;
    }
  }

  // The rest is for 16-bit elements, whose bits are moved as they are.
  PROBSPARSE_DEVICE bool by_eights() const {
    return column_stride == 1 && (dim | row_stride) % 8 == 0 &&
           reinterpret_cast<uintptr_t>(data) % 16 == 0;
  }

  // Only if `by_eights`.
  PROBSPARSE_DEVICE uint4 load_eight(int position, int column) const {
    if (position < 0 || column >= dim) return {0, 0, 0, 0};
    return *reinterpret_cast<const uint4*>(row<Float16>(position) + column);
  }

  PROBSPARSE_DEVICE uint4 gather_eight(int position, int column) const {
    uint4 v{0, 0, 0, 0};
#pragma unroll 1
    for (int at = position < 0 ? -1 : min(column + 8, dim) - 1; at >= column; --at) {
      v = {v.x << 16 | row<Float16>(position)[at * column_stride], v.y << 16 | v.x >> 16,
           v.z << 16 | v.y >> 16, v.w << 16 | v.z >> 16};
    }
    return v;
  }

  PROBSPARSE_DEVICE void store_eight(int position, int column, uint4 v) const {
    unsigned short* to = row<Float16>(position) + column;
    if (by_eights()) {
      if (column < dim) *reinterpret_cast<uint4*>(to) = v;
      return;
    }
#pragma unroll 1
    for (int k = 0; k < min(8, dim - column); ++k) {
      to[k] = static_cast<unsigned short>(v.x);
      v = {v.x >> 16 | v.y << 16, v.y >> 16 | v.z << 16, v.z >> 16 | v.w << 16, v.w >> 16};
    }
  }

  char* data;
  int64_t row_stride, column_stride;
  DType dtype;
  int dim;
  bool vectorised;
};

}  // namespace probsparse::cuda
