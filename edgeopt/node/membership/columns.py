"""Schema agreement: from the nodes' offers to the columns and labels that they fit together."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import chain

from edgeopt.data import MAX_LEVELS
from edgeopt.data.assemble import sort_labels
from edgeopt.data.categories import level_names
from edgeopt.data.table.header import fold
from edgeopt.data.table.units import shared_units
from edgeopt.errors import InputError, listed
from edgeopt.job.shards import suits
from edgeopt.protocol.messages import MAX_WEIGHTS, Offer, Schema

_LAG = re.compile(r"\[-[\d.]+[a-z]+\]$")


def without_nearly_empty(offers: Mapping[str, Offer]) -> dict[str, Offer]:
    """Take each column that is nearly empty on some node out of every offer, so that the nodes agree.

    A column stays if a node of the release has it, which cannot leave one out; all do if none would be left.
    """
    thin = {fold(name) for offer in offers.values() for name in offer.nearly_empty or ()}
    for offer in offers.values():
        if thin and offer.nearly_empty is None:
            thin -= set(map(_source_of, offer.columns.plain))
    if not thin:
        return dict(offers)
    narrowed = {}
    for node, offer in offers.items():
        plain = [name for name in offer.columns.plain if _source_of(name) not in thin]
        features = plain + level_names(offer.columns.categories)
        if not features:
            return dict(offers)
        narrowed[node] = offer.model_copy(
            update={"columns": offer.columns.model_copy(update={"features": features})}
        )
    return narrowed


def _source_of(feature: str) -> str:
    """Return the column of which a feature, such as the lag "temp[-1h]", is made."""
    return fold(_LAG.sub("", feature))


def odd_ones(offers: Mapping[str, Offer]) -> dict[str, str]:
    """Return the nodes whose columns differ from most nodes', each with the difference."""
    kinds = {name: _kind(offer.columns) for name, offer in offers.items()}
    if not kinds:
        return {}
    ((common, _),) = Counter(kinds.values()).most_common(1)
    usual = next(offers[name].columns for name in kinds if kinds[name] == common)
    return {name: _difference(offers[name].columns, usual) for name in kinds if kinds[name] != common}


def shared_columns(offers: Mapping[str, Offer], loss: str) -> Schema:
    """Merge the offers' columns, levels and labels. Raises `InputError` if no model can be fitted to them."""
    own = [offer.columns for offer in offers.values()]
    categories = _shared_levels(own)
    features = own[0].plain + level_names(categories)
    if own[0].target is None:  # a LIBSVM file ends at its own highest index
        features = sorted(
            {name for columns in own for name in columns.features}, key=lambda name: (len(name), name)
        )
    classes = (
        None if own[0].classes is None else sort_labels(chain(*(columns.classes or () for columns in own)))
    )
    if classes is not None and not suits(loss, len(classes)):
        found = listed(
            f"{name}: {' and '.join(map(str, o.columns.classes or ()))}" for name, o in offers.items()
        )
        raise InputError(f"A classifier needs two labels, and the nodes' rows have {len(classes)} ({found}).")
    if (count := len(features) * (len(classes or ()) if loss == "softmax" else 1)) > MAX_WEIGHTS:
        raise InputError(
            f"The model has {count:,} weights, and nodes can report {MAX_WEIGHTS:,}. "
            "Use fewer features or classes, or --engine array."
        )
    marks = [columns.decimal_seen for columns in own if columns.decimal_seen]
    return Schema(
        features=features,
        target=own[0].target,
        classes=classes,
        decimal_seen=next(iter(marks), None),
        categories=categories,
        recipe=own[0].recipe,
        units=shared_units((f"the data of {node}", o.columns.units or {}) for node, o in offers.items())
        or None,
    )


def _shared_levels(own: list[Schema]) -> dict[str, list[str]]:
    """Merge the levels of each categorical column, by position: every node lists those in the job's order."""
    by_column = zip(*(columns.categories.values() for columns in own), strict=False)
    levels = {
        name: sorted(set(chain(*lists))) for name, lists in zip(own[0].categories, by_column, strict=False)
    }
    for name, found in levels.items():
        if len(found) > MAX_LEVELS:
            raise InputError(
                f'The nodes have {len(found):,} levels of "{name}", and the limit is {MAX_LEVELS:,}. '
                "Take it out of data.categorical."
            )
    return levels


def _kind(columns: Schema) -> tuple[str, ...] | None:
    return None if columns.target is None else tuple(sorted(map(fold, columns.plain)))


def _difference(own: Schema, usual: Schema) -> str:
    if own.target is None or usual.target is None:
        return "of its file and the others', one is a table and one is LIBSVM"

    def beyond(a: Schema, b: Schema) -> str:
        return listed(f'"{name}"' for name in a.plain if fold(name) not in set(map(fold, b.plain)))

    lacks, extra = beyond(usual, own), beyond(own, usual)
    differences = " and ".join(filter(None, [lacks and f"lacks {lacks}", extra and f"also has {extra}"]))
    return (
        f"it has other columns: it {differences or 'repeats a name'}; data.features can choose those that all have, "
        "and data.rename can join two names"
    )
