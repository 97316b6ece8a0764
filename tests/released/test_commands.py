import pytest

from tests.released import declared, facts, scenario
from tests.support.machine import ROOT


@facts.for_each_release
def test_every_released_command_takes_the_same_arguments(release):
    facts.assert_kept(release / "commands.txt", declared.commands())


@facts.for_each_release
def test_released_settings_mount_options_units_and_routes_mean_the_same(release):
    path = release / "configuration.txt"
    facts.assert_kept(path, declared.configuration(ROOT, facts.read(path)))


@facts.for_each_release
def test_the_output_of_every_released_json_command_is_recorded(release):
    commands = {subject for subject in facts.read(release / "commands.txt") if subject.endswith(" --json")}
    assert commands
    assert not commands - facts.read(release / "behaviour.txt").keys()


@pytest.mark.slow
@pytest.mark.logs_errors
@pytest.mark.timeout(400)
def test_commands_and_a_released_program_behave_as_they_did(new_machine):
    observed = scenario.observe(new_machine)
    for release in facts.RELEASES:
        facts.assert_kept(release / "behaviour.txt", observed)
