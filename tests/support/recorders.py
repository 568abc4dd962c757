"""Made-up databases with the tables and indexes of Home Assistant's recorder."""

import sqlite3
from contextlib import closing

import numpy as np

START, HOUR, DAY = 1_709_251_200, 3600, 86_400
_STATISTICS = """
CREATE TABLE {0} (
    id INTEGER NOT NULL PRIMARY KEY, created DATETIME, created_ts FLOAT, metadata_id INTEGER, start DATETIME,
    start_ts FLOAT, mean FLOAT, mean_weight FLOAT, min FLOAT, max FLOAT, last_reset DATETIME, last_reset_ts FLOAT,
    state FLOAT, sum FLOAT
);
CREATE INDEX ix_{0}_start_ts ON {0} (start_ts);
CREATE UNIQUE INDEX ix_{0}_statistic_id_start_ts ON {0} (metadata_id, start_ts);
"""
TABLES = f"""
PRAGMA journal_mode = WAL;
CREATE TABLE states_meta (metadata_id INTEGER NOT NULL PRIMARY KEY, entity_id VARCHAR(255));
CREATE TABLE states (
    state_id INTEGER NOT NULL PRIMARY KEY, entity_id CHAR(0), state VARCHAR(255), attributes CHAR(0),
    event_id SMALLINT, last_changed CHAR(0), last_changed_ts FLOAT, last_reported_ts FLOAT, last_updated CHAR(0),
    last_updated_ts FLOAT, old_state_id INTEGER, attributes_id INTEGER, context_id CHAR(0), context_user_id CHAR(0),
    context_parent_id CHAR(0), origin_idx SMALLINT, context_id_bin BLOB, context_user_id_bin BLOB,
    context_parent_id_bin BLOB, metadata_id INTEGER
);
CREATE TABLE statistics_meta (
    id INTEGER NOT NULL PRIMARY KEY, statistic_id VARCHAR(255), source VARCHAR(32),
    unit_of_measurement VARCHAR(255), has_mean BOOLEAN, has_sum BOOLEAN, name VARCHAR(255)
);
CREATE TABLE recorder_runs (
    run_id INTEGER NOT NULL PRIMARY KEY, start DATETIME NOT NULL, "end" DATETIME, closed_incorrect BOOLEAN,
    created DATETIME
);
{_STATISTICS.format("statistics")}{_STATISTICS.format("statistics_short_term")}
"""
INDEXES = """
CREATE UNIQUE INDEX ix_states_meta_entity_id ON states_meta (entity_id);
CREATE UNIQUE INDEX ix_statistics_meta_statistic_id ON statistics_meta (statistic_id);
CREATE INDEX ix_states_attributes_id ON states (attributes_id);
CREATE INDEX ix_states_metadata_id_last_updated_ts ON states (metadata_id, last_updated_ts);
CREATE INDEX ix_states_old_state_id ON states (old_state_id);
CREATE INDEX ix_states_context_id_bin ON states (context_id_bin);
CREATE INDEX ix_states_last_updated_ts ON states (last_updated_ts);
"""


def write_recorder(path, states, statistics=None, runs=(), indexes=INDEXES):
    """`states` has (seconds after START, state) by entity, and `statistics` (seconds, mean, state, sum)."""
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript("PRAGMA synchronous = OFF;" + TABLES + indexes)
        database.executemany("INSERT INTO states_meta VALUES (?, ?)", enumerate(states, 1))
        rows = [(START + t, at, state) for at, own in enumerate(states.values(), 1) for t, state in own]
        rows.sort(key=lambda row: row[0])
        database.executemany(
            "INSERT INTO states (last_updated_ts, metadata_id, state) VALUES (?, ?, ?)", rows
        )
        for at, (entity, own) in enumerate((statistics or {}).items(), 1):
            database.execute("INSERT INTO statistics_meta (id, statistic_id) VALUES (?, ?)", (at, entity))
            database.executemany(
                "INSERT INTO statistics (metadata_id, start_ts, mean, state, sum) VALUES (?, ?, ?, ?, ?)",
                ((at, START + t, *values) for t, *values in own),
            )
        database.executemany('INSERT INTO recorder_runs (start, "end") VALUES (?, ?)', runs)
    return path


def changes(times, values):
    """A repeated value makes no row."""
    values = np.asarray(values)
    keep = np.append(True, values[1:] != values[:-1])
    return list(zip(np.asarray(times, float)[keep].tolist(), map(str, values[keep].tolist()), strict=True))


def write_house(path, others, days=10, statistics_days=0, step=600, seed=0):
    """A house whose power follows the hour, and the outdoor temperature and a timer of an hour before.

    Its noise has a deviation of 20. The `others` drift, switch, count, talk, or come and go, and tell nothing.
    """
    rng, count = np.random.default_rng(seed), max(days, statistics_days) * DAY // step
    times, an_hour = np.arange(count) * step, HOUR // step

    def drift(hours):
        kernel = np.exp(-np.arange(5 * hours * an_hour) / (hours * an_hour))
        return np.convolve(rng.normal(size=count + len(kernel) - 1), kernel, "valid") / np.linalg.norm(kernel)

    outdoor, timer = 8 + 4 * drift(3), drift(1) > 0.5
    earlier = np.roll(-40 * outdoor + 300 * timer, an_hour)
    power = 900 + 150 * np.sin(2 * np.pi * times / DAY) + earlier + rng.normal(0, 20, count)
    values = {
        "sensor.power": power.round(),
        "sensor.outdoor": outdoor.round(1),
        "switch.timer": np.where(timer, "on", "off"),
    }
    for number in range(others):
        kind = number % 8
        if kind < 3:
            values[f"sensor.room_{number}"] = (20 + drift(2 + 8 * kind)).round(1)
        elif kind == 3:
            values[f"light.lamp_{number}"] = np.where(drift(2) > 0.8, "on", "off")
        elif kind == 4:
            values[f"sensor.energy_{number}"] = rng.exponential(0.03, count).cumsum().round(1)
        elif kind == 5:
            values[f"media_player.box_{number}"] = np.where(drift(3) > 1, "playing", "idle")
        elif kind == 6:
            values[f"sensor.flaky_{number}"] = np.where(
                drift(9) > 0, drift(5).round(1).astype(str), "unavailable"
            )
        else:
            values[f"sensor.battery_{number}"] = np.full(count, 100.0)
    recent = times >= times[-1] + step - days * DAY
    states = {name: changes(times[recent] + rng.uniform(0, 5), own[recent]) for name, own in values.items()}
    hourly = {name: own.reshape(-1, an_hour) for name, own in values.items() if own.dtype == float}
    statistics = {
        name: [
            (hour * HOUR, None, row[-1], row[-1])
            if "energy" in name
            else (hour * HOUR, sum(row) / an_hour, None, None)
            for hour, row in enumerate(own[:-1].tolist())
        ]
        for name, own in hourly.items()
        if statistics_days
    }
    return write_recorder(path, states, statistics)
