"""Building a job's specification from a user's options."""

import json
import math
from collections.abc import Mapping, Sequence

from cbfs.chain.jobs.records import Job
from cbfs.chain.jobs.specs import (
    Bounds,
    Check,
    CheckKind,
    Header,
    HttpTask,
    JobSpec,
    McpTask,
    Mode,
    ResultSchema,
    Task,
    Verification,
)
from cbfs.errors import InvalidError
from cbfs.immutable import immutable
from cbfs.jobs.attach_option import Attach
from cbfs.jobs.client import DEFAULT_POOL, Jobs
from cbfs.text import printable

_DEFAULT_RUNNERS = {Mode.MAJORITY_VOTE: 3, Mode.STRUCTURED_MATCH: 2, Mode.DETERMINISTIC: 2}
_MAX_COUNT = 255


def as_json(value: object, what: str) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidError(f"{what} cannot be written as JSON: {error}") from None


def http_task(
    method: str, url: str, headers: Sequence[tuple[str, str]], body: bytes, content_type: str | None = None
) -> HttpTask:
    is_typed = content_type is None or any(name.lower() == "content-type" for name, _ in headers)
    given = [*headers, *([] if is_typed else [("Content-Type", content_type or "")])]
    return HttpTask(method.upper(), url, tuple(Header(*each) for each in given), body)


def mcp_task(server: str, tool: str, arguments: Mapping[str, object] | None) -> McpTask:
    return McpTask(server, tool, as_json(arguments or {}, "the tool's arguments"))


def _check(text: str) -> Check:
    name, _, arguments = text.partition(":")
    kinds = {kind.label: kind for kind in CheckKind}
    if name not in kinds:
        raise InvalidError(f"there is no check named {printable(name)}; write one such as majority-vote:body.price")
    return Check(kinds[name], tuple(arguments.split(",")))


@immutable
class Terms:
    """Everything about a job but its task. A `pool` of None lets any runner of the ledger have it, with its keys."""

    secrets: Sequence[str] = ()
    attach: Sequence[str] = ()
    quota: int | None = None
    actor: str | None = None
    pool: str | None = DEFAULT_POOL
    wall_time: float = 300
    memory: int = 2 * 2**30
    retries: int = 0
    max_result: int = 64 * 1024
    verify: str = "none"
    runners: int | None = None
    threshold: int | None = None
    checks: Sequence[str] = ()
    tee_required: bool = False
    max_price: int = 0
    tip: int = 0

    def _verification(self) -> Verification:
        modes = {mode.label: mode for mode in Mode}
        if (mode := modes.get(self.verify.replace("_", "-"))) is None:
            raise InvalidError(
                f"there is no verification mode named {printable(self.verify)}; there are {', '.join(list(modes)[:-1])}"
            )
        runners = min(_DEFAULT_RUNNERS.get(mode, 1) if self.runners is None else self.runners, _MAX_COUNT)
        threshold = min(-(-2 * runners // 3) if self.threshold is None else self.threshold, _MAX_COUNT)
        return Verification(mode, runners, threshold, tuple(map(_check, self.checks)), self.tee_required)

    async def submit(self, jobs: Jobs, task: Task) -> Job:
        if any(isinstance(each, str) for each in (self.secrets, self.attach, self.checks)):
            raise InvalidError('secrets, attach and checks are lists, such as secrets=["API_KEY"]')
        attach = [Attach.parse(each, self.quota) for each in self.attach]
        spec = JobSpec(
            task,
            Bounds(math.ceil(self.wall_time), min(-(-self.memory // 2**20), 2**31), min(self.retries, _MAX_COUNT)),
            ResultSchema(min(self.max_result, 2**31)),
            self._verification(),
            await jobs.named_secrets(self.secrets),
            max_price=self.max_price,
            tip=self.tip,
            pool=None if self.pool is None else await jobs.pool_id(self.pool),
        )
        return await jobs.submit(spec, attach, await jobs.actor_named(self.actor) if self.actor else None)
