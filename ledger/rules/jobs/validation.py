"""The caps on what a job may ask for."""

from dataclasses import replace

from cbfs.chain.jobs.specs import CommandTask, HttpTask, JobSpec, LlmTask, McpTask, Task
from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import check_key_name
from ledger import rule_versions, text
from ledger.context import Context
from ledger.rules.entitlements import MAX_NAME_SIZE
from ledger.rules.jobs import verification

_BOUNDS = {
    "max_wall_time_seconds": (1, 3600),
    "max_memory_mb": (1, 65_536),
    "max_retries": (0, 10),
    "max_input_tokens": (0, 1_000_000),
    "max_output_tokens": (0, 1_000_000),
}
_MAX_RUNNERS, _MAX_SECRETS = 64, 64
_MIN_RESULT_SIZE, _MAX_RESULT_SIZE = 256, 120 * 1024
"""A result has to fit a transaction."""

_OVERHEAD_BLOCKS, _MAX_TIMEOUT = 120, 86_400


def _check_task(task: Task) -> None:
    match task:
        case LlmTask():
            raise InvalidError("the job type llm is not built; call the model's API with an http job")
        case HttpTask() if (
            not task.url.encode().lower().startswith((b"http://", b"https://")) or not task.method.encode().isalpha()
        ):
            raise InvalidError("an http job needs a method, and a URL that starts with http:// or https://")
        case CommandTask() if not (task.arguments and task.arguments[0]) or "\0" in "".join(task.arguments):
            raise InvalidError("a command job needs a command, with no NUL in it")
        case McpTask() if not verification.is_json_object(task.arguments.encode()):
            raise InvalidError("the arguments of a tool are a JSON object")


def default_timeout(spec: JobSpec) -> int:
    return spec.bounds.max_wall_time_seconds + _OVERHEAD_BLOCKS


def check_key_names(context: Context, spec: JobSpec) -> None:
    """Checks against Unicode 14 first, so that `check_key_name` gives the same answer under every later Python."""
    if context.refuses_from(rule_versions.BOUNDED):
        for each in spec.secrets:
            if not text.is_acceptable(context, each.key):
                raise InvalidError("a key name must be printable UTF-8 with no whitespace")
            check_key_name(each.key)


def validated(spec: JobSpec) -> JobSpec:
    """Checks the spec, and returns it with its default timeout filled in."""
    _check_task(spec.task)
    for name, (least, most) in _BOUNDS.items():
        if not least <= getattr(spec.bounds, name) <= most:
            raise InvalidError(f"a job's {name} is from {least} to {most}")
    verification.validate(spec.verification, _MAX_RUNNERS)
    if not _MIN_RESULT_SIZE <= spec.result_schema.max_return_bytes <= _MAX_RESULT_SIZE:
        raise InvalidError(f"a job's max_return_bytes is from {_MIN_RESULT_SIZE} to {_MAX_RESULT_SIZE}")
    if spec.result_schema.data_format not in ("json", "binary"):
        raise InvalidError("a result's data_format is json or binary")
    if len({each.key for each in spec.secrets}) != len(spec.secrets) or len(spec.secrets) > _MAX_SECRETS:
        raise InvalidError(f"a job may have {_MAX_SECRETS} keys, each with a name of its own")
    if len(spec.pool or b"") > MAX_NAME_SIZE:
        raise InvalidError(f"a pool is named in at most {MAX_NAME_SIZE} bytes")
    if spec.attachments and not isinstance(spec.task, CommandTask):
        raise InvalidError("only a command job can have volumes")
    if spec.verification.runners > 1 and any(each.writes for each in spec.attachments):
        raise InvalidError("a job that writes to a volume takes one runner, since more would share a prefix")
    timeout = spec.timeout_blocks or default_timeout(spec)
    if timeout > _MAX_TIMEOUT:
        raise InvalidError(f"a job's timeout is at most {_MAX_TIMEOUT} blocks")
    return replace(spec, timeout_blocks=timeout)
