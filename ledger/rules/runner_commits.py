"""The Storage Manager (0x0A), fourth part: runner commits, and leaving out those that write outside their prefix.

The ledger cannot see a private volume's paths. Clients check each runner commit against its prefix, and build on the
last valid one. Until the owner has said which that is, the ledger keeps every object that any choice would need.
"""

from dataclasses import replace

from cbfs.auth.tokens import WHOLE_VOLUME, AccessMode
from cbfs.chain.attachments import CommitOnto, IssuedToken, Review, ReviewCommits, RunnerCommit, SealedChange, Tip
from cbfs.chain.jobs.records import JobState
from cbfs.chain.records import Delegate, Release, StorageCommitment, VolumeState
from cbfs.chain.requests import CommitManifest
from cbfs.database import ordinal
from cbfs.errors import CapacityError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.ids import CommitId, ObjectId, TokenId, VolumeId
from cbfs.text import size_text
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import commits, events, retention, reviews, runner_tokens, stored_objects, volumes
from ledger.rules.commits import OBJECTS
from ledger.rules.jobs import records, settlement
from ledger.rules.reviews import ANCHORS, CHANGES, LEFT_OUT, REVIEWS, RUNNER_COMMITS

_WHOLE_VOLUME_BY_A_RUNNER = "/."
_MAX_WAITING_CHANGES = 1024


def tip(context: Context, volume: StorageCommitment) -> Tip:
    changes = tuple(reviews.waiting_changes(context, volume.volume_id))
    return Tip(commits.state_of(context, volume), REVIEWS.get(context.state, volume.volume_id), changes)


def _since_anchor(context: Context, volume_id: VolumeId, number: int) -> list[RunnerCommit]:
    """Returns commit `number` and its ancestors, newest first, as far as they are runner commits under review."""
    line = []
    while made := RUNNER_COMMITS.get(context.state, volume_id + ordinal(number)):
        line.append(made)
        number = made.base
    return line


def _roll_back(context: Context, volume: StorageCommitment, base: int) -> StorageCommitment:
    """Rolls the set of live objects back to that of commit `base`."""
    volume_id, review = volume.volume_id, REVIEWS.get(context.state, volume.volume_id)
    if base == volume.commit_number and (review is None or base > review.through or base == review.accepted):
        return volume
    if review is None or not (base == review.accepted or review.through < base < volume.commit_number):
        raise ConflictError(f"commit {base} can no longer be built on")
    wanted: dict[ObjectId, bool] = {}
    for made in _since_anchor(context, volume_id, volume.commit_number):
        wanted |= dict.fromkeys(made.gained, False) | dict.fromkeys(made.lost, True)
    for made in reversed(_since_anchor(context, volume_id, base)):
        wanted |= dict.fromkeys(made.gained, True) | dict.fromkeys(made.lost, False)
    size, count = volume.raw_size_bytes, volume.object_count
    for object_id, is_live in wanted.items():
        old = OBJECTS.get(context.state, volume_id + object_id)
        if old and (old.released is None) != is_live:
            release, step = (None, 1) if is_live else (Release(volume.commit_number + 1, context.height), -1)
            OBJECTS.put(context.state, volume_id + object_id, replace(old, released=release))
            size, count = size + step * old.ciphertext_size, count + step
    return volumes.resized(volume, size, count)


def commit_as_owner(context: Context, caller: Delegate, volume_id: VolumeId, request: CommitOnto) -> VolumeState:
    volume = volumes.writable(context, caller.wallet_address, volume_id)
    commits.check_parent(volume, request.manifest)
    volumes.save(context, _roll_back(context, volume, request.base))
    return commits.commit(context, caller, volume_id, request.manifest)


def _charge(context: Context, token: IssuedToken, manifest: CommitManifest) -> None:
    used = token.committed_bytes + sum(added.ciphertext_size for added in manifest.uploaded)
    if used > token.terms.max_bytes + context.parameters.token_bookkeeping_bytes:
        raise CapacityError(f"the job would pass its quota of {size_text(token.terms.max_bytes)}")
    runner_tokens.TOKENS.put(context.state, token.terms.token_id, replace(token, committed_bytes=used))


def commit_as_runner(context: Context, caller: Delegate, token_id: TokenId, request: CommitOnto) -> VolumeState:
    token, volume = runner_tokens.for_writing(context, caller.wallet_address, token_id, AccessMode.READ_WRITE)
    terms, manifest, volume_id, last = token.terms, request.manifest, volume.volume_id, volume.commit_number
    commits.check_parent(volume, manifest)
    if manifest.commit_id in reviews.waiting_changes(context, volume_id):
        raise InvalidError("the commit's id is that of a sealed change")
    gained = (*(added.object_id for added in manifest.uploaded), *manifest.revived)
    if not set(gained).isdisjoint(manifest.released):
        raise InvalidError("a commit cannot both add and release an object")
    _charge(context, token, manifest)
    volume = _roll_back(context, volume, request.base)
    if REVIEWS.get(context.state, volume_id) is None:
        REVIEWS.put(context.state, volume_id, Review(last, last))
        ANCHORS.put(context.state, volume_id, last)
    made = RunnerCommit(terms.job_id, terms.runner, token.sealed_prefix, request.base, gained, manifest.released)
    RUNNER_COMMITS.put(context.state, volume_id + ordinal(last + 1), made)
    prefix = _WHOLE_VOLUME_BY_A_RUNNER if terms.path_prefix == WHOLE_VOLUME else terms.path_prefix
    return commits.apply(context, caller, volume, manifest, prefix)


def runner_commit(context: Context, volume_id: VolumeId, number: int) -> RunnerCommit | None:
    return RUNNER_COMMITS.get(context.state, volume_id + ordinal(number))


def _leave_out(context: Context, volume: StorageCommitment, number: int) -> None:
    if (made := runner_commit(context, volume.volume_id, number)) is None:
        return
    LEFT_OUT.put(context.state, volume.volume_id + ordinal(number), made.job_id)
    events.emit(context, "ras.commit.left_out", volume.volume_id + made.job_id + made.runner)
    reason = (
        f"runner {made.runner} overstepped its prefix of volume {volume.volume_name}, and commit {number} is left out"
    )
    job = records.JOBS.get(context.state, made.job_id)
    if job and not job.has_ended:
        settlement.cancel(context, job, reason)
    elif job:
        records.save(context, replace(job, state=JobState.FAILED, reason=reason))


def review(context: Context, caller: Delegate, volume_id: VolumeId, request: ReviewCommits) -> Review | None:
    """Records the owner's review. If two of the owner's clients send one, that which covers more commits wins."""
    volume, new = volumes.owned(context, caller.wallet_address, volume_id), request.review
    old = REVIEWS.get(context.state, volume_id)
    if old is None or new.through <= old.through:
        return old
    follows = new.accepted == old.accepted or old.through < new.accepted <= new.through
    if new.through > volume.commit_number or not follows:
        raise ConflictError("the review does not follow from the last one")
    for number in request.left_out:
        if old.through < number <= new.through:
            _leave_out(context, volume, number)
    REVIEWS.put(context.state, volume_id, new)
    later = RUNNER_COMMITS.scan(context.state, volume_id, ordinal(new.accepted + 1))
    if new.accepted == volume.commit_number:
        reviews.close(context, volume_id)
    elif all(made.base >= new.accepted for _, made in later):
        for key in list(RUNNER_COMMITS.keys(context.state, volume_id)):
            if key <= ordinal(new.accepted):
                RUNNER_COMMITS.delete(context.state, volume_id + key)
        ANCHORS.put(context.state, volume_id, new.accepted)
    return REVIEWS.get(context.state, volume_id)


def leave_change(context: Context, caller: Delegate, token_id: TokenId, manifest: CommitManifest) -> CommitId:
    """Stores a sealed change. Its objects are released but retained, so the commit that merges it can revive them."""
    token, volume = runner_tokens.for_writing(context, caller.wallet_address, token_id, AccessMode.WRITE_ONLY)
    volume_id, number, commit_id = volume.volume_id, volume.commit_number + 1, manifest.commit_id
    stored_objects.check_description(context, manifest.head.pack)
    if context.refuses_from(rule_versions.BOUNDED):
        if manifest.revived or manifest.released:
            raise InvalidError("a sealed change only adds objects")
        commits.check_size(context, volume, sum(added.ciphertext_size for added in manifest.uploaded))
    waiting = reviews.waiting_changes(context, volume_id)
    if commit_id in waiting or commits.record_by_id(context, volume_id, commit_id):
        return commit_id
    if len(waiting) >= _MAX_WAITING_CHANGES:
        raise CapacityError(f"volume {volume.volume_name} has {len(waiting)} sealed changes that wait for its owner")
    if not retention.is_fresh_upload(context, manifest.uploaded_since):
        raise IntegrityError("the change's objects were uploaded too long ago to be trusted; send them again")
    _charge(context, token, manifest)
    release = Release(number, context.height)
    for added in manifest.uploaded:
        commits.add_object(context, volume_id, added, number, release)
    terms, objects = token.terms, tuple(added.object_id for added in manifest.uploaded)
    change = SealedChange(
        commit_id, terms.job_id, terms.path_prefix, token.sealed_prefix, manifest.root, manifest.head, objects
    )
    CHANGES.put(context.state, reviews.change_key(context, volume_id, commit_id), change)
    return commit_id


def sealed_change(context: Context, volume_id: VolumeId, commit_id: CommitId) -> SealedChange:
    key = reviews.waiting_changes(context, volume_id).get(commit_id)
    if key is None or (change := CHANGES.get(context.state, key)) is None:
        raise NotFoundError("no sealed change with that id is waiting")
    return change
