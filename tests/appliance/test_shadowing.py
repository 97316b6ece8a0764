from appliance.processes import startup


def test_daemons_start_beside_the_callers_own_modules(new_machine, tmp_path, monkeypatch):
    machine, theirs = new_machine(), tmp_path / "theirs"
    theirs.mkdir()
    for name in ("appliance", "ledger", "mount", "relay"):
        (theirs / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    for name, value in (machine.environment | {"PYTHONPATH": str(theirs)}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.chdir(theirs)
    startup.ensure_up(machine.home, print)
    assert machine.home.key_agent.call("overview")["relays"]
