"""Compare what a release wrote with what today's code writes."""

import math

TOLERANCE = 1e-9


def assert_kept(old, new):
    """`new` holds all that `old` does. Mappings may gain keys, and floats may differ by `TOLERANCE`."""
    found = list(differences(old, new, ""))
    assert not found, "\n".join([f"{len(found)} differences:", *found[:30]])


def differences(old, new, where):
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key in new:
                yield from differences(old[key], new[key], f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}/{index}")
    elif not same(old, new):
        yield f"{where} was {old!r:.200} and is {new!r:.200}"


def same(old, new):
    if isinstance(old, float) and isinstance(new, float):
        both_nan = math.isnan(old) and math.isnan(new)
        return both_nan or math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
    return old == new


def without(table, *keys):
    return {key: value for key, value in table.items() if key not in keys}
