"""The ledger's state for one release of a secret, and the checks that proxies, runners and the ledger all apply."""

from cbfs.chain.jobs.actors import Actor
from cbfs.chain.jobs.records import Assignment
from cbfs.chain.secrets.committees import Proxy, ReleaseKey
from cbfs.chain.secrets.records import Ciphertext, Policy, SecretVersion, VersionState
from cbfs.codec import U64
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.errors import AuthError, CapacityError, NotFoundError
from cbfs.ids import Address, JobId
from cbfs.immutable import immutable


@immutable
class ReleaseQuery:
    """Version 0 is the latest active one. The members' records are sent only if asked for."""

    secret_id: SecretId
    version: U64
    actor: Address
    runner: Address
    job_id: JobId
    with_proxies: bool = False


@immutable
class ReleaseContext:
    query: ReleaseQuery
    height: U64
    policy: Policy
    version: SecretVersion | None
    key: ReleaseKey | None
    proxies: tuple[Proxy, ...]
    actor: Actor | None
    assignment: Assignment | None
    is_runner: bool
    is_attested: bool
    can_pay: bool

    @property
    def version_number(self) -> int:
        return self.version.version if self.version else 0

    def check_job(self, at_height: int) -> None:
        query, job = self.query, self.assignment
        if job is None or job.actor != query.actor or not job.includes(query.runner, at_height):
            raise AuthError("the runner is not assigned to that job of that actor")

    def check_manifest(self) -> None:
        if self.assignment and self.query.secret_id in self.assignment.volume_keys:
            return
        declared = [each.secrets if each else () for each in (self.actor, self.assignment)]
        if not all(self.query.secret_id in secrets for secrets in declared):
            raise AuthError("the key is not declared by both the actor's manifest and the job")

    def check_policy(self, actor_owner: Address | None = None) -> None:
        """`actor_owner` stands in for an actor that is yet to be deployed."""
        owner = self.actor.owner if self.actor else actor_owner
        if not self.policy.allows(self.query.actor, owner, self.query.secret_id.account):
            raise AuthError(f"its policy does not allow the actor {self.query.actor}")
        if self.policy.tee_required and not self.is_attested:
            raise AuthError("its policy requires a runner with a trusted attestation, and this one has none")
        if self.policy.hosts is not None and not (self.assignment and self.assignment.keeps_to_hosts):
            raise AuthError("its policy names hosts, so only an http job can have it")

    def check_funds(self) -> None:
        if not self.can_pay:
            raise CapacityError("the actor's owner cannot pay the release fees")

    def released(self) -> tuple[Ciphertext, ReleaseKey]:
        if self.version and self.version.ciphertext and self.key:
            return self.version.ciphertext, self.key
        if self.version and self.version.state is VersionState.DELETED:
            raise NotFoundError("it has been deleted")
        raise NotFoundError("there is no such secret")
