// Compiled once for each instruction set, with PROBSPARSE_ISA naming its namespace.
#include "cpu/kernels.h"

#include "cpu/folded/measure.h"
#include "cpu/folded/place.h"
#include "cpu/folded/product.h"
#include "cpu/folded/softmax.h"

namespace probsparse::PROBSPARSE_ISA {

const FoldedKernels kFoldedKernels = {
    by_precision<ProductProblem, product<float>, product<double>>,
    by_precision<MaxMinusMeanProblem, max_minus_mean<float>, max_minus_mean<double>>,
    by_precision<SoftmaxProblem, softmax<float>, softmax<double>>,
    by_precision<PlaceProblem, place<float>, place<double>>,
};

}  // namespace probsparse::PROBSPARSE_ISA
