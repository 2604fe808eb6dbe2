// A batched matrix product that skips what causality hides, and in which padding counts as zeros
// whatever it holds. It accumulates in Real for every dtype. Where one of its tensors is bfloat16
// and the processor multiplies that, the factors are rounded to it, as in torch's own matmul.
#pragma once

#include "cpu/folded/problem.h"
#include "cpu/pairs.h"
#include "cpu/parallel.h"

namespace probsparse::PROBSPARSE_ISA {

struct Range {
  int64_t start = 0, stop = 0;

  int64_t size() const { return stop - start; }
  Range within(Range other) const {
    return {std::max(start, other.start), std::min(stop, other.stop)};
  }
};

// The size, a multiple of `step`, that cuts `total` into the fewest even parts of at most `most`.
inline int64_t even_part(int64_t total, int64_t most, int64_t step) {
  return total ? round_up(ceil_div(total, ceil_div(total, most)), step) : step;
}

inline bool is_transposed(const Tensor& x) { return x.row_stride == 1 && x.column_stride > 1; }

// A block of one matrix of `tensor`, as the rows in which it is stored.
class Block {
 public:
  Block(Tensor tensor, int64_t batch, Range rows, Range columns, const Padding& padding = {})
      : transposed(is_transposed(tensor)),
        stored(tensor, columns.size(), batch, 0, rows.start, rows.size(), padding) {
    stored = stored.columns(columns.start, columns.size());
    if (transposed) {
      std::swap(stored.row_stride, stored.column_stride);
      std::swap(stored.count, stored.dim);
      stored.padding = nullptr;
    }
  }

  bool transposed;
  Rows stored;
};

template <class Real, Product kProduct>
class Multiplier {
 public:
  static constexpr int kW = kLanes<Real>, kPanel = kBlockVectors * kW;
  static constexpr bool kPaired = kProduct != Product::kPlain;
  static constexpr int kTerms = 1 + kPaired;  // of the sum, in one step
  // A block of the output and a slice of `right` stay in the second-level cache, and a few rows of
  // `left` in the first.
  static constexpr int64_t kMostRows = 384, kMostColumns = 512 / sizeof(Real) * kTerms,
                           kMostSteps = 256;
  static constexpr int64_t kStrip = 48;  // rows of `left` that are made ready together

  struct Task {
    int64_t batch = 0;
    Range rows, columns;
  };

  explicit Multiplier(const ProductProblem& p)
      : p_(p),
        streaming_(worth_streaming(p.batch * p.rows * p.columns, p.output.dtype)),
        sums_(kMostRows, kMostColumns),
        panels_(kMostColumns / kPanel * kMostSteps, kPanel),
        strip_(kStrip, kMostSteps + kLineOf) {}

  void operator()(const Task& task, const Task& upcoming) {
    sums_.width = round_up(task.columns.size(), kW);
    find_slices(task, slices_);
    find_slices(upcoming, later_slices_);
    for (size_t s = 0; s < slices_.size(); ++s) {
      const bool last = s + 1 == slices_.size();
      ahead_.clear();
      if (!last || !later_slices_.empty()) {
        ahead_.add((last ? right(upcoming, later_slices_[0]) : right(task, slices_[s + 1])).stored);
      }
      if constexpr (kPaired) {
        pack_pairs(task, slices_[s]);
      } else {
        pack(task, slices_[s]);
      }
      for (int64_t row = task.rows.start; row < task.rows.stop; row += kStrip) {
        const Range strip = task.rows.within({row, row + kStrip});
        const bool fresh =
            s == 0 && !p_.start.data && !p_.depth_spans.data && !p_.column_spans.data;
        if (s == 0 && !fresh) begin(task, strip);
        multiply(task, slices_[s], strip, fresh ? Into::kOverwrite : Into::kAdd, last);
      }
    }
    if (slices_.empty()) begin(task, task.rows), finish(task, task.rows);
  }

 private:
  static constexpr int kLineOf = kCacheLine / sizeof(Real);

  struct Slice {
    const ProductProblem::Term* term;
    Range depth;
  };

  // What any of `rows` needs of `whole`.
  static Range needed(const Spans& spans, int64_t batch, Range rows, Range whole) {
    if (!spans.data) return whole;
    Range hull{whole.stop, whole.start};
    for (int64_t row = rows.start; row < rows.stop; ++row) {
      const int64_t* span = spans.at(batch, row);
      if (span[0] < span[1]) hull = {std::min(hull.start, span[0]), std::max(hull.stop, span[1])};
    }
    return Range{hull.start / kTerms * kTerms, round_up(hull.stop, kTerms)}.within(whole);
  }

  // Slices follow from the depth alone, so a sum's bits depend on neither the batch nor the
  // threads.
  void find_slices(const Task& task, std::vector<Slice>& slices) const {
    slices.clear();
    if (needed(p_.column_spans, task.batch, task.rows, task.columns).size() <= 0) return;
    for (const ProductProblem::Term& term : p_.terms) {
      const Range wanted = needed(p_.depth_spans, task.batch, task.rows, {0, term.depth});
      const int64_t step = even_part(term.depth, kMostSteps * kTerms, kLineOf * kTerms);
      for (int64_t start = 0; start < term.depth; start += step) {
        const Range depth = wanted.within({start, start + step});
        if (depth.size() > 0) slices.push_back({&term, depth});
      }
    }
  }

  Block right(const Task& task, const Slice& slice) const {
    return {slice.term->right, task.batch, slice.depth, task.columns, p_.depth_padding};
  }

  Real* panel(int64_t column, int64_t depth) const { return panels_[column / kPanel * depth]; }

  // Copies the slice of `right` into panels of kPanel columns, each contiguous.
  void pack(const Task& task, const Slice& slice) {
    const Block block = right(task, slice);
    const int64_t depth = slice.depth.size(), width = task.columns.size();
    const int64_t padded_depth = round_up(depth, kW);
    const int64_t step = block.transposed ? depth : 16;  // so that memory is read in order
    for (int64_t first = 0; first < depth; first += step) {
      for (int64_t column = 0; column < width; column += kPanel) {
        const int64_t count = std::min<int64_t>(kPanel, width - column);
        Real* to = panel(column, padded_depth);
        if (block.transposed) {
          load_transposed(block.stored.part(column, count), to, round_up(count, kW));
        } else {
          load_rows(block.stored.part(first, std::min(step, depth - first)).columns(column, count),
                    to + first * round_up(count, kW));
        }
      }
    }
    const uint8_t* padding = p_.depth_padding.from(task.batch, slice.depth.start);
    if (!p_.depth_spans.data && !(padding && block.transposed)) return;
    for (int64_t column = 0; column < width; column += kPanel) {
      const int64_t stride = std::min<int64_t>(kPanel, sums_.width - column);
      Real* numbers = panel(column, padded_depth);
      for (int64_t k = 0; padding && k < depth; ++k) {
        if (padding[k]) std::fill_n(numbers + k * stride, stride, Real{});
      }
      for (int64_t i = 0; p_.depth_spans.data && i < depth * stride; i += kW) {
        const Vec<Real> x = load(numbers + i);
        store(numbers + i, x - x == 0 ? x : Vec<Real>{});
      }
    }
  }

  void pack_pairs(const Task& task, const Slice& slice) {
    const Block block = right(task, slice);
    const int64_t depth = slice.depth.size(), width = task.columns.size();
    const int64_t step = block.transposed ? depth : 16;
    for (int64_t first = 0; first < depth; first += step) {
      for (int64_t column = 0; column < width; column += kPanel) {
        const int64_t count = std::min<int64_t>(kPanel, width - column),
                      stride = round_up(count, kW);
        Real* to = panel(column, round_up(steps(slice.depth), kW));
        if (!block.transposed) {
          const Rows rows = block.stored.part(first, std::min(step, depth - first));
          pair_rows<kProduct>(rows.columns(column, count), to + first / 2 * stride, stride,
                              p_.depth_spans.data);
          continue;
        }
        for (int64_t i = 0; i < count; i += kW) {
          const Rows rows = block.stored.part(column + i, std::min<int64_t>(kW, count - i));
          load_transposed(paired_columns(rows), to + i, stride);
        }
      }
    }
  }

  Rows paired_columns(const Rows& rows) {
    if (lie_in_pairs(rows)) return as_pairs(rows);
    pair_columns<kProduct>(rows, strip_[0], strip_.width);
    const Tensor copy{reinterpret_cast<char*>(strip_[0]), DType::kFloat32, 0, 0, strip_.width, 1};
    return Rows(copy, ceil_div(rows.dim, 2), 0, 0, 0, rows.count);
  }

  static int64_t steps(Range depth) { return ceil_div(depth.size(), kTerms); }

  // Reads `left` where it lies if it can, and otherwise from a copy.
  Left<Real> ready(const Block& block) {
    const Rows& rows = block.stored;
    if constexpr (kPaired) {
      if (block.transposed) {
        pair_rows<kProduct>(rows, strip_[0], kStrip, false);
        return {strip_[0], 1, kStrip};
      }
      const Rows pairs = paired_columns(rows);
      return {reinterpret_cast<const Real*>(pairs.data), pairs.row_stride, 1};
    }
    if (block.transposed) {
      load_transposed(rows, strip_[0], strip_.width);
      return left(strip_);
    }
    if (item_size(rows.dtype) == sizeof(Real)) {
      return {reinterpret_cast<const Real*>(rows.data), rows.row_stride, rows.column_stride};
    }
    load_rows(rows, strip_[0]);
    return {strip_[0], round_up(rows.dim, kW), 1};
  }

  void multiply(const Task& task, const Slice& slice, Range strip, Into into, bool last) {
    const Block block(slice.term->left, task.batch, strip, slice.depth);
    const Left<Real> a = ready(block);
    const int64_t padded_depth = round_up(steps(slice.depth), kW);
    // What `left` needs next is fetched a little before each panel.
    const Range next = task.rows.within({strip.stop, strip.stop + kStrip});
    soon_.clear();
    const int64_t calls = kStrip / kBlockRows * ceil_div(sums_.width, kPanel);
    const int64_t bytes = kStrip * slice.depth.size() * item_size(slice.term->left.dtype);
    const int64_t lines = ceil_div(bytes / kCacheLine, calls) + 1;
    if (next.size() > 0) soon_.add(Block(slice.term->left, task.batch, next, slice.depth).stored);

    for (int64_t row = strip.start; row < strip.stop; row += kBlockRows) {
      const Range rows = strip.within({row, row + kBlockRows});
      const Range depth = needed(p_.depth_spans, task.batch, rows, slice.depth);
      const Range columns = needed(p_.column_spans, task.batch, rows, task.columns);
      const int64_t skipped = (depth.start - slice.depth.start) / kTerms;
      for (int64_t column = (columns.start - task.columns.start) / kPanel * kPanel;
           depth.size() > 0 && column < columns.stop - task.columns.start; column += kPanel) {
        const int64_t width = std::min<int64_t>(kPanel, sums_.width - column);
        soon_.fetch_lines(lines);
        matmul<Real, kProduct>(
            {a.data + (row - strip.start) * a.row_stride + skipped * a.depth_stride, a.row_stride,
             a.depth_stride},
            {panel(column, padded_depth) + skipped * width, width},
            {sums_[row - task.rows.start] + column, sums_.width}, rows.size(), steps(depth), width,
            into, ahead_);
      }
      if (last) finish(task, rows);
    }
  }

  static Rows part(const Tensor& tensor, const Task& task, Range rows) {
    return Rows(tensor, 0, task.batch, 0, rows.start, rows.size())
        .columns(task.columns.start, task.columns.size());
  }

  void begin(const Task& task, Range rows) {
    Real* sums = sums_[rows.start - task.rows.start];
    if (p_.start.data) return load_rows(part(p_.start, task, rows), sums);
    std::fill_n(sums, rows.size() * sums_.width, Real{});
  }

  void finish(const Task& task, Range rows) {
    store_rows<Real>(part(p_.output, task, rows), sums_[rows.start - task.rows.start], 1,
                     streaming_);
  }

  const ProductProblem& p_;
  const bool streaming_;
  Matrix<Real> sums_, panels_, strip_;
  std::vector<Slice> slices_, later_slices_;
  Prefetcher ahead_, soon_;
};

template <class Real, Product kProduct>
void product_with(const ProductProblem& p, int threads) {
  using Worker = Multiplier<Real, kProduct>;
  const int64_t width = even_part(p.columns, Worker::kMostColumns, Worker::kPanel);
  const int64_t across = ceil_div(p.columns, width);
  int64_t height = even_part(p.rows, Worker::kMostRows, kBlockRows);
  const auto count = [&] { return p.batch * ceil_div(p.rows, height) * across; };
  while (threads > 1 && count() < 4 * threads && height > Worker::kStrip) {
    height = even_part(p.rows, height / 2, kBlockRows);
  }
  const auto task = [&, down = ceil_div(p.rows, height)](int64_t index) -> typename Worker::Task {
    if (index < 0) return {};
    const int64_t column = index % across * width, row = index / across % down * height;
    return {index / across / down,
            {row, std::min(row + height, p.rows)},
            {column, std::min(column + width, p.columns)}};
  };
  parallel_looking_ahead(threads, count(), [&] {
    return [&, worker = Worker(p)](int64_t index, int64_t upcoming) mutable {
      worker(task(index), task(upcoming));
    };
  });
}

// The paired copy of a transposed `right` knows neither padding nor spans.
inline bool takes_pairs(const ProductProblem& p) {
  bool any = p.output.dtype == DType::kBFloat16;
  for (const ProductProblem::Term& term : p.terms) {
    any |= term.left.dtype == DType::kBFloat16 || term.right.dtype == DType::kBFloat16;
    if (is_transposed(term.right) && (p.depth_padding.data || p.depth_spans.data)) return false;
  }
  return any;
}

template <class Real>
void product(const ProductProblem& p, int threads) {
  with_product<Real>(takes_pairs(p),
                     [&](auto kind) { product_with<Real, decltype(kind)::value>(p, threads); });
}

}  // namespace probsparse::PROBSPARSE_ISA
