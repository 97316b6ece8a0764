"""A mount's secrets: values from this machine's key agent, and the rules of placeholders."""

from collections.abc import Collection, Mapping, Sequence

from cbfs.errors import CbfsError, UnavailableError
from cbfs.home.layout import Home
from cbfs.home.secret_access import error_in
from cbfs.secrets import placeholders
from cbfs.secrets.references import by_key
from cbss_agent.placeholders import resolve


class AgentSource:
    def __init__(self, home: Home, names: Sequence[str], attachment: str = "") -> None:
        self._attachment = attachment
        self._agent = home.key_agent
        self._names = by_key(tuple(names))

    @property
    def keys(self) -> Collection[str]:
        return self._names.keys()

    async def fetch(self, known: Mapping[str, int]) -> dict[str, tuple[int, bytes | None] | CbfsError]:
        versions = {self._names[key]: version for key, version in known.items()}
        try:
            answers = await self._agent.call_async("release", known=versions, attachment=self._attachment)
        except CbfsError as error:
            return {key: UnavailableError(f"{key} cannot be released: {error}") for key in known}
        return {
            key: error_in(answer) or (answer["version"], bytes.fromhex(answer["value"]) if "value" in answer else None)
            for key in known
            if (answer := answers[self._names[key]])
        }

    def find(self, text: bytes) -> Sequence[tuple[int, int, str]]:
        return placeholders.find_placeholders(text, self.keys)

    def resolve(self, name: bytes, text: bytes, values: Mapping[str, bytes]) -> Sequence[tuple[int, int, bytes]]:
        return resolve.resolve(name, text, values)

    def forms(self, key: str, value: bytes) -> Mapping[bytes, bytes]:
        return resolve.written_forms(key, value)
