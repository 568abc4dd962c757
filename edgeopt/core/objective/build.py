"""Choose the class of local cost for a problem."""

from collections.abc import Sequence
from dataclasses import replace

from edgeopt.core.objective.cost import Cost
from edgeopt.core.objective.custom import CustomCost, CustomLoss
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.losses import Softmax
from edgeopt.core.objective.problem import Effort, Problem, Shard
from edgeopt.core.objective.row_blocks import RowBlocks
from edgeopt.core.objective.scaling import Scaling
from edgeopt.core.objective.softmax import SoftmaxCost


def build_cost(
    problem: Problem, shards: Sequence[Shard], scaling: Scaling, nodes: int, effort: Effort
) -> Cost:
    """`nodes` is the size of the fleet, whose F is the mean of its f_i."""
    if scaling.delta:
        problem = replace(problem, loss=replace(problem.loss, delta=scaling.delta))
    row_weight = nodes / scaling.row_count
    if isinstance(problem.loss, CustomLoss):
        return CustomCost(problem, shards, effort, problem.loss, row_weight)
    kind = SoftmaxCost if isinstance(problem.loss, Softmax) else LinearCost
    return kind(problem, shards, effort, RowBlocks(problem, shards, scaling, row_weight))
