"""Jobs of format 2 on node processes, where only the nodes know the data."""

import tomllib

import pytest
from support.fleets import made_up, write_csv
from support.processes import read_json

pytestmark = pytest.mark.slow


def test_the_nodes_choose_by_their_width_and_check_their_counts(site):
    site.names = site.names[:2]
    site.start_all()

    def submit(out, **sections):
        done = site.ask("submit", site.job(format=2, **sections), "--out", out)
        assert done.returncode == 0, done.stderr
        assert "the nodes choose newton, or admm" in done.stderr
        job = tomllib.loads((site.folder / out / "job.toml").read_text())
        return read_json(site.folder / out / "result.json")["method"], job["method"]["name"], job["format"]

    assert submit("out") == ("newton", "newton", 2)
    site.assert_right()

    timing = {"forget_after_s": 1}
    done = site.ask("submit", site.job(model={"loss": "poisson"}, timing=timing), "--out", "counts")
    assert done.returncode != 0
    assert 'n0.csv, column "y"' in done.stderr
    assert "is negative" in done.stderr
    site.ask("stop")

    for seed, name in enumerate(site.names):
        rows, _ = made_up(count=9, features=700, seed=seed)
        write_csv(site.folder / f"{name}.csv", rows, [0, 1, 2] * 3)  # 2,100 weights
    assert submit("wide", model={"loss": "softmax", "l2": 5}) == ("admm", "admm", 1)
