"""The Storage Manager (0x0A), fourth part: runner commits, and leaving out those that write outside their prefix.

The ledger cannot see a private volume's paths. Clients check each runner commit against its prefix, and build on the
last valid one. Until the owner has said which that is, the ledger keeps every object that any choice would need.
"""

from dataclasses import replace

from cbfs.auth.tokens import WHOLE_VOLUME, AccessMode
from cbfs.chain.attachments import CommitOnto, IssuedToken, Review, ReviewCommits, RunnerCommit, SealedChange, Tip
from cbfs.chain.jobs.records import JobState
from cbfs.chain.records import Delegate, Release, VolumeState
from cbfs.chain.requests import CommitManifest
from cbfs.database import ordinal
from cbfs.errors import CapacityError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.ids import CommitId, ObjectId, TokenId, VolumeId
from cbfs.text import size_text
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import commits, events, heads, retention, reviews, runner_tokens, stored_objects
from ledger.rules.heads import Head
from ledger.rules.jobs import records, settlement
from ledger.rules.objects import ObjectChanges
from ledger.rules.reviews import ANCHORS, CHANGES, LEFT_OUT, REVIEWS, RUNNER_COMMITS

_WHOLE_VOLUME_BY_A_RUNNER = "/."
_MAX_WAITING_CHANGES = 1024


def tip(context: Context, head: Head) -> Tip:
    changes = tuple(reviews.waiting_changes(context, head.head_id))
    return Tip(commits.state_of(context, head), REVIEWS.get(context.state, head.head_id), changes)


def left_out(context: Context, head_id: VolumeId) -> tuple[int, ...]:
    lineage = reversed(list(heads.lineage(context, head_id)))
    found = ((int.from_bytes(key), last) for each, last in lineage for key in LEFT_OUT.keys(context.state, each))
    return tuple(number for number, last in found if number <= last)


def _since_anchor(context: Context, head_id: VolumeId, number: int) -> list[RunnerCommit]:
    """Returns commit `number` and its ancestors, newest first, as far as they are runner commits under review."""
    line = []
    while made := RUNNER_COMMITS.get(context.state, head_id + ordinal(number)):
        line.append(made)
        number = made.base
    return line


def _roll_back(context: Context, head: Head, base: int) -> Head:
    """Rolls the set of live objects back to that of commit `base`."""
    head_id, review = head.head_id, REVIEWS.get(context.state, head.head_id)
    if base == head.number and (review is None or base > review.through or base == review.accepted):
        return head
    if review is None or not (base == review.accepted or review.through < base < head.number):
        raise ConflictError(f"commit {base} can no longer be built on")
    wanted: dict[ObjectId, bool] = {}
    for made in _since_anchor(context, head_id, head.number):
        wanted |= dict.fromkeys(made.gained, False) | dict.fromkeys(made.lost, True)
    for made in reversed(_since_anchor(context, head_id, base)):
        wanted |= dict.fromkeys(made.gained, True) | dict.fromkeys(made.lost, False)
    changes = ObjectChanges(context, head)
    for object_id, is_live in wanted.items():
        if (old := changes.row(object_id)) and (old.released is None) != is_live:
            changes.put(replace(old, released=None if is_live else Release(head.number + 1, context.height)))
    return changes.resized()


def commit_as_owner(context: Context, caller: Delegate, head_id: VolumeId, request: CommitOnto) -> VolumeState:
    head = heads.writable(context, caller.wallet_address, head_id)
    commits.check_parent(head, request.manifest)
    heads.save(context, _roll_back(context, head, request.base))
    return commits.commit(context, caller, head_id, request.manifest)


def _charge(context: Context, token: IssuedToken, manifest: CommitManifest) -> None:
    used = token.committed_bytes + sum(added.ciphertext_size for added in manifest.uploaded)
    if used > token.terms.max_bytes + context.parameters.token_bookkeeping_bytes:
        raise CapacityError(f"the job would pass its quota of {size_text(token.terms.max_bytes)}")
    runner_tokens.TOKENS.put(context.state, token.terms.token_id, replace(token, committed_bytes=used))


def commit_as_runner(context: Context, caller: Delegate, token_id: TokenId, request: CommitOnto) -> VolumeState:
    token, head = runner_tokens.for_writing(context, caller.wallet_address, token_id, AccessMode.READ_WRITE)
    terms, manifest, head_id, last = token.terms, request.manifest, head.head_id, head.number
    commits.check_parent(head, manifest)
    if manifest.commit_id in reviews.waiting_changes(context, head_id):
        raise InvalidError("the commit's id is that of a sealed change")
    gained = (*(added.object_id for added in manifest.uploaded), *manifest.revived)
    if not set(gained).isdisjoint(manifest.released):
        raise InvalidError("a commit cannot both add and release an object")
    _charge(context, token, manifest)
    head = _roll_back(context, head, request.base)
    if REVIEWS.get(context.state, head_id) is None:
        REVIEWS.put(context.state, head_id, Review(last, last))
        ANCHORS.put(context.state, head_id, last)
    made = RunnerCommit(terms.job_id, terms.runner, token.sealed_prefix, request.base, gained, manifest.released)
    RUNNER_COMMITS.put(context.state, head_id + ordinal(last + 1), made)
    prefix = _WHOLE_VOLUME_BY_A_RUNNER if terms.path_prefix == WHOLE_VOLUME else terms.path_prefix
    return commits.apply(context, caller, head, manifest, prefix)


def runner_commit(context: Context, head_id: VolumeId, number: int) -> RunnerCommit | None:
    return RUNNER_COMMITS.get(context.state, head_id + ordinal(number))


def _leave_out(context: Context, head: Head, number: int) -> None:
    if (made := runner_commit(context, head.head_id, number)) is None:
        return
    LEFT_OUT.put(context.state, head.head_id + ordinal(number), made.job_id)
    events.emit(context, "ras.commit.left_out", head.head_id + made.job_id + made.runner)
    name = head.volume.volume_name
    reason = f"runner {made.runner} overstepped its prefix of volume {name}, and commit {number} is left out"
    job = records.JOBS.get(context.state, made.job_id)
    if job and not job.has_ended:
        settlement.cancel(context, job, reason)
    elif job:
        records.save(context, replace(job, state=JobState.FAILED, reason=reason))


def review(context: Context, caller: Delegate, head_id: VolumeId, request: ReviewCommits) -> Review | None:
    """Records the owner's review. If two of the owner's clients send one, that which covers more commits wins."""
    head, new = heads.owned(context, caller.wallet_address, head_id), request.review
    old = REVIEWS.get(context.state, head_id)
    if old is None or new.through <= old.through:
        return old
    follows = new.accepted == old.accepted or old.through < new.accepted <= new.through
    if new.through > head.number or not follows:
        raise ConflictError("the review does not follow from the last one")
    for number in request.left_out:
        if old.through < number <= new.through:
            _leave_out(context, head, number)
    REVIEWS.put(context.state, head_id, new)
    later = RUNNER_COMMITS.scan(context.state, head_id, ordinal(new.accepted + 1))
    if new.accepted == head.number:
        reviews.close(context, head_id)
    elif all(made.base >= new.accepted for _, made in later):
        for key in list(RUNNER_COMMITS.keys(context.state, head_id)):
            if key <= ordinal(new.accepted):
                RUNNER_COMMITS.delete(context.state, head_id + key)
        ANCHORS.put(context.state, head_id, new.accepted)
    return REVIEWS.get(context.state, head_id)


def leave_change(context: Context, caller: Delegate, token_id: TokenId, manifest: CommitManifest) -> CommitId:
    """Stores a sealed change. Its objects are released but retained, so the commit that merges it can revive them."""
    token, head = runner_tokens.for_writing(context, caller.wallet_address, token_id, AccessMode.WRITE_ONLY)
    head_id, number, commit_id = head.head_id, head.number + 1, manifest.commit_id
    stored_objects.check_description(context, manifest.head.pack)
    if context.refuses_from(rule_versions.BOUNDED):
        if manifest.revived or manifest.released:
            raise InvalidError("a sealed change only adds objects")
        commits.check_size(context, head.volume, sum(added.ciphertext_size for added in manifest.uploaded))
    waiting = reviews.waiting_changes(context, head_id)
    if commit_id in waiting or commits.record_by_id(context, head_id, commit_id):
        return commit_id
    if len(waiting) >= _MAX_WAITING_CHANGES:
        name = head.volume.volume_name
        raise CapacityError(f"volume {name} has {len(waiting)} sealed changes that wait for its owner")
    if not retention.is_fresh_upload(context, manifest.uploaded_since):
        raise IntegrityError("the change's objects were uploaded too long ago to be trusted; send them again")
    _charge(context, token, manifest)
    changes = ObjectChanges(context, head)
    for added in manifest.uploaded:
        changes.add(added, number, Release(number, context.height))
    terms, objects = token.terms, tuple(added.object_id for added in manifest.uploaded)
    change = SealedChange(
        commit_id, terms.job_id, terms.path_prefix, token.sealed_prefix, manifest.root, manifest.head, objects
    )
    CHANGES.put(context.state, reviews.change_key(context, head_id, commit_id), change)
    return commit_id


def sealed_change(context: Context, head_id: VolumeId, commit_id: CommitId) -> SealedChange:
    key = reviews.waiting_changes(context, head_id).get(commit_id)
    if key is None or (change := CHANGES.get(context.state, key)) is None:
        raise NotFoundError("no sealed change with that id is waiting")
    return change
