"""Decides which of a job's revealed results pass its verification mode and checks."""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from decimal import ROUND_UP, Context, Decimal, DecimalException

from cbfs.chain.jobs.specs import Check, CheckKind, Mode, Verification
from cbfs.errors import InvalidError
from cbfs.ids import Address

_MIN_RUNNERS = {Mode.MAJORITY_VOTE: 3, Mode.STRUCTURED_MATCH: 2, Mode.DETERMINISTIC: 2}
_NUMBERS_TAKEN = {CheckKind.NUMERIC_TOLERANCE: 1, CheckKind.NUMERIC_RANGE: 2}
_MAX_FIELDS, _MAX_STEPS = 16, 8
"""Fields in all of a job's checks, and names in one field. Each name may cost a parse of a whole result."""

_MAX_FIELD_SIZE, _MAX_DEPTH = 256, 64
_ARITHMETIC = Context(prec=60, rounding=ROUND_UP, traps=[])
"""A difference that is too fine or too small to hold must not round into the tolerance."""

_ABSENT = object()

Results = dict[Address, object]


def min_runners(mode: Mode) -> int:
    return _MIN_RUNNERS.get(mode, 1)


def _is_shallow(text: bytes) -> bool:
    """Checks nesting before parsing, because the parser's own limit depends on the interpreter and its stack."""
    depth = 0
    for outside in text.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2]:
        for byte in outside:
            if (depth := depth + (byte in b"[{") - (byte in b"]}")) > _MAX_DEPTH:
                return False
    return True


def _refuse(constant: str) -> None:
    raise ValueError(f"JSON has no {constant}")


def _parsed(text: bytes) -> object:
    try:
        if _is_shallow(text):
            return json.loads(text.decode(), parse_float=Decimal, parse_int=Decimal, parse_constant=_refuse)
    except (ValueError, DecimalException):
        pass
    return _ABSENT


def is_json(text: bytes) -> bool:
    return _parsed(text) is not _ABSENT


def is_json_object(text: bytes) -> bool:
    return isinstance(_parsed(text), dict)


def _field(value: object, path: str) -> object:
    """Looks up a dotted path. A string along it is parsed as JSON, as a body or a command's output needs."""
    for name in path.split("."):
        if isinstance(value, str):
            value = _parsed(value.encode(errors="replace"))
        if isinstance(value, list):
            value = dict(zip(map(str, range(len(value))), value, strict=True))
        value = value.get(name, _ABSENT) if isinstance(value, dict) else _ABSENT
    return value


def _comparable(value: object) -> object:
    if isinstance(value, dict):
        return frozenset((name, _comparable(item)) for name, item in value.items())
    return tuple(map(_comparable, value)) if isinstance(value, list) else (type(value).__name__, value)


def _largest_group(values: Mapping[Address, object]) -> set[Address]:
    """Returns the runners with the commonest value, or none if there is a tie."""
    ranked = Counter(values.values()).most_common(2)
    if not ranked or (len(ranked) == 2 and ranked[0][1] == ranked[1][1]):
        return set()
    return {runner for runner, value in values.items() if value == ranked[0][0]}


def _matching(results: Results, fields: Sequence[str]) -> set[Address]:
    found = {runner: [_field(result, field) for field in fields] for runner, result in results.items()}
    return _largest_group({runner: _comparable(each) for runner, each in found.items() if _ABSENT not in each})


def _numbers(results: Results, field: str) -> dict[Address, Decimal]:
    return {runner: value for runner, result in results.items() if isinstance(value := _field(result, field), Decimal)}


def _near_the_median(results: Results, arguments: Sequence[str]) -> set[Address]:
    numbers, tolerance = _numbers(results, arguments[0]), Decimal(arguments[1])
    median = sorted(numbers.values())[(len(numbers) - 1) // 2] if numbers else Decimal(0)
    return {runner for runner, each in numbers.items() if _ARITHMETIC.subtract(each, median).copy_abs() <= tolerance}


def _in_range(results: Results, arguments: Sequence[str]) -> set[Address]:
    least, most = map(Decimal, arguments[1:])
    return {runner for runner, each in _numbers(results, arguments[0]).items() if least <= each <= most}


_CHECKS: dict[CheckKind, Callable[[Results, Sequence[str]], set[Address]]] = {
    CheckKind.MAJORITY_VOTE: _matching,
    CheckKind.STRUCTURED_MATCH: _matching,
    CheckKind.NUMERIC_TOLERANCE: _near_the_median,
    CheckKind.NUMERIC_RANGE: _in_range,
}


def _validate_check(check: Check) -> None:
    name, arguments, count = check.kind.label, check.arguments, _NUMBERS_TAKEN.get(check.kind, 0)
    if check.kind not in _CHECKS:
        raise InvalidError(f"the check {name} is not built; there are {', '.join(kind.label for kind in _CHECKS)}")
    most = _MAX_FIELDS if check.kind is CheckKind.STRUCTURED_MATCH else 1 + count
    if not count < len(arguments) <= most or not all(0 < len(each) <= _MAX_FIELD_SIZE for each in arguments):
        raise InvalidError(
            f"the check {name} takes {('fields', 'a field and a number', 'a field and two numbers')[count]}"
        )
    if any(each.count(".") >= _MAX_STEPS for each in arguments):
        raise InvalidError(f"a field is at most {_MAX_STEPS} names deep")
    if count and not all(isinstance(_parsed(each.encode()), Decimal) for each in arguments[1:]):
        raise InvalidError(f"the check {name} takes its numbers in decimal, such as 0.5")


def validate(verification: Verification, max_runners: int) -> None:
    mode, runners, fewest = verification.mode, verification.runners, min_runners(verification.mode)
    if mode is Mode.SEMANTIC_SIMILARITY:
        raise InvalidError(f"the verification mode {mode.label} is not built")
    for check in verification.checks:
        _validate_check(check)
    if sum(len(each.arguments) - _NUMBERS_TAKEN.get(each.kind, 0) for each in verification.checks) > _MAX_FIELDS:
        raise InvalidError(f"a job's checks may name {_MAX_FIELDS} fields in all")
    if not fewest <= runners <= (max_runners if fewest > 1 else 1):
        counts = f"{fewest} to {max_runners} runners" if fewest > 1 else "one runner"
        raise InvalidError(f"the verification mode {mode.label} takes {counts}")
    if not 1 <= verification.threshold <= runners:
        raise InvalidError("the threshold is from 1 to the number of runners")
    if mode is Mode.NONE and verification.checks:
        raise InvalidError(f"the verification mode {mode.label} takes no checks")
    if mode is Mode.STRUCTURED_MATCH and not verification.checks:
        raise InvalidError(f"the verification mode {mode.label} needs a check")


def agreeing(verification: Verification, results: Mapping[Address, bytes]) -> set[Address]:
    """Each check narrows the set that the next one looks at. A vote with no field named is on the whole result."""
    has_field = any(check.kind is CheckKind.MAJORITY_VOTE for check in verification.checks)
    left = set(results)
    if verification.mode is Mode.DETERMINISTIC and len(set(results.values())) > 1:
        return set()
    if verification.mode is Mode.MAJORITY_VOTE and not has_field:
        left = _largest_group(results)
    parsed = {runner: _parsed(results[runner]) for runner in results} if verification.checks else {}
    for check in verification.checks:
        left = _CHECKS[check.kind]({runner: each for runner, each in parsed.items() if runner in left}, check.arguments)
    return left
