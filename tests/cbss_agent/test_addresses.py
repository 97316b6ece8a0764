"""These are pure functions: nothing here opens a socket."""

import pytest

from cbfs.errors import AuthError, InvalidError
from cbfs_runner.http.job import check_host_pattern
from cbss_agent.egress.addresses import AddressGuard
from cbss_agent.egress.hosts import Origin

NOT_PUBLIC = """
    0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 127.0.0.1 127.9.9.9 169.254.1.1 172.16.0.1 192.0.0.200 192.0.2.1 192.168.1.1
    198.18.0.1 224.0.0.1 239.1.1.1 240.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%lo fc00::1 fec0::1 ff0e::1
    2001:db8::1 ::ffff:10.0.0.1 ::ffff:0.0.0.0 ::ffff:8.8.8.8 ::10.0.0.1 ::ffff:0:a00:1 64:ff9b::a00:1
    64:ff9b::808:808 64:ff9b:1::1 2002:a00:1:: 2002:808:808:: 2001:0:808:808::f5ff:fffe
"""


def passes(guard, address):
    try:
        guard.check(address)
    except AuthError:
        return False
    return True


def test_only_public_addresses_pass_by_default():
    public = ["8.8.8.8", "100.128.0.1", "172.32.0.1", "2606:4700::1"]
    assert [address for address in NOT_PUBLIC.split() + public if passes(AddressGuard(), address)] == public
    with pytest.raises(InvalidError, match="localhost is not an IP address"):
        AddressGuard().check("localhost")


def test_the_operator_allows_what_is_listed_and_no_more():
    guard = AddressGuard(["10.0.0.0/24", "::1", "64:ff9b::/96"])
    allowed = ["10.0.0.1", "::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "64:ff9b::808:808"]
    assert [
        address for address in [*NOT_PUBLIC.split(), "10.0.1.1", "64:ff9b::7f00:1"] if passes(guard, address)
    ] == allowed
    for bad in ("intranet", "10.0.0.1/8", "10.0.0.0/33", ""):
        with pytest.raises(InvalidError, match=f"'{bad}' is not an address"):
            AddressGuard(["::1", bad])


@pytest.mark.parametrize(
    ("pattern", "matching", "others"),
    [
        ("Example.com", "example.com EXAMPLE.com. example.com:8", "a.example.com example.com.test notexample.com"),
        ("*.example.com", "a.example.com a.b.example.com:8", "example.com aexample.com"),
        ("example.com:443", "example.com example.com:443", "example.com:8443"),
        ("[0::1]:8", "[::1]:8", "[::1] [::2]:8"),
        ("bücher.example", "xn--bcher-kva.example", "bucher.example"),
    ],
)
def test_a_host_pattern_matches_whole_labels(pattern, matching, others):
    hosts = f"{matching} {others}".split()
    assert [host for host in hosts if Origin.parse("https", host).matches(pattern)] == matching.split()


def test_a_host_pattern_is_checked_and_given_one_spelling():
    assert check_host_pattern("*.API.Example.com.:0443") == "*.api.example.com:443"
    for bad in (
        "",
        "*",
        "*.",
        "a.*.b",
        "*a.b",
        "https://a.b",
        "a.b/c",
        "a b",
        "a:0",
        "a:70000",
        "a..b",
        "*.0.1",
        "u@a",
    ):
        with pytest.raises(InvalidError, match="is not a host"):
            check_host_pattern(bad)
