"""Keeps released import paths working after their modules have moved. Importing this module turns that on."""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType

MOVED = {
    "appliance.connection": "cbfs.home.connection",
    "appliance.invitations": "appliance.cluster.invitations",
    "appliance.jobs.requests": "cbfs.jobs.requests",
    "appliance.jobs.sdk": "cbfs.jobs.runner",
    "appliance.servers.ledger": "appliance.cluster.servers.ledger",
    "appliance.servers.proxy": "appliance.cluster.servers.proxy",
    "appliance.servers.relay": "appliance.cluster.servers.relay",
    "appliance.servers.runner": "appliance.cluster.servers.runner",
    "cbfs.volume.blocking": "cbfs.api.blocking",
    "cbss_agent.attaching": "cbfs.jobs.attach_option",
    "cbss_agent.ceremony.transcript": "cbfs.chain.secrets.transcript",
    "cbss_agent.chain.actors": "cbfs.chain.jobs.actors",
    "cbss_agent.chain.ceremonies": "cbfs.chain.secrets.ceremonies",
    "cbss_agent.chain.committees": "cbfs.chain.secrets.committees",
    "cbss_agent.chain.entitlements": "cbfs.chain.jobs.entitlements",
    "cbss_agent.chain.job_specs": "cbfs.chain.jobs.specs",
    "cbss_agent.chain.jobs": "cbfs.chain.jobs.records",
    "cbss_agent.chain.releases": "cbfs.chain.secrets.releases",
    "cbss_agent.chain.secrets": "cbfs.chain.secrets.records",
    "cbss_agent.chain.signed": "cbfs.chain.signed",
    "cbss_agent.client": "cbfs.home.agent_client",
    "cbss_agent.owner.jobs": "cbfs.jobs.client",
    "cbss_agent.owner.secrets": "cbfs.secrets.client",
    "cbss_agent.proxy.protocol": "cbfs.secrets.proxy_protocol",
    "cbss_agent.runner.participation": "cbfs_runner.runner",
    "cbss_agent.tasks.addresses": "cbss_agent.egress.addresses",
    "cbss_agent.tasks.granted": "cbss_agent.release.granted",
    "cbss_agent.tasks.http": "cbfs_runner.http.job",
    "cbss_agent.threshold.envelope": "cbfs.crypto.threshold.envelope",
    "cbss_agent.threshold.points": "cbfs.crypto.threshold.points",
}
"""The modules that a release's documents named, and those that define what their functions take."""

_GONE_PACKAGES = {old.rpartition(".")[0] for old in MOVED}


class _Forwarder:
    """It is asked only for what no file provides."""

    def find_spec(self, name: str, *_: object) -> "ModuleSpec | None":
        if name not in MOVED and name not in _GONE_PACKAGES:
            return None
        from importlib.util import spec_from_loader

        return spec_from_loader(name, self, is_package=name not in MOVED)  # type: ignore[arg-type]

    def create_module(self, _: "ModuleSpec") -> None:
        return None

    def exec_module(self, module: "ModuleType") -> None:
        if new := MOVED.get(module.__name__):
            sys.modules[module.__name__] = __import__(new, fromlist=["*"])


sys.meta_path.append(_Forwarder())
