"""The methods, by their names in a job file."""

from edgeopt.core.algorithm import Algorithm
from edgeopt.core.methods.admm.method import Admm
from edgeopt.core.methods.codgrad import Codgrad
from edgeopt.core.methods.dgd import Dgd
from edgeopt.core.methods.diffusion import Atc, Cta
from edgeopt.core.methods.dqn import Dqn, NetworkNewton
from edgeopt.core.methods.dsgd import CentralSgd, Dsgd
from edgeopt.core.methods.gossip import Gossip
from edgeopt.core.methods.nesterov import DNc, DNg, MdNc, MdNg
from edgeopt.core.methods.newton import Newton
from edgeopt.core.methods.push_sum import PushSum
from edgeopt.core.methods.tracking import Extra, GradientTracking, Nids

METHODS: dict[str, type[Algorithm]] = {
    "newton": Newton,
    "admm": Admm,
    "dgd": Dgd,
    "dqn": Dqn,
    "codgrad": Codgrad,
    "md-ng": MdNg,
    "md-nc": MdNc,
    "dsgd": Dsgd,
    "gossip": Gossip,
    "network-newton": NetworkNewton,
    "atc": Atc,
    "cta": Cta,
    "d-ng": DNg,
    "d-nc": DNc,
    "central-sgd": CentralSgd,
    "gradient-tracking": GradientTracking,
    "extra": Extra,
    "nids": Nids,
    "push-sum": PushSum,
}
