// What the kernels of the folded layer are asked to do. See probsparse/folded/reference.py.
//
// A Tensor here is a batch of matrices: it has one head, and any number of columns.
#pragma once

#include <vector>

#include "common/problem.h"

namespace probsparse {

// Contiguous [batch, rows, 2]: the first and the stop of a range for each row. Null for no limit.
struct Spans {
  const int64_t* data = nullptr;
  int64_t rows = 0;

  const int64_t* at(int64_t batch, int64_t row) const { return data + 2 * (batch * rows + row); }
};

// output = start + the sum of left @ right over the terms
struct ProductProblem {
  struct Term {
    Tensor left, right;
    int64_t depth;
  };
  int64_t batch = 0, rows = 0, columns = 0;
  std::vector<Term> terms;
  Tensor start;  // zeros if it has no data
  Tensor output;
  // Only these columns of a row are wanted. The others get unspecified numbers.
  Spans column_spans;
  // A row of `left` is 0 outside these. A NaN or an infinity in `right` then counts as 0 too.
  Spans depth_spans;
  Padding depth_padding;  // these rows of `right` count as 0
};

// Turns the scores of sampled keys into measures.
struct MaxMinusMeanProblem {
  int64_t batch = 0, samples = 0, heads = 0, length = 0;
  DType dtype = DType::kFloat32;
  const void* scores = nullptr;    // Real [batch, samples, heads, length]
  const void* offsets = nullptr;   // Real [batch, samples, heads], added to the scores
  const int64_t* first = nullptr;  // [batch, samples]: the first query that sees each sample
  Padding query_padding;
  void* measure = nullptr;  // Real [batch, heads, length]
};

// Turns scores into the weights that dropout keeps, in place.
struct SoftmaxProblem {
  int64_t batch = 0, rows = 0, length = 0;
  DType dtype = DType::kFloat32;
  void* scores = nullptr;          // Real [batch, rows, length]
  const int64_t* reach = nullptr;  // [batch, rows]: how many leading keys each row sees
  Padding key_padding;
  double dropout = 0;
  const int64_t* streams = nullptr;  // [batch, rows], see Dropout::row_stream; null without dropout
  // Real [batch, rows]. Forward it gets the sum of the kept weights; backward it has its gradient.
  void* totals = nullptr;
  void* gradient = nullptr;  // backward only: that of the kept weights becomes that of the scores
};

// output[b, l] = base[b, choice[b, l]] + bias + the sum of the rows[b, r] whose index[b, r] is l
struct PlaceProblem {
  int64_t batch = 0, length = 0, columns = 0, count = 0;
  Tensor bias;                      // one row, or no data
  Tensor base;                      // zeros if it has no data
  const int64_t* choice = nullptr;  // [batch, length], -1 for zeros; null to take row l
  Tensor rows;
  const int64_t* index = nullptr;  // [batch, count], -1 for a row that goes nowhere
  Tensor output;
};

struct FoldedKernels {
  void (*product)(const ProductProblem&, int threads);
  void (*max_minus_mean)(const MaxMinusMeanProblem&, int threads);
  void (*softmax)(const SoftmaxProblem&, int threads);
  void (*place)(const PlaceProblem&, int threads);
};

}  // namespace probsparse
