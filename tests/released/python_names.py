"""The Python names that a release offers, and the facts about each. A subject is `module` or `module:Name.member`."""

import dataclasses
import enum
import inspect
import re
import typing
from contextlib import suppress
from functools import reduce
from importlib import import_module

_PACKAGES = ("appliance", "cbfs", "cbfs_runner", "cbss_agent", "ledger", "mount", "relay")

_CALLED = """
    appliance.jobs.requests:Terms  cbss_agent.owner.secrets:Secrets  cbfs.volume.blocking:BlockingHistory
    cbfs.chain.https:Locator  cbfs.transport.endpoint:Endpoint  cbfs.auth.credentials:Credentials
    cbfs.auth.credentials:Identity  cbfs.crypto.wallet:Wallet  cbfs.crypto.signing:SigningKey
    cbfs.errors:UnsentError  cbfs.chain.parameters:Parameters  cbfs.chain.client:LedgerClient.submit
    cbss_agent.tasks.addresses:AddressGuard  appliance.cli:main
"""
"""Beside every `__all__`: what the documents tell a program to use, and what it needs to make the arguments."""

_CALLED_MODULES = ("cbss_agent.chain.entitlements",)

_MENTIONED = """
    appliance.invitations:Invitation  cbfs.manifest.extents:Lost  cbfs.manifest.inode:Inode
    cbfs.objects.descriptor:ObjectDescriptor  cbfs.objects.placement:PlacementRecord  cbfs.relays.pointer:SignedPointer
    cbfs.relays.protocol:Request  cbfs.relays.protocol:Response  cbfs.volume.catalog:Head
    cbss_agent.chain.signed:Signed  relay.records:Holding
    relay.peer_protocol:Inventory  relay.peer_protocol:PlacementUpdate  relay.peer_protocol:PushedShard
    relay.peer_protocol:Replica
"""
"""Named where the documents describe a format. Only the name is kept here; tests/frozen keeps the formats."""

_HANDED_OUT = {"Client", "Volume", "History", "BlockingClient", "BlockingVolume", "BlockingHistory", "BlockingRunner"}
"""A caller gets these from a function, and never makes one."""

_NOT_FOLLOWED = {"Client.repository", "Client.attached_repository", "Volume.edit", "Terms.submit", "find_route"}
"""Their signatures are kept, but the types in them are internal."""


def look_up(subject):
    module, _, name = subject.partition(":")
    return reduce(getattr, name.split(".") if name else (), import_module(module))


def _is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in _PACKAGES


def _is_record(kind):
    return dataclasses.is_dataclass(kind) or issubclass(kind, tuple | bytes | enum.Enum | BaseException)


def _fields(kind):
    names = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else ()
    return [name for name in names or getattr(kind, "_fields", ()) if not name.startswith("_")]


def _members(kind):
    own = {name for base in kind.__mro__ if _is_ours(base) for name in vars(base) if not name.startswith("_")}
    return sorted(own - {*_fields(kind), *getattr(kind, "__members__", ())})


def _literal(value):
    """A value as a Python expression that does not depend on where, or under what name, its class is defined."""
    if isinstance(value, enum.Enum):
        return _literal(value.value)
    if isinstance(value, tuple):
        return f"({''.join(f'{_literal(each)},' for each in value)})"
    if isinstance(value, bytes):
        return f"bytes({len(value)})" if value and not any(value) else bytes.__repr__(value)
    return repr(value) if isinstance(value, str | int | float | None) else "..."


class _Verbatim(str):
    __repr__ = str.__str__


def _signature(function, *, skip=0):
    parameters = [
        each.replace(
            annotation=each.empty,
            default=each.empty if each.default is each.empty else _Verbatim(_literal(each.default)),
        )
        for each in list(inspect.signature(function).parameters.values())[skip:]
    ]
    return f"{'async def' if inspect.iscoroutinefunction(function) else 'def'}{inspect.Signature(parameters)}"


def _class_facts(kind):
    facts = ["class"]
    if issubclass(kind, enum.Enum):
        facts += [f"{name} = {_literal(member)}" for name, member in kind.__members__.items()]
    elif issubclass(kind, BaseException):
        facts += [f"is a {base.__name__}" for base in kind.__mro__[1:-2]]
    elif issubclass(kind, bytes):
        facts.append("is a bytes")
    elif kind.__name__ not in _HANDED_OUT and not getattr(kind, "_is_protocol", False):
        facts.append(_signature(kind))
    return facts + ["is a tuple"] * issubclass(kind, tuple)


def _member_facts(kind, name):
    member, declared = getattr(kind, name), inspect.getattr_static(kind, name)
    if isinstance(declared, classmethod | staticmethod):
        return ["of the class", _signature(member)]
    if inspect.isfunction(member):
        return [_signature(member, skip=1)]
    return ["attribute"] if hasattr(declared, "__get__") else [f"= {_literal(member)}"]


def _facts(subject, same_as):
    thing, (owner, _, name) = look_up(subject), subject.rpartition(".")
    if ":" not in subject:
        return [f"exports {each}" for each in getattr(thing, "__all__", ())]
    if ":" in owner:
        return _member_facts(look_up(owner), name)
    if same_as:
        return [f"is {same_as}" if thing is look_up(same_as) else f"is not {same_as}"]
    if inspect.isclass(thing):
        return _class_facts(thing)
    if inspect.isfunction(thing):
        return [_signature(thing)]
    return [f"= {_literal(thing)}"]


def describe(released):
    """The facts, in this tree, about those of a recording's subjects that it has."""
    current = {}
    for subject, facts in released.items():
        same_as = next((fact[3:] for fact in facts if re.fullmatch(r"is \S+:\w+", fact)), None)
        with suppress(ImportError, AttributeError):
            current[subject] = _facts(subject, same_as)
    return current


def _types_in(hint):
    if inspect.isclass(hint) and _is_ours(hint) and _is_record(hint):
        yield hint
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from _types_in(part)


def _types_used_by(thing):
    thing = inspect.unwrap(getattr(thing, "fget", thing))
    if inspect.isclass(thing) and not _is_record(thing):
        thing = None if thing.__name__ in _HANDED_OUT else thing.__init__
    if (inspect.isroutine(thing) or inspect.isclass(thing)) and thing.__qualname__ not in _NOT_FOLLOWED:
        yield from _types_in([hint for name, hint in typing.get_type_hints(thing).items() if name[0] != "_"])


def _documented_modules(root):
    text = "".join(page.read_text() for page in (root / "README.md", *root.glob("docs/*.md")))
    packages = "|".join(_PACKAGES)
    linked = re.findall(rf"\]\((?:\.\./)?((?:{packages})/[\w/]+)(?:\.py)?\)", text)
    named = re.findall(rf"`((?:{packages})(?:\.\w+)*)`", text)
    for name in {*named, *(path.replace("/", ".") for path in linked)}:
        path = root / name.replace(".", "/")
        if path.is_dir() or path.with_suffix(".py").exists():
            yield name


def _exported(root):
    for path in sorted(path for package in _PACKAGES for path in (root / package).rglob("*.py")):
        if re.search(r"^__all__\b", path.read_text(), re.MULTILINE):
            module = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            yield from (f"{module}:{name}" for name in import_module(module).__all__)
    for module in _CALLED_MODULES:
        public = {name: thing for name, thing in vars(import_module(module)).items() if not name.startswith("_")}
        defined = import_module(module).__name__
        yield from (f"{module}:{name}" for name, thing in public.items() if getattr(thing, "__module__", "") == defined)


def discover(root):
    """Everything that the checkout at `root` offers, with the records that its functions take and return."""
    subjects, first_names = dict.fromkeys(_MENTIONED.split(), ()), {}
    named = [*_exported(root), *_CALLED.split()]
    waiting = list(named)
    for subject in waiting:
        thing = look_up(subject)
        subjects[subject], used = (), list(_types_used_by(thing))
        if inspect.isclass(thing):
            if first_names.setdefault(thing, subject) != subject:
                subjects[subject] = [f"is {first_names[thing]}"]
                continue
            used.append(thing)
            for name in _members(thing):
                is_read = isinstance(member := getattr(thing, name), property)
                # Most methods of a record that the documents do not name are the library's own way to make or check it.
                if is_read or subject in named or name in ("of", "parse"):
                    subjects[f"{subject}.{name}"] = ()
                if is_read or not _is_record(thing):
                    used += _types_used_by(member)
        waiting += sorted({f"{kind.__module__}:{kind.__name__}" for kind in used} - set(waiting))
    modules = {*_documented_modules(root), *(subject.partition(":")[0] for subject in subjects)}
    subjects |= dict.fromkeys(modules, ())
    found = describe(subjects)
    assert found.keys() == subjects.keys(), subjects.keys() - found.keys()
    return found | {subject: () for subject in _MENTIONED.split() if subject not in waiting}
