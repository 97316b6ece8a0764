"""The routes of forks. Their commits and snapshots are reached through a volume's routes, by the id of a head."""

from cbfs.chain.forks import CreateFork, DeleteFork, ListedFork, MergeFork
from cbfs.chain.records import VolumeState
from ledger.calls import Access, Call, route
from ledger.rules import forks


@route("GET /ras/volumes/{volume}/forks")
def _forks(call: Call) -> tuple[ListedFork, ...]:
    return forks.listing(call.context, call.readable_head().volume.volume_id)


@route("POST /ras/volumes/{volume}/forks", Access.MUTATION)
def _create_fork(call: Call) -> ListedFork:
    return forks.create(call.context, call.wallet, call.volume_id, call.body(CreateFork))


@route("POST /ras/volumes/{volume}/merge-fork", Access.MUTATION, lists_objects=True)
def _merge_fork(call: Call) -> VolumeState:
    return forks.merge(call.context, call.caller, call.volume_id, call.body(MergeFork))


@route("POST /ras/volumes/{volume}/delete-fork", Access.CHALLENGED_MUTATION)
def _delete_fork(call: Call) -> ListedFork:
    return forks.delete(call.context, call.wallet, call.volume_id, call.body(DeleteFork))
