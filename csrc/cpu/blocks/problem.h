// What the kernels of the blocks variant are asked to do. probsparse/blocks/layout.py has the
// terms.
#pragma once

#include <algorithm>

#include "common/problem.h"

namespace probsparse {

constexpr int kBlockKeys = 32;
constexpr int kWindow = 3;
constexpr int kParts = 8;
constexpr int kFanOut = 16;
constexpr int kWidestLevel = 256;

// How many nodes of a level a search keeps, for a query that will keep `count` blocks.
inline int64_t beam(int64_t count) { return 7 + count / 8; }

// The index of the node of this level that holds the last of `blocks` blocks.
inline int64_t last_node(int64_t blocks, int level) {
  static_assert(kFanOut == 1 << 4);
  return (blocks - 1) >> 4 * level;
}

// The lowest level that is narrow enough to be searched whole.
inline int top_level(int64_t blocks) {
  int level = 0;
  while (last_node(blocks, level) > kWidestLevel) ++level;
  return level;
}

// Where a level starts in the tree, which holds the groups of each level in turn, the blocks first.
inline int64_t first_group(int64_t blocks, int level) {
  int64_t groups = 0;
  for (int below = 0; below < level; ++below) groups += last_node(blocks, below + 1) + 1;
  return groups;
}

struct BlocksProblem : Scoring {
  int64_t key_heads = 0, slots = 0;
  const int32_t* reach = nullptr;  // [batch, query_length]
  int32_t* block_index = nullptr;  // [batch, heads, query_length, slots]

  int64_t blocks() const { return ceil_div(key_length, kBlockKeys); }
};

struct PickProblem : BlocksProblem {
  const int32_t *count = nullptr, *window = nullptr;  // [batch, query_length]
  const void* tree = nullptr;  // Real [batch, key_heads, groups * kParts * key_dim, kFanOut]

  int64_t groups() const { return first_group(blocks(), top_level(blocks()) + 1); }
};

struct AttendBlocksProblem : BlocksProblem {
  int64_t value_dim = 0;
  Tensor value, output;
  const int64_t* order = nullptr;  // [batch, key_length]; null when no key is padded
  void* log_sum = nullptr;         // Real [batch, heads, query_length]
  double dropout = 0;
  const int64_t* seed = nullptr;  // null without dropout
};

struct AttendBlocksBackwardProblem : AttendBlocksProblem {
  Tensor grad_output, grad_query;
  Tensor grad_key, grad_value;  // of Reals, with key_heads heads; they are added to
};

struct BlocksKernels {
  void (*pick)(const PickProblem&, int threads);
  void (*attend_blocks)(const AttendBlocksProblem&, int threads);
  void (*attend_blocks_backward)(const AttendBlocksBackwardProblem&, int threads);
};

}  // namespace probsparse
