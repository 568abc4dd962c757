"""A job's [[scenario]]: what happens to the fleet, and when."""

import asyncio
import math
from collections.abc import Mapping, Sequence

from edgeopt.job.schema import Incident
from firmware_sim.machine import Machine
from firmware_sim.network import Broker

BROKER_RESTART_S = 5.0


def schedule(scenario: Sequence[Incident], machines: Mapping[str, Machine], broker: Broker) -> None:
    loop = asyncio.get_running_loop()

    def recover() -> None:
        broker.outages -= 1

    for incident in scenario:
        at_s, for_s = incident.at_s, incident.for_s or math.inf
        if incident.event == "broker_restart":
            loop.call_at(at_s, broker.crash)
            loop.call_at(at_s + (incident.for_s or BROKER_RESTART_S), recover)
        for link in map(frozenset, incident.links or ()):
            loop.call_at(at_s, broker.cut_links.append, link)
            if incident.for_s:
                loop.call_at(at_s + for_s, broker.cut_links.remove, link)
        for machine in (machines[name] for name in incident.nodes or ()):
            match incident.event:
                case "power_cut":
                    loop.call_at(at_s, machine.unplug, for_s)
                case "torn_write":
                    loop.call_at(at_s, machine.unplug_in_next_write, for_s)
                case "radio_outage":
                    machine.link.outages.append((at_s, at_s + for_s))
                case "clock_drift":
                    loop.call_at(at_s, machine.processor.drift, incident.ppm or 0)
