"""The Triton kernels of the variants that select queries, a stage to a file."""

from ...core.triton.stage import stage
from .attend import plan_attend
from .attend_backward import plan_attend_backward
from .measure import plan_measure
from .measure_and_select import plan_measure_and_select
from .select import plan_select

measure = stage(plan_measure, results=1)
select = stage(plan_select, results=1)
measure_and_select = stage(plan_measure_and_select, results=2)
attend = stage(plan_attend, results=2)
attend_backward = stage(plan_attend_backward, results=3)
