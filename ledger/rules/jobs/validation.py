"""The caps on what a job may ask for."""

import json
from dataclasses import replace

from cbfs.chain.jobs.specs import CommandTask, HttpTask, JobSpec, LlmTask, McpTask, Task
from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import check_key_name
from ledger import rule_versions, text
from ledger.context import Context
from ledger.rules.entitlements import LONGEST_NAME
from ledger.rules.jobs import verification

_BOUNDS = {
    "max_wall_time_seconds": (1, 3600),
    "max_memory_mb": (1, 65_536),
    "max_retries": (0, 10),
    "max_input_tokens": (0, 1_000_000),
    "max_output_tokens": (0, 1_000_000),
}
_MOST_RUNNERS, _MOST_SECRETS = 64, 64
_SMALLEST_RESULT, LARGEST_RESULT = 256, 120 * 1024
"""A result has to fit a transaction."""

_BLOCKS_AROUND_THE_WORK, _LONGEST_TIMEOUT = 120, 86_400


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
        case McpTask() if not (verification.is_json(task.arguments.encode()) and _is_object(task.arguments)):
            raise InvalidError("the arguments of a tool are a JSON object")


def _is_object(arguments: str) -> bool:
    return isinstance(json.loads(arguments, parse_int=str), dict)


def ample_timeout(spec: JobSpec) -> int:
    return spec.bounds.max_wall_time_seconds + _BLOCKS_AROUND_THE_WORK


def check_key_names(context: Context, spec: JobSpec) -> None:
    """What is printable in Unicode 14 is so to every later Python, which `check_key_name` asks."""
    if context.refuses_from(rule_versions.BOUNDED):
        for each in spec.secrets:
            if not text.is_acceptable(context, each.key):
                raise InvalidError("a key name must be printable UTF-8 with no whitespace")
            check_key_name(each.key)


def validated(spec: JobSpec) -> JobSpec:
    """With its timeout filled in."""
    _check_task(spec.task)
    for name, (least, most) in _BOUNDS.items():
        if not least <= getattr(spec.bounds, name) <= most:
            raise InvalidError(f"a job's {name} is from {least} to {most}")
    verification.validate(spec.verification, _MOST_RUNNERS)
    if not _SMALLEST_RESULT <= spec.result_schema.max_return_bytes <= LARGEST_RESULT:
        raise InvalidError(f"a job's max_return_bytes is from {_SMALLEST_RESULT} to {LARGEST_RESULT}")
    if spec.result_schema.data_format not in ("json", "binary"):
        raise InvalidError("a result's data_format is json or binary")
    if len({each.key for each in spec.secrets}) != len(spec.secrets) or len(spec.secrets) > _MOST_SECRETS:
        raise InvalidError(f"a job may have {_MOST_SECRETS} keys, each with a name of its own")
    if len(spec.pool or b"") > LONGEST_NAME:
        raise InvalidError(f"a pool is named in at most {LONGEST_NAME} bytes")
    if spec.attachments and not isinstance(spec.task, CommandTask):
        raise InvalidError("only a command job can have volumes")
    if spec.verification.runners > 1 and any(each.writes for each in spec.attachments):
        raise InvalidError("a job that writes to a volume takes one runner, since more would share a prefix")
    timeout = spec.timeout_blocks or ample_timeout(spec)
    if timeout > _LONGEST_TIMEOUT:
        raise InvalidError(f"a job's timeout is at most {_LONGEST_TIMEOUT} blocks")
    return replace(spec, timeout_blocks=timeout)
