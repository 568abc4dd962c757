"""The methods, by their names in a job file."""

from edgeopt.core.method import Method
from edgeopt.core.methods.admm import Admm
from edgeopt.core.methods.dgd import Dgd

METHODS: dict[str, type[Method]] = {"admm": Admm, "dgd": Dgd}
