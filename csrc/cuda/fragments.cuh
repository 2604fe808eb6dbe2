// Tiles of 16-bit numbers in shared memory, and their products on the tensor cores. WMMA does not
// say which lane holds which element of a fragment, and nothing here assumes it.
#pragma once

#include <mma.h>

#include "cuda/launch.cuh"
#include "cuda/tile.cuh"

namespace probsparse::cuda {

namespace wmma = nvcuda::wmma;

constexpr int kSide = 16;                          // of a fragment
constexpr int kBlockRows = kSide * kThreads / 32;  // each warp owns kSide of them
constexpr int kWidestOnTensorCores = 128;          // wider rows do not fit sm_75's shared memory

// The tensor cores take bfloat16 from sm_80 on. For earlier cards those kernels are left empty.
template <class Format>
constexpr bool kIsCompiled =
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 800
    !std::is_same_v<Format, BFloat16>;
#else
    true;
#endif

// Calls body(width, format) and returns true, if this card's tensor cores take such rows.
template <class Body>
bool with_tensor_cores(DType dtype, int64_t dim, const Context& context, Body&& body) {
  const bool takes = dtype == DType::kFloat16 ||
                     (dtype == DType::kBFloat16 && (context.dry || compiled_for() >= 80));
  if (!takes || dim > kWidestOnTensorCores) return false;
  with_width(dim, [&](auto width) {
    if constexpr (decltype(width)::value <= kWidestOnTensorCores) {
      dtype == DType::kFloat16 ? body(width, Float16{}) : body(width, BFloat16{});
    }
  });
  return true;
}

template <class Format, class Layout = wmma::row_major>
using Left = wmma::fragment<wmma::matrix_a, kSide, kSide, kSide, typename Format::Operand, Layout>;
template <class Format, class Layout = wmma::row_major>
using Right = wmma::fragment<wmma::matrix_b, kSide, kSide, kSide, typename Format::Operand, Layout>;

struct Product : wmma::fragment<wmma::accumulator, kSide, kSide, kSide, float> {
  PROBSPARSE_DEVICE Product() { wmma::fill_fragment(*this, 0.0f); }

  template <class A, class B>
  PROBSPARSE_DEVICE void add(const A& left, const B& right) {
    wmma::mma_sync(*this, left, right, *this);
  }

  template <int kRows, int kWidth>
  PROBSPARSE_DEVICE void put(Tile<kRows, kWidth>& tile, int row, int column) const {
    wmma::store_matrix_sync(&tile.at[row][column], *this, kWidth + 4, wmma::mem_row_major);
  }
};

constexpr int kOwn = Product::num_elements;  // in each lane

// Where this lane's elements of a Product lie. It finds out by loading a matrix of their places.
struct Places {
  static_assert(kOwn <= 8);
  unsigned rows = 0, columns = 0;  // four bits for each element

  PROBSPARSE_DEVICE int row(int i) const { return rows >> 4 * i & 15; }
  PROBSPARSE_DEVICE int column(int i) const { return columns >> 4 * i & 15; }

  // The whole block calls this. `scratch` has room for a fragment, and is free again on return.
  PROBSPARSE_DEVICE explicit Places(float* scratch) {
    for (int i = thread(); i < kSide * kSide; i += kThreads) scratch[i] = static_cast<float>(i);
    __syncthreads();
    Product places;
    wmma::load_matrix_sync(places, scratch, kSide, wmma::mem_row_major);
#pragma unroll
    for (int i = 0; i < kOwn; ++i) {
      rows |= static_cast<unsigned>(places.x[i]) / kSide << 4 * i;
      columns |= static_cast<unsigned>(places.x[i]) % kSide << 4 * i;
    }
    __syncthreads();
  }

  // What the two lanes of element i's row hold; see `own_row`. The whole warp calls this.
  template <class T>
  PROBSPARSE_DEVICE T of_row(int i, T of_own_row) const {
    return __shfl_sync(kWholeWarp, of_own_row, 2 * row(i));
  }
};

// Where work goes by rows, two neighbouring lanes share one of the block's, and take half each.
PROBSPARSE_DEVICE int own_row() { return thread() / 2; }
PROBSPARSE_DEVICE int own_half() { return thread() % 2; }

// A warp's scores against 32 keys. Each lane then takes 16 of them, for its own row.
struct alignas(32) WarpScores : Tile<kSide, 2 * kSide> {
  PROBSPARSE_DEVICE void take(float (&scores)[kSide]) {
    __syncwarp();
#pragma unroll
    for (int j = 0; j < kSide; j += 4) {
      const float4 v = four(lane() / 2, kSide * own_half() + j);
      scores[j] = v.x, scores[j + 1] = v.y, scores[j + 2] = v.z, scores[j + 3] = v.w;
    }
    __syncwarp();
  }
};

// The eight spare columns put the same column of eight neighbouring rows in different banks.
template <int kRows, int kWidth>
struct alignas(32) NarrowTile {
  unsigned short at[kRows][kWidth + 8];

  PROBSPARSE_DEVICE uint4& eight(int row, int column) {
    return *reinterpret_cast<uint4*>(&at[row][column]);
  }

  // With col_major the fragment is the transpose of what lies here.
  template <class Format, class Layout = wmma::row_major>
  PROBSPARSE_DEVICE Left<Format, Layout> left(int row, int column) const {
    return read<Format, Left<Format, Layout>>(row, column);
  }
  template <class Format, class Layout = wmma::row_major>
  PROBSPARSE_DEVICE Right<Format, Layout> right(int row, int column) const {
    return read<Format, Right<Format, Layout>>(row, column);
  }

  template <class Format, class Fragment>
  PROBSPARSE_DEVICE Fragment read(int row, int column) const {
    Fragment fragment;
    const auto* first = reinterpret_cast<const typename Format::Operand*>(&at[row][column]);
    wmma::load_matrix_sync(fragment, first, kWidth + 8);
    return fragment;
  }
};

// A thread's share of a NarrowTile, in registers. It is loaded a tile ahead, to hide the wait.
template <int kRows, int kWidth>
struct Share {
  static constexpr int kPerRow = kWidth / 8, kStep = kThreads / kPerRow;
  static constexpr int kEach = (kRows + kStep - 1) / kStep;
  uint4 at[kEach];

  static PROBSPARSE_DEVICE int row(int i) { return thread() / kPerRow + i * kStep; }
  static PROBSPARSE_DEVICE int column() { return thread() % kPerRow * 8; }
  static PROBSPARSE_DEVICE bool has(int i) { return kRows % kStep == 0 || row(i) < kRows; }

  // Row r becomes source[position(r)].
  template <class Position>
  PROBSPARSE_DEVICE void load(const Rows& source, Position position) {
    if (source.by_eights()) {
#pragma unroll
      for (int i = 0; i < kEach; ++i) {
        at[i] = source.load_eight(has(i) ? position(row(i)) : -1, column());
      }
    } else {
#pragma unroll
      for (int i = 0; i < kEach; ++i) {
        at[i] = source.gather_eight(has(i) ? position(row(i)) : -1, column());
      }
    }
  }

  // Rows first, first + 1, ..., with zeros where `bits` is not set.
  PROBSPARSE_DEVICE void load_run(const Rows& source, int first, unsigned bits) {
    load(source, [=](int row) { return bits >> row & 1 ? first + row : -1; });
  }

  template <class To>
  PROBSPARSE_DEVICE void put(To& tile, int first_row = 0) const {
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      if (has(i)) tile.eight(first_row + row(i), column()) = at[i];
    }
  }
};

template <class Format>
PROBSPARSE_DEVICE void widen_eight(uint4 bits, float (&to)[8]) {
  const unsigned pairs[] = {bits.x, bits.y, bits.z, bits.w};
#pragma unroll
  for (int k = 0; k < 8; ++k) {
    to[k] = Format::widen(static_cast<unsigned short>(pairs[k / 2] >> k % 2 * 16));
  }
}

template <class Format>
PROBSPARSE_DEVICE unsigned narrow_two(float low, float high) {
  return Format::narrow(low) | static_cast<unsigned>(Format::narrow(high)) << 16;
}

template <class Format>
PROBSPARSE_DEVICE uint4 narrow_eight(const float* x) {
  return {narrow_two<Format>(x[0], x[1]), narrow_two<Format>(x[2], x[3]),
          narrow_two<Format>(x[4], x[5]), narrow_two<Format>(x[6], x[7])};
}

}  // namespace probsparse::cuda
