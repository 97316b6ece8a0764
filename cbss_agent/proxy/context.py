"""What the parts of one running proxy share."""

from cbfs import tags
from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.releases import ReleaseRequest, Served
from cbfs.chain.signed import Signed
from cbfs.codec import decode
from cbfs.crypto.threshold.points import G1Bytes
from cbfs.immutable import immutable
from cbfs.secrets.proxy_pool import ProxyPool
from cbss_agent.proxy.audit_log import AuditLog
from cbss_agent.proxy.keys import ProxyKeys
from cbss_agent.proxy.served_log import ServedLog, UnsentReceipt
from cbss_agent.proxy.shares import ShareStore


@immutable
class ProxyContext:
    keys: ProxyKeys
    parameters: Parameters
    ledger: LedgerClient
    chain: SecretsLedger
    peers: ProxyPool
    shares: ShareStore
    served: ServedLog
    audit: AuditLog

    def sign(self, domain: bytes, served: UnsentReceipt, signature: G1Bytes) -> Signed:
        request, request_hash = decode(ReleaseRequest, served.request.body), served.request.hash(tags.RELEASE_REQUEST)
        key = served.ceremony_id, request.serve_epoch
        body = Served(request_hash, self.keys.proxy_id, request.runner_id, *key, served.served_at, signature)
        return Signed.by(self.keys.wallet, domain, body)
