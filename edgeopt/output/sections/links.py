"""The report's Links section: the graph, and the messages lost on each link."""

import numpy as np

from edgeopt.job.schema import Job
from edgeopt.output import charts, graph_chart, page
from edgeopt.output.result import Result
from edgeopt.output.traffic import LinkTraffic, link_traffic

MAX_LISTED = 200
FEW = 24  # with more link directions than this, a histogram says more than the table


def links_section(job: Job, result: Result) -> str:
    traffic = link_traffic(job, result)
    if not traffic.graph.link_count:
        return ""
    drawn, shares = graph_chart.nodes_to_draw(traffic), traffic.share_missed[traffic.worst_first]
    missed = bool(shares.any())
    spread = charts.histogram(shares) if missed and len(shares) > FEW else ""
    part = f"The picture shows {len(drawn):,} of the {traffic.graph.size:,} nodes, around "
    part += "the worst link. " if missed else f"{traffic.names[drawn[0]]}. "
    listing = _table(traffic) if missed else ""
    return page.section(
        "Links",
        page.text(_summary(job, traffic)),
        page.side_by_side(graph_chart.draw(traffic, drawn), spread or listing),
        page.note(
            part * (len(drawn) < traffic.graph.size)
            + "The half of a link next to a node shows the share of that node's messages that did not get across. "
            * missed
            + "Nothing was counted on a dotted half. " * (len(shares) < len(traffic.share_missed))
            + "A cross is a node that is missing from the model." * bool(traffic.missing)
        ),
        listing if spread else "",
        page.note(
            f"These are the {MAX_LISTED} worst of {len(shares):,} directions. result.json has them all."
            * (missed and len(shares) > MAX_LISTED)
        ),
    )


def _summary(job: Job, traffic: LinkTraffic) -> str:
    heard, lost, down = (int(own.sum()) for own in (traffic.heard, traffic.lost, traffic.down))
    graph = f"{page.counted(traffic.graph.link_count, 'link')} ({job.network.topology or 'edges'})."
    if not (due := heard + lost + down):
        return f"{graph} The nodes counted no message on them."
    if heard == due:
        return f"{graph} All {due:,} messages between neighbours arrived in time."
    fates = {"were lost or late": lost, "were never sent, since the link was down": down}
    told = " and ".join(f"{count:,} ({count / due:.1%}) {fate}" for fate, count in fates.items() if count)
    return f"{graph} Of {due:,} messages between neighbours, {told}."


def _table(traffic: LinkTraffic) -> str:
    graph, names = traffic.graph, traffic.names
    counts = {"arrived": traffic.heard, "lost": traffic.lost, "link down": traffic.down}
    counts = {title: own for title, own in counts.items() if np.any(own)}
    rows = (
        [
            names[graph.peer[end]],
            names[graph.owner[end]],
            *(f"{own[end]:,}" for own in counts.values()),
            f"{traffic.share_missed[end]:.1%}",
        ]
        for end in traffic.worst_first[:MAX_LISTED]
    )
    return page.table(["from", "to", *counts, "missed"], rows, words=2)
