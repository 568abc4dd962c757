"""The Python API, used as docs/python.md shows it."""

import asyncio
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import psutil
import pytest
from support.fleets import made_up, pooled_fit, write_csv, write_job
from support.processes import read_json

import edgeopt
from edgeopt import EdgeoptError, EdgeoptWarning, InputError, Job

ROWS, Y = made_up()
RIDGE = Job(model={"loss": "squared"})
ENDLESS = RIDGE.but(stop={"rounds": 10**8, "tolerance": 0}, network={"nodes": 3})
FRAME = pd.DataFrame(ROWS, columns=list("abcd"))


def assert_pooled(model):
    pooled = pooled_fit(ROWS, Y)
    assert np.array(model.weights) * ROWS.std(axis=0) == pytest.approx(pooled[:-1], rel=1e-5)
    assert model.predict(ROWS).mean() == pytest.approx(pooled[-1], rel=1e-5)


def test_an_array_with_a_column_too_many_is_refused():
    wider = np.column_stack([Y, ROWS])
    of_array = edgeopt.run(RIDGE, ROWS, Y).model
    of_frame = edgeopt.run(RIDGE.but(data={"target": "0"}), pd.DataFrame(wider)).model
    for model in (of_array, of_frame):
        assert_pooled(model)
        with pytest.raises(InputError, match="needs rows of 4 values"):
            model.predict(wider)
    assert_pooled(edgeopt.run(RIDGE.but(data={"target": "5"}), np.column_stack([ROWS, Y])).model)


def test_the_public_names():
    assert all(getattr(edgeopt, name).__name__ == name for name in edgeopt.__all__)
    assert set(edgeopt.__all__) >= {"Job", "load_job", "run", "run_async", "load_model", "Objective"}
    assert not hasattr(edgeopt, "fit")


@pytest.mark.parametrize("engine", ["array", "sim", pytest.param("mqtt", marks=pytest.mark.slow)])
def test_arrays_on_every_engine(engine, capfd):
    seen, before = [], ROWS.copy()
    result = edgeopt.run(RIDGE.but(network={"nodes": 4}), ROWS, Y, engine=engine, on_progress=seen.append)
    assert result.converged and "Converged" in repr(result)
    assert_pooled(result.model)
    assert seen == result.history and seen[-1].round == result.rounds
    assert (before == ROWS).all() and capfd.readouterr() == ("", "")


def test_frames_shards_and_files_give_one_model(tmp_path):
    by_name = RIDGE.but(data={"target": "y"})
    assert_pooled(edgeopt.run(by_name, FRAME.assign(y=Y)).model)
    assert_pooled(edgeopt.run(RIDGE, shards=[(ROWS[:50], Y[:50]), (ROWS[50:], Y[50:])]).model)
    table = FRAME.assign(y=Y)
    result = edgeopt.run(by_name, shards={"a.b/c": table[:9], "hall": table[9:][list("ydcba")]})
    assert_pooled(result.model)
    assert {name: node["rows"] for name, node in result.details["nodes"].items()} == {"a.b/c": 9, "hall": 151}
    assert_pooled(edgeopt.run(edgeopt.load_job(write_job(tmp_path, ROWS, Y))).model)
    write_csv(tmp_path / "other.csv", ROWS, Y)
    assert_pooled(edgeopt.run(by_name, tmp_path / "other.csv").model)


def test_a_job_takes_python_values_and_never_changes(tmp_path):
    keys = {"nodes": np.int64(3), "edges": (("n0", "n1"), ("n1", "n2"))}
    job = Job(model={"loss": "squared", "l2": np.float32(0.5)}, network=keys, data={"path": tmp_path})
    keys.clear()
    job.to_dict()["model"].clear()
    assert job.but(model={"l2": None, "l1": 1}, data=None).to_dict() == {
        "model": {"loss": "squared", "l1": 1},
        "network": {"nodes": 3, "edges": [["n0", "n1"], ["n1", "n2"]]},
    }
    assert job.to_dict()["model"] == {"loss": "squared", "l2": 0.5}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Job(), "model.loss is missing"),
        (lambda: Job(loss="squared"), r"belongs under \[model\]"),
        (lambda: RIDGE.but(method={"name": "admn"}), 'Did you mean "admm"'),
        (lambda: edgeopt.run("job.toml"), "load_job"),
        (lambda: edgeopt.run(RIDGE), "no rows"),
        (lambda: edgeopt.run(RIDGE, ROWS), "data.target"),
        (lambda: edgeopt.run(RIDGE, ROWS, Y[1:]), "one for each row"),
        (lambda: edgeopt.run(RIDGE, Y, Y), "2-D"),
        (lambda: edgeopt.run(RIDGE, y=Y), "beside data"),
        (lambda: edgeopt.run(RIDGE, ROWS, Y, shards=[]), "Keep one"),
        (lambda: edgeopt.run(RIDGE, shards=ROWS), "a list, or a mapping"),
        (lambda: edgeopt.run(RIDGE, ROWS, Y, engine="aray"), 'Did you mean "array"'),
        (lambda: edgeopt.run(RIDGE, ROWS, Y).model.predict(ROWS[:, :3]), "rows of 4 values"),
        (lambda: edgeopt.run(RIDGE, ROWS, Y).model.predict(ROWS[0]), "2-D"),
        (lambda: edgeopt.run(RIDGE, ROWS, Y).model.predict_proba(ROWS), "no probabilities"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize("engine", ["array", "sim", pytest.param("mqtt", marks=pytest.mark.slow)])
def test_a_callback_stops_the_run_and_its_errors_reach_the_caller(engine, recwarn):
    result = edgeopt.run(ENDLESS, ROWS, Y, engine=engine, on_progress=lambda now: now.round >= 20)
    assert result.status == result.model.status == "stopped" and result.rounds >= 20
    assert not [warning for warning in recwarn if warning.category is EdgeoptWarning]
    with pytest.raises(ZeroDivisionError):
        edgeopt.run(ENDLESS, ROWS, Y, engine=engine, on_progress=lambda now: 1 / 0)


def test_a_run_that_falls_short_warns():
    with pytest.warns(EdgeoptWarning, match="Not converged") as caught:
        assert not edgeopt.run(RIDGE.but(stop={"rounds": 2}), ROWS, Y).converged
    assert caught[0].filename == __file__
    with pytest.warns(EdgeoptWarning, match="Diverged"):
        result = edgeopt.run(RIDGE.but(method={"name": "dgd", "step": 100.0}), ROWS, Y)
    with pytest.raises(EdgeoptError, match="no model"):
        result.model.predict(ROWS)


async def test_inside_a_running_loop():
    both = await asyncio.gather(*(edgeopt.run_async(RIDGE, ROWS, Y) for _ in range(2)))
    for result in [*both, edgeopt.run(RIDGE.but(network={"nodes": 2}), ROWS, Y, engine="sim")]:
        assert_pooled(result.model)


@pytest.mark.parametrize("engine", ["array", pytest.param("mqtt", marks=pytest.mark.slow)])
async def test_cancelling_ends_the_run_and_its_broker(engine):
    began, children = threading.Event(), psutil.Process().children()
    task = asyncio.create_task(
        edgeopt.run_async(ENDLESS, ROWS, Y, engine=engine, on_progress=lambda now: began.set())
    )
    assert await asyncio.to_thread(began.wait, 60)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert set(psutil.Process().children()) <= set(children)


def test_a_model_finds_its_columns():
    model = edgeopt.run(RIDGE, FRAME, Y).model
    expected = ROWS @ model.weights + model.intercept
    assert model.predict(FRAME[list("dcba")].assign(note="x")) == pytest.approx(expected)
    assert np.isnan(model.predict([[1, 2, None, 4], [1, 2, 3, 4]])).tolist() == [True, False]
    some = edgeopt.run(RIDGE.but(data={"features": [4, 1]}), ROWS, Y).model
    assert some.predict(ROWS) == pytest.approx(ROWS[:, [3, 0]] @ some.weights + some.intercept)


@pytest.mark.slow
def test_a_saved_model_predicts_with_numpy_alone(tmp_path):
    result = edgeopt.run(RIDGE, ROWS, Y)
    result.save(tmp_path)
    assert read_json(tmp_path / "result.json") == result.details | {"model_file": "model.json"}
    assert "Converged" in (tmp_path / "report.html").read_text()
    program = f"""
import sys
before = set(sys.modules)
import edgeopt
print(edgeopt.load_model({str(tmp_path / "model.json")!r}).predict([[0, 0, 0, 0]])[0])
print(*sorted({{name.split(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names))
"""
    value, loaded = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert float(value) == result.model.intercept
    assert [name for name in loaded.split() if "cython" not in name] == ["edgeopt", "numpy"]
