"""`plan` through a real sshd on loopback, and what it makes of a device's facts."""

import getpass
import os
import subprocess
from pathlib import Path

import pytest
import tomli_w
from support.machines import new_key
from support.processes import edgeopt, program, read_json, wait_for

from edgeopt.transport.broker import free_port
from edgeopt_deploy.agent import facts
from edgeopt_deploy.agent.home import Home
from edgeopt_deploy.services import Service
from edgeopt_deploy.survey import survey
from edgeopt_deploy.wheelhouse import Platform


def test_plan_names_each_devices_trouble_and_changes_nothing(site):
    if os.geteuid():
        pytest.skip("only root can log in to this machine with no sudo")
    folder, host_key = site.folder, new_key(site.folder / "host")
    (folder / "authorized").write_text(new_key(folder / "key"))
    (folder / "known").write_text(f"good {host_key}stranger {host_key}changed {new_key(folder / 'other')}")
    (folder / "ssh_config").write_text(
        f"Host off\nPort {free_port()}\nHost stranger\nIdentityFile {folder}/other\n"
        + "".join(
            f"Host {name}\nHostKeyAlias {name}\n" for name in ("good", "changed", "unknown", "stranger")
        )
        + f"Host * !stranger\nIdentityFile {folder}/key\nHost *\nIdentitiesOnly yes\nIdentityAgent none\n"
        f"HostName 127.0.0.1\nPort {site.port}\nUser {getpass.getuser()}\nUserKnownHostsFile {folder}/known\n"
    )
    options = [f"ListenAddress=127.0.0.1:{site.port}", f"AuthorizedKeysFile={folder}/authorized"]
    options += ["StrictModes=no", "UsePAM=no", "PidFile=none", "PasswordAuthentication=no"]
    Path("/run/sshd").mkdir(exist_ok=True)
    site.spawn(
        "sshd", program("sshd"), "-De", "-f", os.devnull, "-h", folder / "host", *(f"-o{o}" for o in options)
    )
    wait_for(lambda: "listening" in site.log("sshd"), "sshd")
    causes = {
        "good": "is not there yet",
        "off": "does not answer",
        "changed": "host key has changed",
        "unknown": "host key is not known",
        "stranger": "ssh-copy-id",
    }
    data = '/-it\'s "$(touch ran)" 100%.csv'
    table = {
        "fleet": f"test{site.port}",
        "ssh_config": "ssh_config",
        "broker": {"host": "127.0.0.1", "port": free_port()},
    }
    table["nodes"] = {name: {"ssh": name, "data": data} for name in causes}
    (folder / "fleet.toml").write_text(tomli_w.dumps(table))
    before = {path: path.read_bytes() for path in folder.iterdir() if path.name != "sshd.log"}

    done = edgeopt("deploy", "plan", "fleet.toml", "--out", "report", cwd=folder)
    assert done.returncode == 1 and "off, changed, unknown, stranger failed" in done.stderr
    said = {name: str(own) for name, own in read_json(folder / "report/deploy.json")["devices"].items()}
    assert [name for name, cause in causes.items() if cause not in said[name]] == []
    assert data in done.stdout and f"on {os.uname().machine}, " in said["good"]
    assert {path.name for path in folder.iterdir() if path not in before} == {"report", "sshd.log"}
    assert all(path.read_bytes() == content for path, content in before.items())
    assert not Home(f"edgeopt-test{site.port}.good").folder.exists()


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"clock_off_s": -3600}, "warnings", "60 minutes behind"),
        ({"memory_mb": 128}, "warnings", "128 MB of memory"),
        ({"power_saving": ["wlan0"]}, "warnings", "power saving is on for wlan0"),
        ({"free_mb": 50}, "problems", "50 MB are free"),
        ({"systemd": False}, "problems", "does not run systemd"),
        ({"glibc": 0}, "problems", "no recent glibc"),
        ({"data": "unreadable"}, "problems", "may not read"),
        ({"arch": "armv7l", "has_numpy": False}, "changes", "install python3-numpy with apt"),
    ],
)
def test_what_a_fact_leads_to(tmp_path, change, kind, message):
    seen = facts.look(Home("edgeopt-house.hall", tmp_path), "edgeopt", None, None, False)
    seen |= {"clock_off_s": 0, "systemd": True, "power_saving": [], "free_mb": 1000}
    service = Service("hall", "localhost", "edgeopt", {}, "/srv/room.csv")
    assert message not in str(getattr(survey(seen, service, "1"), kind))
    assert message in str(getattr(survey(seen | change, service, "1"), kind))


def test_power_saving_is_read_from_iw(monkeypatch):
    answers = {
        ("iw", "dev"): "phy#0\n\tInterface wlan0\n\t\tifindex 3\nphy#1\n\tInterface wlan1\n",
        ("iw", "dev", "wlan0", "get", "power_save"): "Power save: on\n",
        ("iw", "dev", "wlan1", "get", "power_save"): "Power save: off\n",
    }
    monkeypatch.setattr(facts, "run", lambda *words: subprocess.CompletedProcess(words, 0, answers[words]))
    assert facts._power_saving() == ["wlan0"]


@pytest.mark.parametrize(
    ("kernel", "arch"), [("aarch64", "armv7l"), ("armv7l", "armv7l"), ("armv6l", "armv6l")]
)
def test_a_32_bit_python_is_known_whatever_the_kernel_says(monkeypatch, kernel, arch):
    monkeypatch.setattr(facts.platform, "machine", lambda: kernel)
    monkeypatch.setattr(facts.sysconfig, "get_config_var", lambda name: "arm-linux-gnueabihf")
    assert facts.machine()["arch"] == arch and Platform("3.11", arch, 36).numpy_from_apt
