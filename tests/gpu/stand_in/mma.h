// For tests only: WMMA's 16 by 16 by 16 fragments. An accumulator's elements are scattered over the
// lanes as on no card, so code that assumes a layout goes wrong. No call makes the warp wait, so
// code that lacks a __syncwarp goes wrong too.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include <vector>

namespace nvcuda::wmma {

struct matrix_a;
struct matrix_b;
struct accumulator;
struct row_major;
struct col_major;
enum layout_t { mem_row_major };

// Each lane has the whole of an operand, as it lay in memory.
template <class Use, int kM, int kN, int kK, class T, class Layout = void>
struct fragment {
  unsigned short bits[16][16];

  unsigned short at(int row, int column) const {
    return std::is_same_v<Layout, row_major> ? bits[row][column] : bits[column][row];
  }
};

template <>
struct fragment<accumulator, 16, 16, 16, float> {
  static constexpr int num_elements = 8;
  float x[num_elements];

  static int row(int i) { return place(i) / 16; }
  static int column(int i) { return place(i) % 16; }
  static int place(int i) { return (threadIdx.x % 32 * 8 + i) * 37 % 256; }
};
using Accumulator = fragment<accumulator, 16, 16, 16, float>;

template <class T>
void note_access(const T* first, unsigned stride) {
  const auto address = reinterpret_cast<uintptr_t>(first);
  const bool aligned = address % 32 == 0 && stride * sizeof(T) % 16 == 0 && stride >= 16;
  stand_in::note_collective(aligned ? address + stride : threadIdx.x);
}

template <class Use, class T, class Layout>
void load_matrix_sync(fragment<Use, 16, 16, 16, T, Layout>& to, const T* first, unsigned stride) {
  note_access(first, stride);
  for (int row = 0; row < 16; ++row) std::memcpy(to.bits[row], first + row * stride, 32);
}

inline void load_matrix_sync(Accumulator& to, const float* first, unsigned stride, layout_t) {
  note_access(first, stride);
  for (int i = 0; i < 8; ++i) to.x[i] = first[to.row(i) * stride + to.column(i)];
}

inline void store_matrix_sync(float* first, const Accumulator& from, unsigned stride, layout_t) {
  note_access(first, stride);
  for (int i = 0; i < 8; ++i) first[from.row(i) * stride + from.column(i)] = from.x[i];
}

inline void fill_fragment(Accumulator& to, float value) { std::fill_n(to.x, 8, value); }

template <class T>
std::vector<float> every_value() {
  std::vector<float> values;
  for (unsigned bits = 0; bits < 1 << 16; ++bits) {
    values.push_back(std::is_same_v<T, __half> ? __half2float(__ushort_as_half(bits))
                                               : __uint_as_float(bits << 16));
  }
  return values;
}

template <class T, class LeftLayout, class RightLayout>
void mma_sync(Accumulator& to, const fragment<matrix_a, 16, 16, 16, T, LeftLayout>& left,
              const fragment<matrix_b, 16, 16, 16, T, RightLayout>& right,
              const Accumulator& from) {
  static const std::vector<float> table = every_value<T>();
  const float* value = table.data();
  stand_in::note_collective(1);
  for (int i = 0; i < 8; ++i) {
    const int row = to.row(i), column = to.column(i);
    float sum = 0;
    for (int k = 0; k < 16; ++k) sum += value[left.at(row, k)] * value[right.at(k, column)];
    to.x[i] = from.x[i] + sum;
  }
}

}  // namespace nvcuda::wmma
