"""The papers' experiments, by their names in `edgeopt reproduce`.

With J rows on every node, a job's f_i is the mean of the node's losses. So where a paper's f_i is
their sum, the job has J times the paper's step and a J-th of its penalty, and the same iterates.
"""

from collections.abc import Callable

from edgeopt.studies.papers import codgrad, dqn, dsgd, idling, idling_table, nesterov
from edgeopt.studies.study import Options, Study

STUDIES: dict[str, Callable[[Options], Study]] = {
    "idling": idling.savings,
    "idling-a1a": idling.a1a,
    "idling-faults": idling.faults,
    "idling-gossip": idling.gossip,
    "idling-table": idling_table.table,
    "dqn": dqn.savings,
    "dqn-persistent": dqn.persistent,
    "dqn-rivals": dqn.rivals,
    "codgrad": codgrad.against_cta,
    "nesterov": nesterov.failing_links,
    "nesterov-weights": nesterov.weights,
    "dsgd": dsgd.rate,
}
TAKES_DATA = "idling-a1a"
