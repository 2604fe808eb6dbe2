// Compiled once for each instruction set, with PROBSPARSE_ISA naming its namespace.
#include "cpu/kernels.h"

#include "cpu/blocks/attend_blocks.h"
#include "cpu/blocks/attend_blocks_backward.h"
#include "cpu/blocks/encode.h"
#include "cpu/blocks/pick.h"

namespace probsparse::PROBSPARSE_ISA {

const BlocksKernels kBlocksKernels = {
    by_precision<EncodeProblem, encode<float>, encode<double>>,
    by_precision<PickProblem, pick<float>, pick<double>>,
    by_precision<AttendBlocksProblem, attend_blocks<float>, attend_blocks<double>>,
    by_precision<AttendBlocksBackwardProblem, attend_blocks_backward<float>,
                 attend_blocks_backward<double>>,
};

}  // namespace probsparse::PROBSPARSE_ISA
