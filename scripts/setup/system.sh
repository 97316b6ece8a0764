# shellcheck shell=sh
# Finds what the system lacks. Installs it through apt-get, or names the packages where there is none.
#
# Each need is tried rather than looked up in a package database, so any distribution passes once it
# has the tools.

has() {
    command -v "$1" >/dev/null
}

# Prints a line for each unmet need: its packages on Debian, Fedora, Arch and Alpine, between colons.
unmet_needs() {
    has fusermount3 || echo "fuse3:fuse3:fuse3:fuse3"
    has bwrap || echo "bubblewrap:bubblewrap:bubblewrap:bubblewrap"
    has git || echo "git:git:git:git"
    # pyfuse3 is published as source only, so it is compiled here.
    has pkg-config || echo "pkg-config:pkgconf-pkg-config:pkgconf:pkgconf"
    pkg-config --exists fuse3 2>/dev/null || echo "libfuse3-dev:fuse3-devel:fuse3:fuse3-dev"
    echo '#include <errno.h>' | gcc -E - >/dev/null 2>&1 ||
        echo "gcc libc6-dev:gcc glibc-devel:gcc:gcc musl-dev linux-headers"

    version=$("$1" -I -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    has_venv "$1" || echo "python$version-venv:python3:python:python3"
    has_headers "$1" || echo "python$version-dev:python3-devel:python:python3-dev"

    if [ "$2" = dev ]; then
        has rsync || echo "rsync:rsync:rsync:rsync"
        has getfattr || echo "attr:attr:attr:attr"
        has sqlite3 || echo "sqlite3:sqlite:sqlite:sqlite"
        has make || echo "make:make:make:make"
        # Alpine has no systemd, and the tests that need it are skipped there.
        has systemd-analyze || has apk || echo "systemd:systemd:systemd:"
        has etcd || echo "etcd-server:etcd:etcd:etcd"
        # An ordinary user's PATH may leave out the sbin directories.
        (PATH=$PATH:/usr/sbin:/sbin && has ip) || echo "iproute2:iproute:iproute2:iproute2"
    fi
}

packages_in_column() {
    printf '%s\n' "$1" | cut -d : -f "$2" | sort -u | paste -s -d ' ' -
}

as_root() {
    # Closing the lock keeps a service that a package starts from holding it for good.
    if [ "$(id -u)" = 0 ]; then
        env DEBIAN_FRONTEND=noninteractive "$@" 9<&-
    else
        sudo env DEBIAN_FRONTEND=noninteractive "$@" 9<&-
    fi
}

install_with_apt() {
    by_hand="run this as root, then try again: apt-get update && apt-get install $1"
    say "installing system packages: $1"
    if [ "$(id -u)" != 0 ]; then
        has sudo || fail "that needs root, and there is no sudo; $by_hand"
        sudo true || fail "that needs root, and sudo refused; $by_hand"
    fi
    # apt-get will not work after an interrupted run until dpkg has finished that one.
    if [ -n "$(as_root dpkg --audit)" ] || [ -n "$(ls /var/lib/dpkg/updates 2>/dev/null)" ]; then
        say "finishing an interrupted package installation"
        as_root dpkg --configure -a || as_root apt-get install -qq --fix-broken --no-remove || true
    fi
    # One unreachable source fails the update, though the packages may come from another.
    as_root apt-get update -qq || say "could not refresh every package list; trying with those at hand"
    # shellcheck disable=SC2086 # One word for each package.
    as_root apt-get install -qq --no-install-recommends --no-remove -o DPkg::Lock::Timeout=300 $1 ||
        fail "apt-get failed; $by_hand"
}

# Debian starts etcd as it installs it. The tests need only the program, and run servers of their own.
turn_off_new_etcd() {
    case $1 in *etcd-server*) ;; *) return 0 ;; esac
    if has systemctl; then
        say "turning off the etcd service that its package turned on"
        as_root systemctl --quiet disable etcd.service || true
        as_root systemctl --quiet stop etcd.service 2>/dev/null || true
    fi
}

install_system_packages() {
    needs=$(unmet_needs "$1" "$2")
    if [ -z "$needs" ]; then
        return
    fi
    if ! has apt-get || ! has dpkg; then
        fail "some system packages are missing; install them as root, then try again:
  Fedora: dnf install $(packages_in_column "$needs" 2)
  Arch:   pacman -S $(packages_in_column "$needs" 3)
  Alpine: apk add $(packages_in_column "$needs" 4)"
    fi
    install_with_apt "$(packages_in_column "$needs" 1)"
    turn_off_new_etcd "$needs"
    needs=$(unmet_needs "$1" "$2")
    [ -z "$needs" ] || fail "installed $(packages_in_column "$needs" 1), but still cannot use that with $1;" \
        "check PATH, or set CBFS_PYTHON to the system's Python"
}
