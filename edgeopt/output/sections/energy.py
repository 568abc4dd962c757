"""The report's sections on a simulated run: the energy used, and when each node was up."""

from edgeopt.fleet.outcome import Simulation
from edgeopt.output import charts, page


def energy_sections(simulation: Simulation) -> str:
    energy = page.section(
        "Energy",
        page.text(energy_summary(simulation)),
        page.side_by_side(*charts.cost_of_accuracy(simulation)),
        _by_node(simulation),
    )
    batteries = charts.batteries(simulation) if simulation.battery else ""
    return energy + page.section("Who was up", page.side_by_side(charts.timeline(simulation), batteries))


def energy_summary(simulation: Simulation) -> str:
    totals: dict[str, float] = {}
    for own in simulation.energy_j.values():
        totals = {cause: joules + totals.get(cause, 0) for cause, joules in own.items()}
    total, (unit, unit_s) = sum(totals.values()), charts.time_unit(simulation.seconds)
    shares = ", ".join(f"{joules / total:.1%} {cause}" for cause, joules in totals.items() if joules)
    return f"Simulated: {simulation.seconds / unit_s:.3g} {unit} and {total:,.1f} J ({shares or 'none'})."


def _by_node(simulation: Simulation) -> str:
    nodes, cut = list(simulation.energy_j.items()), ""
    if len(nodes) > page.MAX_ROWS:
        cut = f"These are the {page.MAX_ROWS:,} that used the most. result.json has all {len(nodes):,} nodes."
        nodes = sorted(nodes, key=lambda entry: -sum(entry[1].values()))[: page.MAX_ROWS]
    rows = (
        [name, *(f"{joules:,.2f}" for joules in [sum(own.values()), *own.values()])] for name, own in nodes
    )
    return page.table(["node", "total (J)", *(f"{cause} (J)" for cause in nodes[0][1])], rows) + page.note(
        cut
    )
