import keyring.core
import pytest
from keyring.backends import fail

from cbss_agent.sealing import parameters


@pytest.fixture(autouse=True)
def use_keyring(monkeypatch):
    """Installs a backend. Every test starts with the failing one, so none can reach a real keyring."""

    def install(backend):
        monkeypatch.setattr(keyring.core, "_keyring_backend", backend)
        return backend

    install(fail.Keyring())
    return install


@pytest.fixture(autouse=True)
def cheap_derivation(monkeypatch):
    monkeypatch.setattr(parameters, "DEFAULT_COST", parameters.Cost(passes=1, memory_kib=8, lanes=1))


@pytest.fixture
def home(tmp_path):
    return tmp_path / "cbfs home"
