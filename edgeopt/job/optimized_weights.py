"""Mixing weights optimised for the fastest consensus, given each link's failure probability."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.special import logsumexp, softmax

from edgeopt.core.arrays import Array
from edgeopt.core.network.graph import Graph
from edgeopt.core.network.mixing import mean_square_mixing, metropolis
from edgeopt.errors import InputError

MAX_LINKS = 500


def optimized_weights(graph: Graph, link_failure: Array) -> Array:
    """Minimise μ̄², the top eigenvalue of E[W²] − 11ᵀ/N, which is convex in the weights.

    Every W stays nonnegative with a positive diagonal, as the methods' proofs assume. The top
    eigenvalue is nonsmooth, so ever sharper soft maxima (log-sum-exp) stand in for it.
    """
    if graph.link_count > MAX_LINKS:
        raise InputError(f'network.weights = "optimized" takes up to {MAX_LINKS} links. Use "metropolis".')
    if not graph.link_count:
        return metropolis(graph)
    first = np.flatnonzero(graph.owner < graph.peer)
    link = np.empty(len(graph.owner), np.intp)
    link[first] = link[graph.opposite[first]] = np.arange(len(first))
    incidence = (np.eye(graph.size)[graph.owner[first]] - np.eye(graph.size)[graph.peer[first]]).T
    up = 1 - link_failure[first]

    def soft_top(weights: Array, softness: float) -> tuple[float, Array]:
        values, vectors = np.linalg.eigh(mean_square_mixing(graph, weights[link], link_failure))
        across = vectors.T @ incidence  # how much each eigenvector differs along each link
        mixed = across - (across * (up * weights)) @ incidence.T @ incidence
        gradients = across * (4 * up * (1 - up) * weights * across - 2 * up * mixed)
        return softness * logsumexp(values / softness), softmax(values / softness) @ gradients

    weights = metropolis(graph)[first]
    rows = LinearConstraint(np.abs(incidence), ub=1 - 1 / graph.size)
    gap = 1 - soft_top(weights, 1e-12)[0]
    for softness in max(gap, 1e-6) * np.array([1e-1, 1e-2, 1e-3, 1e-4]):
        options = {"maxiter": 100, "ftol": softness * 1e-3}
        bounds = [(1e-4, 1)] * len(first)
        found = minimize(
            soft_top, weights, (softness,), "SLSQP", True, bounds=bounds, constraints=rows, options=options
        )
        if soft_top(found.x, 1e-12)[0] < soft_top(weights, 1e-12)[0]:
            weights = found.x
    return weights[link]
