"""Logs with a row for each reading, and the containers beside text. The join's oracle is pandas' merge_asof."""

import gzip
import io
import json
import os
import sys
import zipfile
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import edgeopt
from edgeopt.data import ReadOptions, read_features, read_training
from edgeopt.data.dataset import TimeOptions
from edgeopt.data.formats.long import gather
from edgeopt.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Nodes with fewer than 3 rows")
LOGS = Path(__file__).parent / "logs"
START = 1_709_251_200
# The file, its target, its rows, and scikit-learn's weights of temp and hum.
CASES = [
    ("mqtt_topic_value.log", "shed/power", 13, [-2.0390, 0.5186]),
    ("ha_history_long.csv", "sensor.power", 12, [-2.0379, 0.5238]),
    ("influx_annotated_long.csv", "power", 12, [-2.0337, 0.5181]),
    ("mqtt_two_topics.log", "power", 20, [-2.0308, 0.5147]),
    ("mqtt_syslog_stamp.log", "power", 20, [-2.0308, 0.5147]),
    *(
        (name, "power", 30, [-2.0273, 0.5077])
        for name in (
            "archive.sdb",
            "influx_line_protocol.lp",
            "json_array.json",
            "one_csv.zip",
            "readings.parquet",
        )
    ),
]


@pytest.fixture
def read(tmp_path):
    def read(content, target="y", **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_training([path], ReadOptions(target, **options))

    return read


def whole(data):
    return np.column_stack([data.tables[0].rows, data.tables[0].targets]).tolist()


def iso(seconds):
    return datetime.fromtimestamp(START + seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize(("name", "target", "rows", "weights"), CASES, ids=[case[0] for case in CASES])
def test_a_logger_s_file_is_fitted_and_predicted_from(name, target, rows, weights):
    data = read_training([LOGS / name], ReadOptions(target))
    assert (len(data.tables[0].targets), data.warnings) == (rows, [])
    job = edgeopt.Job(format=2, data={"path": str(LOGS / name), "target": target}, model={"loss": "squared"})
    model = edgeopt.run(job, engine="array").model
    assert [feature.replace("/", ".").split(".")[-1] for feature in model.features] == ["temp", "hum"]
    assert_allclose(model.weights, weights, atol=6e-5)
    predicted = np.asarray(model.predict(LOGS / name))
    assert len(predicted) == rows + data.tables[0].skipped
    assert_allclose(predicted[~np.isnan(predicted)], data.tables[0].targets, atol=3)


@pytest.mark.slow
def test_real_nodes_each_read_their_own_format(site):
    names = [case[0] for case in CASES[-5:]]
    site.names = [f"n{number}" for number in range(len(names))]
    site.start_broker()
    for node, name in zip(site.names, names, strict=True):
        site.start_node(node, data=str(LOGS / name))
    site.wait_until_up(site.names)
    site.submit(period_s=0, data={"target": "power"})
    site.finish()
    assert_allclose(edgeopt.load_model(site.folder / "out/model.json").weights, CASES[-1][3], atol=6e-5)


def test_what_cannot_be_read_names_the_way_out(monkeypatch):
    with pytest.raises(InputError, match=r"Save it as \.xlsx or CSV"):
        read_training([LOGS / "readings.xls"], ReadOptions("power"))
    with pytest.raises(InputError, match="mixes the fields temp, hum, power"):
        read_training([LOGS / "influx_annotated_long.csv"], ReadOptions("_value"))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"edgeopt\[parquet\]"):
        read_training([LOGS / "readings.parquet"], ReadOptions("power"))


def lines(form, readings, top=""):
    return top + "".join(form(t, name, value) + "\n" for t, name, value in readings)


def frame(readings):
    times, names, values = zip(*readings, strict=True)
    stamps = pd.to_datetime(np.array(times) + START, unit="s", utc=True).tz_convert("Asia/Tokyo")
    return pd.DataFrame({"time": stamps, "name": names, "value": values})


def clock(seconds, form):
    return datetime.fromtimestamp(START + seconds, UTC).strftime(form)


FORMS = {
    "csv": lambda r: lines(lambda t, n, v: f"{iso(t)},{n},{v}", r, "Export 7\ntime,sensor,value\n"),
    "csv sorted by series": lambda r: lines(
        lambda t, n, v: f'"{n}",{v},{(START + t) * 1000}',
        sorted(r, key=lambda one: one[1]),
        "name,value,ts\n",
    ),
    "csv in German": lambda r: lines(
        lambda t, n, v: f"{clock(t, '%d.%m.%Y;%H:%M:%S')};{n};{str(v).replace('.', ',')}",
        r,
        "Datum;Zeit;Größe;Wert\n",
    ),
    "csv with no header": lambda r: lines(lambda t, n, v: f"{clock(t, '%Y-%m-%d %H:%M:%S')} {n} {v}", r),
    "bare topics": lambda r: lines(lambda t, n, v: f"{START + t}.5 home/Living room/{n} {v}", r),
    "times of day": lambda r: lines(lambda t, n, v: f"{clock(t - 900, '%H:%M:%S')} MQT: stat/{n} = {v}", r),
    "syslog over New Year": lambda r: lines(
        lambda t, n, v: f"{clock(t - 60 * 86400 - 900, '%b %e %H:%M:%S')} pi sub[7]: esp/{n} {v}", r
    ),
    "a topic each": lambda r: lines(
        lambda t, n, v: f'{iso(t)} tele/{n}/SENSOR {{"Chip": {{"{n}": {v}}}}}', r
    ),
    "a bridge": lambda r: lines(
        lambda t, n, v: json.dumps({"tst": START + t, "topic": f"esp/{n}", "qos": 0, "payload": str(v)}), r
    ),
    "long JSON array": lambda r: frame(r).to_json(orient="records", date_format="iso", indent=1),
    "line protocol": lambda r: lines(lambda t, n, v: f"a\\ b,k=c\\,d {n}={v} {(START + t) * 10**9}", r),
    "long Parquet": lambda r: frame(r).to_parquet(),
    "zipped": lambda r: zipped(
        {"a/log.csv": FORMS["csv"](r), "__MACOSX/._log.csv": "\0", "README.txt": "Hello"}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_series_are_joined_as_pandas_joins_them(read, form):
    rng = np.random.default_rng(len(form))
    # The times differ in their last digit, so that no two readings are equally near.
    times = {
        name: np.sort(rng.choice(60, 50, replace=False)) * 60 + late
        for name, late in zip("aby", (7, 41, 0), strict=True)
    }
    series = {
        name: pd.DataFrame({"t": own, name: rng.normal(size=50).round(2)}) for name, own in times.items()
    }
    readings = sorted(
        (int(t), name, value) for name, own in series.items() for t, value in own.to_numpy().tolist()
    )
    expected = series["y"]
    for name in "ab":
        expected = pd.merge_asof(expected, series[name], on="t", direction="nearest", tolerance=30)
    data = read(FORMS[form](readings), features=["a", "b"])
    assert (whole(data), data.warnings) == (expected[["a", "b", "y"]].dropna().to_numpy().tolist(), [])


def test_a_value_holds_in_a_log_of_changes_or_as_the_job_says(read):
    readings = [
        (0, "a", 1),
        (1210, "a", "unavailable"),
        (1790, "a", 2),
        *((600 * n, "y", n) for n in range(5)),
    ]
    export = lines(
        lambda t, n, v: f"{n},{v},{iso(t)}", readings, "entity_id,state,last_changed,hvac_action\n"
    )
    climate = f"climate.hall,heat,{iso(0)},heating\nswitch.pump,on,{iso(0)}\nswitch.pump,off,{iso(2000)}\n"
    data = read(export + climate)
    assert (data.features, whole(data)) == (
        ["a", "switch.pump"],
        [[1, 1, 0], [1, 1, 1], [2, 0, 3], [2, 0, 4]],
    )
    assert "text" in data.left_out["climate.hall"]
    assert read(export + climate, "switch.pump", labels=None, features=["y"]).classes == ["off", "on"]
    topics = lines(lambda t, n, v: f"{iso(t)} s/{n} {v}", readings)
    assert whole(read(topics, features=["a"])) == [[1, 0], [2, 3]]
    assert whole(read(topics, time=TimeOptions(hold=700), valid={"y": [0, 3]}))[:2] == [[1, 0], [1, 1]]


RADIO = "".join(
    json.dumps({"time": iso(60 * n + own), "model": "Tower", "id": own, "t": own * n * n, "ok": n % 2 == 0})
    + "\n"
    for n in range(4)
    for own in (3, 5)
)


def test_devices_on_one_topic_are_told_apart(read):
    assert whole(read(RADIO, "5.t", features=["Tower/3.t", "3.ok"])) == [
        [0, 1, 0],
        [3, 0, 5],
        [12, 1, 20],
        [27, 0, 45],
    ]
    assert read(RADIO, "in", features=["out"], rename={"*/3.t": "out", "*/5.t": "in"}).features == ["out"]
    with pytest.raises(InputError, match=r'"t" could be "Tower/3\.t" or "Tower/5\.t"'):
        read(RADIO, "t", time=TimeOptions(every=60))


def test_a_switch_s_state_is_no_long_table_s_value(read):
    hall, plug = '{"temp": 1.5, "link": 7}', '{"y": 2, "link": 9, "state": "ON", "type": "plug"}'
    log = lines(
        lambda t, n, v: f"{iso(t)} z/{n} {v}",
        [(0, "hall", hall), (1, "plug", plug), (2, "up/state", "online")],
    )
    assert whole(read(log, "z/plug.y", features=["temp", "hall.link", "state"])) == [[1.5, 7, 1, 2]]


def test_a_tag_or_a_column_makes_nodes(read):
    points = [(60 * n, room, n + shift) for n in range(3) for room, shift in (("hall", 0), ("shed", 10))]
    protocol = lines(
        lambda t, room, v: f'air,room={room} a={v}i,s="x, \\"y\\" z=1",y={2 * v} {START + t}', points
    )
    table = lines(
        lambda t, room, v: f"{iso(t)},{room},a,{v}\n{iso(t)},{room},y,{2 * v}",
        points,
        "time,room,field,value\n",
    )
    for content in (protocol, table):
        data = read(content, split_by="room")
        assert whole(data) == [[v, 2 * v] for v in (0, 1, 2, 10, 11, 12)]
        assert data.tables[0].groups == ["hall"] * 3 + ["shed"] * 3


def test_influx_s_csv_may_change_its_header(read):
    first = lines(lambda t, n, v: f",,0,{iso(t)},{v},{n},air", [(0, "a", 1), (60, "a", 2)])
    second = lines(lambda t, n, v: f",,1,{n},air,{v},{iso(t)}", [(0, "y", 3), (60, "y", 5)])
    content = (
        f"#group,false\n,result,table,_time,_value,_field,_measurement\n{first}\n"
        f"#group,false\n,result,table,_field,_measurement,_value,_time\n{second}"
    )
    assert whole(read(content)) == [[1, 3], [2, 5]]


def test_a_series_has_one_name_in_all_of_a_folder_s_files(tmp_path):
    for day, more in enumerate(["", f'{iso(86400)} z/attic {{"t": 9}}\n']):
        times = [day * 86400 + 60 * n for n in range(3)]
        text = "".join(f'{iso(t)} z/hall {{"t": {t}, "h": 1}}\n{iso(t)} z/plug {{"y": 2}}\n' for t in times)
        (tmp_path / f"{day}.log").write_text(more + text)
    data = read_training([tmp_path], ReadOptions("y"))
    assert (data.features, len(whole(data)), list(data.left_out)) == (["z/hall.t", "h"], 6, ["z/attic.t"])


def test_data_long_names_the_columns(read, tmp_path):
    content = lines(
        lambda t, n, v: f"{iso(t)},{n},{v},9", [(0, 7, 1), (0, 8, 2), (60, 7, 3), (60, 8, 4)], "t,k,v,q\n"
    )
    assert whole(read(content, "8", long=("k", "v"))) == [[1, 2], [3, 4]]
    keys = {"path": str(tmp_path / "log"), "target": "8", "long": {"name": "k", "value": "v"}}
    job = edgeopt.Job(format=2, data=keys, model={"loss": "squared", "l2": 0}, network={"nodes": 1})
    edgeopt.run(job, engine="array").model.save(tmp_path / "model.json")
    model = edgeopt.load_model(tmp_path / "model.json")
    assert_allclose(model.predict(tmp_path / "log"), [2, 4])
    assert (model.format, model.predict({"7": [5]}).round(6).tolist()) == (2, [6])
    with pytest.raises(InputError, match=r'no column "w" \(data.long\)'):
        read(content, "8", long=("k", "w"))


WIDE = {
    "a name and a value": ("time,name,value,y\n{0},y,1,2\n{1},a,3,4\n", "y"),
    "under a title": ("name,value,time\n\ntime,a,y\n{0},1,2\n{1},3,4\n", "y"),
    "under many settings": (
        "name,value,unit\n" + "gain,high,dB\n" * 40 + "time,a,y\n{0},1,2\n{1},3,4\n",
        "y",
    ),
    "the value as the target": ("time,sensor,a,value\n{0},value,1,2\n{1},b,3,4\n", "value"),
    "topics and no header": ("{0} a/b 1 2\n{1} a/c 3 4\n", "4"),
    "paths": ("file a y\n/x/1 1 2\n/x/2 3 4\n", "y"),
    "two topics with whole rows": (
        '{0} a/b {{"a": 1, "y": 2}}\n{1} a/c {{"a": 3, "y": 4}}\n{1} a/up 17\n',
        "y",
    ),
    "an array under a comment": ('// Export\n[{{"a": 1, "y": 2}}, {{"a": 3, "y": 4}}]', "y"),
    "an array of rows": ('[["a", "y"], [1, 2], [3, 4]]', "y"),
    "an answer of a web service": (
        '{{"channel": {{"id": 1}}, "feeds": [{{"a": "1", "y": 2}}, {{"a": 3, "y": 4}}]}}',
        "y",
    ),
}


@pytest.mark.parametrize("form", WIDE)
def test_a_wide_table_is_never_taken_for_long(read, form):
    content, target = WIDE[form]
    assert whole(read(content.format(iso(0), iso(60)), target)) == [[1, 2], [3, 4]]


def test_a_syslog_stamp_takes_its_year_from_the_file(tmp_path):
    path = tmp_path / "log"
    path.write_text(
        "".join(f'{day} 23:00:00 a/b {{"a": {n}, "y": 1}}\n' for n, day in enumerate(["Dec 31", "Jan  1"]))
    )
    os.utime(path, (START, START))
    table = read_training([path], ReadOptions("y", time=TimeOptions(zone="+01:00"))).tables[0]
    assert table.times.tolist() == [
        pd.Timestamp(day + "T22:00Z").timestamp() for day in ("2023-12-31", "2024-01-01")
    ]


def test_a_few_damaged_lines_are_skipped_and_named(read):
    good = (LOGS / "influx_line_protocol.lp").read_text().splitlines()
    data = read("\n".join([good[0], good[1][:20] + good[2], *good[3:-1], good[-1][:-6]]), "power")
    assert len(data.tables[0].targets) == 27
    assert "line 2, line 29" in data.warnings[0]
    with pytest.raises(InputError, match=r"line 31: .* set data\.bad_rows"):
        read("\n".join([*good, *["shed temp"] * 4]), "power")
    cut = read((LOGS / "json_array.json").read_text()[:-20], "power")
    assert (len(cut.tables[0].targets), cut.tables[0].skipped) == (29, 1)


def test_a_long_json_array_is_read_across_blocks(read):
    rows = np.random.default_rng(0).normal(size=(3000, 2)).tolist()
    assert whole(read(gzip.compress(json.dumps([{"a": a, "y": y} for a, y in rows]).encode()))) == rows


FAULTS = [
    ("s/a 1\ns/y 2\ns/a 3\ns/y 4\n", "s/y", "mosquitto_sub -F"),
    ("name,value,unit\na,1,V\ny,2,V\n", "y", "no column of times"),
    ((LOGS / "ha_history_long.csv").read_text(), "sensor.powr", 'Did you mean "sensor.power"'),
    (zipped({"a.csv": "a,y\n1,2\n", "b.csv": "a,y\n1,2\n"}), "y", "2 files (a.csv, b.csv)"),
    (zipped({"a.zip": zipped({"a.csv": "a,y\n1,2\n"})}), "y", "Unpack it"),
    ((LOGS / "readings.parquet").read_bytes()[:-9], "y", "damaged or incomplete Parquet"),
    ('[{"a": 1, "y": 2}, {"a": 1 "y": 2}, {"a": 1, "y": 2}]', "y", "item 2 is not a JSON object"),
]


@pytest.mark.parametrize(("content", "target", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_named(read, content, target, message):
    with pytest.raises(InputError) as error:
        read(content, target)
    assert message in str(error.value)


def test_too_many_series_are_refused_at_the_line_that_passes_the_limit(read, monkeypatch):
    monkeypatch.setattr(gather, "MAX_SERIES", 100)
    with pytest.raises(InputError, match=r"line 101: .* more series than the limit"):
        read("".join(f"{iso(n)} s/{n} 1\n" for n in range(200)), "s/1")


def test_without_the_target_the_features_give_the_rows(tmp_path):
    path = tmp_path / "log"
    path.write_text(
        lines(lambda t, n, v: f"{iso(t)} s/{n} {v}", [(0, "a", 1), (1, "b", 2), (60, "a", 3), (61, "b", 4)])
    )
    assert_array_equal(read_features(path, ["s/b", "s/a"], rows_at="s/y"), [[2, 1], [4, 3]])


@pytest.mark.parametrize(("name", "target"), [case[:2] for case in CASES])
def test_a_damaged_file_gives_finite_rows_or_an_input_error(read, name, target):
    rng, content = np.random.default_rng(1), (LOGS / name).read_bytes()
    for turn in range(int(os.environ.get("EDGEOPT_FUZZ", 20))):
        at, size = rng.integers(len(content)), rng.choice([0, 1, 1, 5, 40, 10_000])
        instead = [b"", b"9", b"-", b"\0", b'"', b"{", b"\n", b",", b" ", b"\\", b"\xff", b"e999"][
            rng.integers(12)
        ]
        with suppress(InputError):
            time = TimeOptions(every=600) if turn % 2 else None
            assert np.isfinite(
                whole(read(content[:at] + instead + content[at + size :], target, time=time))
            ).all()
