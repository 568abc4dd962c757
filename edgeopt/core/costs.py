"""The kind of cost that a problem calls for."""

from collections.abc import Sequence

from edgeopt.core.cost import Cost
from edgeopt.core.linear import LinearCost
from edgeopt.core.losses import Softmax
from edgeopt.core.objective import Effort, Problem, Shard
from edgeopt.core.own import OwnCost, OwnLoss
from edgeopt.core.scaling import Scaling
from edgeopt.core.softmax import SoftmaxCost
from edgeopt.core.stacks import Stacks


def build_cost(
    problem: Problem, shards: Sequence[Shard], scaling: Scaling, nodes: int, effort: Effort
) -> Cost:
    """`nodes` is the size of the fleet, whose F is the mean of its f_i."""
    row_weight = nodes / scaling.row_count
    if isinstance(problem.loss, OwnLoss):
        return OwnCost(problem, shards, effort, problem.loss, row_weight)
    kind = SoftmaxCost if isinstance(problem.loss, Softmax) else LinearCost
    return kind(problem, shards, effort, Stacks(problem, shards, scaling, row_weight))
