// Compiled once for each instruction set, with PROBSPARSE_ISA naming its namespace.
#include "cpu/kernels.h"

#include "cpu/queries/attend.h"
#include "cpu/queries/attend_backward.h"
#include "cpu/queries/measure.h"
#include "cpu/queries/select.h"

namespace probsparse::PROBSPARSE_ISA {

const Kernels kKernels = {
    by_precision<MeasureProblem, measure<float>, measure<double>>,
    by_precision<SelectProblem, select<float>, select<double>>,
    by_precision<AttendProblem, attend<float>, attend<double>>,
    by_precision<AttendBackwardProblem, attend_backward<float>, attend_backward<double>>,
};

}  // namespace probsparse::PROBSPARSE_ISA
