"""Jobs from Python. The program names its keys, and never holds their values."""

import base64
import json as json_module
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn
from urllib.parse import urlencode

import trio

from cbfs.boundary import public
from cbfs.chain.jobs.specs import CommandTask, Task
from cbfs.errors import AuthError, CbfsError, InvalidError
from cbfs.ids import JobId
from cbfs.immutable import immutable
from cbfs.jobs import requests
from cbfs.jobs.client import Jobs
from cbfs.jobs.reports import result_of
from cbfs.jobs.requests import Terms
from cbfs.secrets.placeholders import PLACEHOLDER
from cbfs.volume.client import Client


class SecretsNotDeclaredInManifest(AuthError):
    """A call names a key that the actor's manifest does not."""


class SecretsNotApplicableHere(InvalidError):
    """A call names keys, and has no place to put them."""


class JobFailed(CbfsError, RuntimeError):
    """The job ended with no result. The text names the job and the cause."""


@immutable
class Response:
    job_id: str
    status: int
    headers: dict[str, str]
    content: bytes

    @property
    def text(self) -> str:
        return self.content.decode(errors="replace")

    def json(self) -> Any:
        return json_module.loads(self.content)


def _form(fields: Mapping[str, str]) -> bytes:
    """Placeholders are left for the runner, which encodes the values that it puts there."""
    encoded = urlencode(fields)
    for match in PLACEHOLDER.finditer(" ".join(fields.values())):
        encoded = encoded.replace(urlencode({"": match[0]})[1:], match[0])
    return encoded.encode()


class Runner:
    """`manifest` is every key that its calls may name. Further keywords are the fields of `Terms`."""

    def __init__(self, client: Client, manifest: Sequence[str] = (), *, name: str | None = None) -> None:
        if isinstance(manifest, str):
            raise InvalidError('a manifest is a list, such as ["API_KEY"]')
        self.boundary = client.boundary
        self._jobs = Jobs(client)
        self._manifest = tuple(manifest)
        self._name = name

    @public
    async def submit(self, /, task: Task, *, secrets: Sequence[str] = (), **terms: Any) -> str:
        """Returns the job's id at once."""
        declared = await self._jobs.named_secrets(self._manifest)
        for named in () if isinstance(secrets, str) else await self._jobs.named_secrets(secrets):
            if named not in declared:
                raise SecretsNotDeclaredInManifest(
                    f"{named.key} is not in the manifest that this runner was opened with"
                )
        actor = str(await self._jobs.deploy(declared, self._name))
        return str((await Terms(secrets, actor=actor, **terms).submit(self._jobs, task)).job_id)

    @public
    async def result(self, job_id: str) -> Any:
        """Waits for the job."""
        if (job := await self._jobs.wait(JobId.parse(job_id))).reason:
            raise JobFailed(f"job {job.short} has failed: {job.reason}")
        return result_of(job)

    @public
    async def http(
        self,
        /,
        method: str = "GET",
        url: str = "",
        *,
        headers: Mapping[str, str] | None = None,
        json: object = None,
        data: bytes | str | Mapping[str, str] = b"",
        secrets: Sequence[str] = (),
        **terms: Any,
    ) -> Response:
        """`data` is the body, or the fields of a form."""
        if json is not None:
            body, kind = requests.as_json(json, "the body").encode(), "application/json"
        elif isinstance(data, Mapping):
            body, kind = _form(data), "application/x-www-form-urlencoded"
        else:
            body, kind = data.encode() if isinstance(data, str) else data, None
        task = requests.http_task(method, url, list((headers or {}).items()), body, kind)
        result = await self.result(job_id := await self.submit(task, secrets=secrets, **terms))
        content = result["body"].encode() if "body" in result else base64.b64decode(result["body_base64"])
        return Response(job_id, result["status"], result["headers"], content)

    @public
    async def mcp(
        self,
        /,
        server: str,
        tool: str,
        arguments: Mapping[str, object] | None = None,
        *,
        secrets: Sequence[str] = (),
        **terms: Any,
    ) -> Any:
        """The tool's result, as MCP spells it. `server` is a name that a runner's operator has listed."""
        return await self.result(
            await self.submit(requests.mcp_task(server, tool, arguments), secrets=secrets, **terms)
        )

    @public
    async def start(
        self, /, command: Sequence[str], *, stdin: bytes = b"", secrets: Sequence[str] = (), **terms: Any
    ) -> str:
        """Submits a command, whose `result` has its `status`, `stdout` and `stderr`."""
        if isinstance(command, str):
            raise InvalidError('a command is a list, such as ["sh", "-c", "make"]')
        return await self.submit(CommandTask(tuple(command), stdin), secrets=secrets, **terms)

    @public
    async def llm(self, /, *_: object, secrets: Sequence[str] = (), **__: object) -> NoReturn:
        await trio.lowlevel.checkpoint()
        if secrets:
            raise SecretsNotApplicableHere("a prompt goes to a model, so it cannot take secrets; use http or mcp")
        raise InvalidError("the job type llm is not built; call the model's API with an http job")
