"""The routes for relays' upkeep, for recovery, and for the ledger's servers and fees."""

from cbfs.chain.custody import ForkSurvey, ForkSurveyQuery, RelayDuties, Survey, SurveyQuery
from cbfs.chain.forks import OriginObjects, RecoverFork
from cbfs.chain.prices import Basefees
from cbfs.chain.records import VolumeState
from cbfs.chain.requests import RecoveredObjects
from cbfs.ids import NodeId
from cbfs.relays.pointer import SignedPointer
from cbfs.transport.endpoint import Endpoint
from ledger import metering
from ledger.calls import Access, Call, route
from ledger.rules import fork_recovery, recovery, servers
from ledger.rules.custody import challenges, collection


@route("GET /servers")
def _servers(call: Call) -> tuple[Endpoint, ...]:
    return servers.listing(call.context)


@route("GET /basefees")
def _basefees(call: Call) -> Basefees:
    return metering.basefees(call.context)


@route("POST /ras/survey", is_background=True)
def _survey(call: Call) -> Survey:
    return collection.survey(call.as_member, call.body(SurveyQuery))


@route("POST /ras/fork-survey", is_background=True)
def _survey_with_forks(call: Call) -> ForkSurvey:
    return collection.survey_with_forks(call.as_member, call.body(ForkSurveyQuery))


@route("GET /ras/relays/{node}/duties")
def _duties(call: Call) -> RelayDuties:
    return challenges.duties(call.as_member, NodeId.parse(call.arguments["node"]))


@route("POST /ras/recovery", Access.CHALLENGED_MUTATION)
def _recover(call: Call) -> VolumeState:
    return recovery.begin(call.context, call.wallet, call.body(SignedPointer))


@route("POST /ras/volumes/{volume}/recovery", Access.MUTATION, lists_objects=True)
def _recover_objects(call: Call) -> VolumeState:
    return recovery.add_objects(call.context, call.wallet, call.volume_id, call.body(RecoveredObjects))


@route("POST /ras/fork-recovery", Access.CHALLENGED_MUTATION)
def _recover_fork(call: Call) -> VolumeState:
    return fork_recovery.begin(call.context, call.wallet, call.body(RecoverFork))


@route("POST /ras/volumes/{volume}/origin-objects", Access.MUTATION, lists_objects=True)
def _recover_origin(call: Call) -> VolumeState:
    return fork_recovery.add_origin_objects(call.context, call.wallet, call.volume_id, call.body(OriginObjects))
