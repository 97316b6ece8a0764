"""Drawing a job's runners. It is integer arithmetic on what the job's record holds, so anyone can repeat it."""

from collections.abc import Sequence
from functools import lru_cache
from math import isqrt

from cbfs import tags
from cbfs.chain.jobs.records import Candidate, Draw
from cbfs.chain.jobs.runners import REPUTATION_UNIT
from cbfs.crypto.hashes import keccak256
from cbfs.ids import Address, Digest, JobId

BASIS_POINTS = 10_000
MIN_COMMITTEE_SIZE, MAX_COMMITTEE_SIZE = 3, 9
_MIN_CONCENTRATION = 100
_WEIGHT_UNIT = 1000
_NORMAL_POINTS = 100


def weight(candidate: Candidate) -> int:
    """Returns stake * sqrt(reputation / 100), in thousandths. The square root counts as at least a tenth."""
    factor = isqrt(candidate.reputation * _WEIGHT_UNIT**2 // (_NORMAL_POINTS * REPUTATION_UNIT))
    return max(1, candidate.stake * max(factor, _WEIGHT_UNIT // 10))


def seed_of(job_id: JobId, draw: Draw, size: int) -> Digest:
    height = draw.height.to_bytes(8, "little")
    return keccak256(tags.RUNNER_SELECTION + bytes([size > 1]) + keccak256(draw.beacon) + job_id + height)


def select(job_id: JobId, draw: Draw, size: int) -> list[Candidate]:
    """The first `size` places of a weighted Fisher-Yates shuffle.

    All of each hash is used: its first 8 bytes could never reach the last candidates once stakes add up past 2^64.
    """
    order, lot = sorted(draw.candidates), seed_of(job_id, draw, size)
    for place in range(size):
        lot = keccak256(lot + place.to_bytes(8, "little"))
        left, chosen = int.from_bytes(lot, "little") % sum(map(weight, order[place:])), place
        while (left := left - weight(order[chosen])) >= 0:
            chosen += 1
        order[place], order[chosen] = order[chosen], order[place]
    return order[:size]


def aggregator_of(job_id: JobId, committee: Sequence[Candidate]) -> Address:
    """Any member whose reputation is the median or better, with equal chances."""
    median = sorted(each.reputation for each in committee)[(len(committee) - 1) // 2]
    eligible = [each.address for each in committee if each.reputation >= median]
    return eligible[int.from_bytes(keccak256(job_id + tags.AGGREGATOR_SELECTION), "little") % len(eligible)]


def concentration(stakes: Sequence[int]) -> int:
    """The Herfindahl-Hirschman index, in basis points."""
    return BASIS_POINTS * sum(stake**2 for stake in stakes) // sum(stakes) ** 2 if any(stakes) else BASIS_POINTS


def smoothed(earlier: int, now: int) -> int:
    return (now + 7 * earlier) // 8


@lru_cache(maxsize=64)
def committee_size(active: int, index: int) -> int:
    """The least M with M * index >= 2 log2(active), found by comparing powers, within the bounds of a committee."""
    target = max(active, 1) ** (2 * BASIS_POINTS)
    sizes = range(MIN_COMMITTEE_SIZE, MAX_COMMITTEE_SIZE)
    return next((size for size in sizes if 1 << size * max(index, _MIN_CONCENTRATION) >= target), MAX_COMMITTEE_SIZE)
