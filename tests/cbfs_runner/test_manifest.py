import pytest

from appliance.scripting import SecretsNotDeclaredInManifest, open_runner


def test_a_call_may_name_only_the_keys_of_its_manifest(cbfs):
    with open_runner([], home=cbfs.home.path) as runner, pytest.raises(SecretsNotDeclaredInManifest, match="OTHER"):
        runner.start(["sh"], secrets=["OTHER"])
