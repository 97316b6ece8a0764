import re
import shlex

import pytest

from appliance.cli import cbfs
from appliance.cluster.settings.configuration import load
from appliance.cluster.settings.genesis_file import read_parameters
from appliance.systemd.installation import SHIPPED
from cbfs.errors import InvalidError


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_genesis_parameters_are_read_however_they_were_saved(tmp_path, encoding):
    (file := tmp_path / "p.toml").write_bytes("# Prices\r\nmin_basefee = 10_000\r\n".encode(encoding))
    assert read_parameters(file, {"min_basefee": 1}).min_basefee == 10_000


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "sets no parameter"),
        ("Rent_Epoch = 5", "did you mean rent_epoch"),
        ("[parameters]\nrent_epoch = 5", "no sections"),
        ('rent_epoch = "1h"', "rent_epoch takes a whole number"),
        ("relay_heartbeat_ms = 0", "at least 1"),
        ("default_threshold = 6", "above default_committee_size"),
    ],
)
def test_genesis_parameters_that_cannot_work_are_refused(tmp_path, text, complaint):
    (file := tmp_path / "p.toml").write_text(text)
    with pytest.raises(InvalidError, match=f"p.toml: .*{complaint}"):
        read_parameters(file, {})


def test_each_unit_runs_a_real_command_with_a_join_string_and_a_directory_of_its_own(monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    joins = []
    for unit in SHIPPED.glob("*.service"):
        text = unit.read_text().replace("%i", "1").replace("$OPTIONS", "")
        words, command = shlex.split(re.search("ExecStart=/usr/bin/cbfs (.*)", text)[1]), cbfs
        role = words[0]
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        if config := command.make_context(role, words).params.get("config"):
            found = load(role, str(SHIPPED / config.removeprefix("/etc/cbfs/")), {})
            assert f"StateDirectory={found.data_dir.relative_to('/var/lib')}\n" in text
            joins += re.findall("LoadCredential=join:(.*)", text)
    assert len(set(joins)) == len(joins) >= 3
