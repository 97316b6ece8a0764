import pytest

from cbfs.auth.tokens import AccessMode
from cbfs.chain.attachments import Attachment
from cbfs.chain.jobs.client import JobsLedger
from cbfs.chain.jobs.records import Job, OpenLocalJob, SubmitJob
from cbfs.chain.jobs.specs import (
    Bounds,
    Check,
    CheckKind,
    CommandTask,
    HttpTask,
    JobSpec,
    LlmTask,
    McpTask,
    Mode,
    NamedSecret,
    ResultSchema,
    Verification,
)
from cbfs.chain.secrets.records import Policy, UpdateSecretPolicy
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError, UnavailableError
from cbfs.ids import VolumeId
from ledger.rules.jobs.records import ASSIGNMENTS
from ledger.rules.jobs.validation import validated
from tests.support.committee import Room
from tests.support.market import FETCH, VOTE

SHELL = CommandTask(("sh",))
WRITING = (Attachment(VolumeId.random(), AccessMode.READ_WRITE, "/", b"", 1, 0, "out"),)


def checked(kind, *arguments, times=1):
    return {"verification": Verification(Mode.STRUCTURED_MATCH, 2, 2, (Check(kind, arguments),) * times)}


def test_each_bound_is_taken_up_to_its_cap():
    caps = {"max_wall_time_seconds": 3600, "max_memory_mb": 65_536, "max_retries": 10}
    for name, most in (caps | {"max_input_tokens": 10**6, "max_output_tokens": 10**6}).items():
        spec = validated(JobSpec(FETCH, Bounds(**{name: most})))
        assert spec.timeout_blocks == spec.bounds.max_wall_time_seconds + 120
        with pytest.raises(InvalidError, match=name):
            validated(JobSpec(FETCH, Bounds(**{name: most + 1})))


def test_what_is_past_a_cap_or_not_built_is_refused_by_name(market):
    market.hire()
    keys = tuple(NamedSecret(market.user.address, f"K{index}") for index in range(65))
    for fields, message in [
        ({"task": LlmTask("model", "prompt")}, "llm is not built"),
        ({"verification": Verification(Mode.SEMANTIC_SIMILARITY, 3, 2)}, "semantic-similarity is not built"),
        (checked(CheckKind.JSON_SCHEMA_VALID, "{}"), "json-schema-valid is not built"),
        (checked(CheckKind.CUSTOM), "custom is not built"),
        (checked(CheckKind.DNS_TXT_RECORD_MATCH), "dns-txt-record-match is not built"),
        (checked(CheckKind.DNS_CNAME_MATCH), "dns-cname-match is not built"),
        ({"task": HttpTask("GET", "file:///x")}, "http://"),
        ({"task": HttpTask("GÉT", FETCH.url)}, "method"),
        ({"task": CommandTask(())}, "needs a command"),
        ({"task": CommandTask(("sh", "\0"))}, "NUL"),
        *(({"task": McpTask("a", "b", text)}, "JSON object") for text in ("[]", "{", '{"a":NaN}', "[" * 50_000)),
        ({"bounds": Bounds(max_wall_time_seconds=0)}, "max_wall_time_seconds"),
        ({"bounds": Bounds(max_memory_mb=0)}, "max_memory_mb"),
        *(({"result_schema": ResultSchema(size)}, "max_return_bytes") for size in (255, 120 * 1024 + 1)),
        ({"result_schema": ResultSchema(data_format="xml")}, "json or binary"),
        ({"verification": Verification(runners=0)}, "one runner"),
        ({"verification": Verification(Mode.ECONOMIC_BOND, 2)}, "one runner"),
        *(({"verification": Verification(Mode.MAJORITY_VOTE, count)}, "3 to 64") for count in (2, 65)),
        ({"verification": Verification(Mode.DETERMINISTIC)}, "2 to 64"),
        *(({"verification": Verification(threshold=count)}, "threshold") for count in (0, 2)),
        ({"verification": Verification(Mode.STRUCTURED_MATCH, 2)}, "needs a check"),
        ({"verification": Verification(checks=(Check(CheckKind.MAJORITY_VOTE, ("a",)),))}, "no checks"),
        (checked(CheckKind.NUMERIC_RANGE, "a", "1"), "two numbers"),
        *((checked(CheckKind.NUMERIC_TOLERANCE, "a", text), "decimal") for text in ("NaN", "1e" + "9" * 30, "x")),
        (checked(CheckKind.STRUCTURED_MATCH, "a" * 257), "takes fields"),
        (checked(CheckKind.STRUCTURED_MATCH, ".".join("a" * 9)), "8 names deep"),
        (checked(CheckKind.STRUCTURED_MATCH, *"abcdefghi", times=2), "16 fields"),
        (checked(CheckKind.MAJORITY_VOTE, "a", times=17), "16 fields"),
        *(({"secrets": each}, "64 keys") for each in (keys, keys[:1] * 2)),
        ({"secrets": (NamedSecret(market.user.address, "volume/data/1"),)}, "key name"),
        ({"attachments": WRITING}, "only a command job"),
        ({"task": SHELL, "attachments": WRITING, "verification": VOTE}, "one runner"),
        ({"task": SHELL, "attachments": WRITING * 9}, "8 attachments"),
        ({"task": SHELL, "attachments": WRITING * 2}, "one directory"),
        ({"timeout_blocks": 86_401}, "86400"),
        ({"pool": bytes(129)}, "128 bytes"),
    ]:
        with pytest.raises(InvalidError, match=message):
            market.user.submit(**fields)


@pytest.mark.parameters(max_open_jobs=2)
def test_a_job_needs_funds_an_actor_a_new_id_and_room(market):
    market.hire()
    with pytest.raises(CapacityError):
        market.user.submit(max_price=2**64 - 1, tip=2**64 - 1)
    with pytest.raises(AuthError):
        market.stranger.submit()
    market.user.send(request := SubmitJob(market.nonce(), market.actor, JobSpec(FETCH)))
    with pytest.raises(ConflictError):
        market.user.send(request)
    job_id = market.user.submit()
    with pytest.raises(CapacityError, match="2 jobs"):
        market.user.submit()
    market.user.cancel(job_id)
    market.user.submit()


async def test_jobs_are_listed_in_pages_and_found_by_their_first_digits(market):
    runner, chain = market.hire(max_concurrent=1), JobsLedger(market.owner)
    job_ids = [market.user.submit() for _ in range(33)]
    assert [job.job_id async for job in chain.submitted()] == job_ids[::-1]
    assert (await chain.job(job_ids[0].hex()[:11])).job_id == job_ids[0]
    assert await chain.runner(runner.address) == runner.record
    firsts = [each.hex()[0] for each in job_ids]
    with pytest.raises(ConflictError, match="more digits"):
        await chain.job(max(firsts, key=firsts.count))
    with pytest.raises(NotFoundError):
        await chain.job("0" * 20)
    with pytest.raises(InvalidError):
        await market.owner.get(Job, f"/jobs/id/{job_ids[0].hex()}00")


@pytest.mark.parameters(proxy_soak_period=0)
async def test_a_key_must_be_declared_and_its_policy_met(market):
    room, named = Room(market), NamedSecret(market.user.address, "KEY")
    await room.add(5)
    await (await room.begin()).finish()
    runner, actor = market.hire(capabilities=("http", "command:sh", "mcp:a")), market.user.deploy(named.secret_id)

    def submit(task=FETCH, **policy):
        if policy:
            market.user.send(UpdateSecretPolicy(named.secret_id.key_hash, Policy(**policy)))
        job_id = market.user.submit(task, actor, secrets=(named,))
        return market.rows(ASSIGNMENTS)[job_id]

    with pytest.raises(NotFoundError, match="KEY"):
        submit()
    await room.set("KEY")
    with pytest.raises(AuthError, match=r"KEY, which .* does not declare"):
        market.user.submit(secrets=(named,))
    assert not submit(SHELL).keeps_to_hosts
    assignment = submit(hosts=("example.test",))
    assert (assignment.keeps_to_hosts, assignment.runners) == (True, (runner.address,))
    for task in SHELL, McpTask("a", "b"):
        with pytest.raises(AuthError, match="only an http job"):
            submit(task)
    with pytest.raises(AuthError, match="does not allow"):
        submit(actors=())
    with pytest.raises(UnavailableError):
        submit(tee_required=True)
    with pytest.raises(AuthError):
        runner.send(OpenLocalJob(market.nonce(), actor, (named.secret_id,), 10))
