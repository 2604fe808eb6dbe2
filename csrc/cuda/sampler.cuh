// What the kernels of the sparsity measure share.
#pragma once

#include "cuda/launch.cuh"
#include "cuda/rows.cuh"

namespace probsparse::cuda {

// One head's queries and sample, and the running maximum and sum of one query's scores.
struct Sampler {
  PROBSPARSE_DEVICE Sampler(const MeasureProblem& p, int queries_per_block)
      : p(p), length(static_cast<int>(p.query_length)) {
    const unsigned parts = (length - 1) / queries_per_block + 1;
    flat_head = blockIdx.x / parts;
    start = blockIdx.x % parts * queries_per_block;
    batch = flat_head / static_cast<unsigned>(p.heads);
  }

  PROBSPARSE_DEVICE Rows rows(const Tensor& tensor) const {
    return Rows(tensor, p.key_dim, batch, flat_head - batch * p.heads);
  }

  // -1 past the end, and for padding.
  PROBSPARSE_DEVICE int query(int position) const {
    return position < length && !p.query_padding.at(batch, position) ? position : -1;
  }

  // -1 past the end, for padding, and for an index out of range.
  PROBSPARSE_DEVICE int key(int position, int sample) const {
    if (sample >= p.samples || position < 0) return -1;
    int64_t at =
        p.sample_index[batch * p.sample_batch_stride + position * p.sample_query_stride + sample];
    if (p.stratified) at = rank_in_stretch(at, sample, p.samples, p.key_length);
    return at < 0 || at >= p.key_length || p.key_padding.at(batch, at) ? -1 : static_cast<int>(at);
  }

  PROBSPARSE_DEVICE bool sees(int position, int key) const {
    return key >= 0 && (key <= position || !p.causal || p.informer);
  }

  // A NaN score reaches the result through `sum`.
  PROBSPARSE_DEVICE void write(int position, float top, float sum, int seen) const {
    if (position >= length) return;
    const float mean = __fdividef(sum, static_cast<float>(p.informer ? p.key_length : seen));
    static_cast<float*>(p.measure)[flat_head * length + position] = query(position) < 0 ? -INFINITY
                                                                    : seen > 0          ? top - mean
                                                                                        : 0;
  }

  const MeasureProblem& p;
  int64_t flat_head, batch;
  int length, start;
};

// In tensor_measure.cu. It returns false for inputs that the tensor cores do not take.
bool launch_on_tensor_cores(const MeasureProblem& p, const Context& context);

}  // namespace probsparse::cuda
