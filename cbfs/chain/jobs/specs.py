"""What a submitter asks for. Every member of the ledger can read it, so it holds placeholders and never values."""

import enum
from typing import NamedTuple

from cbfs.chain.attachments import Attachment
from cbfs.codec import U8, U32, U64
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.ids import Address
from cbfs.immutable import immutable


class Header(NamedTuple):
    name: str
    value: str


@immutable
class HttpTask:
    method: str
    url: str
    headers: tuple[Header, ...] = ()
    body: bytes = b""

    @property
    def capability(self) -> str:
        return "http"


@immutable
class McpTask:
    """`server` is the name under which a runner's operator lists it. `arguments` is a JSON object."""

    server: str
    tool: str
    arguments: str = "{}"

    @property
    def capability(self) -> str:
        return f"mcp:{self.server}"


@immutable
class CommandTask:
    arguments: tuple[str, ...]
    stdin: bytes = b""

    @property
    def capability(self) -> str:
        return f"command:{self.arguments[0]}"


@immutable
class LlmTask:
    """Not implemented. It has an encoding so that the ledger can refuse it by name."""

    model: str
    prompt: str

    @property
    def capability(self) -> str:
        return "llm"


Task = HttpTask | McpTask | CommandTask | LlmTask


@immutable
class Bounds:
    """`max_retries` is for a request that found no server to connect to."""

    max_wall_time_seconds: U32 = 300
    max_memory_mb: U32 = 2048
    max_retries: U8 = 0
    max_input_tokens: U32 = 0
    max_output_tokens: U32 = 0


@immutable
class ResultSchema:
    max_return_bytes: U32 = 64 * 1024
    expected_execution_ms: U64 = 0
    data_format: str = "json"


class Mode(enum.IntEnum):
    NONE = 0
    ECONOMIC_BOND = 1
    MAJORITY_VOTE = 2
    STRUCTURED_MATCH = 3
    DETERMINISTIC = 4
    SEMANTIC_SIMILARITY = 5

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


class CheckKind(enum.IntEnum):
    MAJORITY_VOTE = 0
    JSON_SCHEMA_VALID = 1
    STRUCTURED_MATCH = 2
    NUMERIC_TOLERANCE = 3
    NUMERIC_RANGE = 4
    CUSTOM = 5
    DNS_TXT_RECORD_MATCH = 6
    DNS_CNAME_MATCH = 7

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


@immutable
class Check:
    """`arguments` are fields, written `body.price`, and then any numbers, in decimal."""

    kind: CheckKind
    arguments: tuple[str, ...]


@immutable
class Verification:
    mode: Mode = Mode.NONE
    runners: U8 = 1
    threshold: U8 = 1
    checks: tuple[Check, ...] = ()
    tee_required: bool = False


class NamedSecret(NamedTuple):
    account: Address
    key: str

    @property
    def secret_id(self) -> SecretId:
        return SecretId.of(self.account, self.key)


@immutable
class JobSpec:
    """A `timeout_blocks` of 0 is the wall time and two minutes more. With no `pool`, any runner may be drawn."""

    task: Task
    bounds: Bounds = Bounds()
    result_schema: ResultSchema = ResultSchema()
    verification: Verification = Verification()
    secrets: tuple[NamedSecret, ...] = ()
    attachments: tuple[Attachment, ...] = ()
    max_price: U64 = 0
    tip: U64 = 0
    timeout_blocks: U64 = 0
    pool: bytes | None = None
