# shellcheck shell=sh
# Chooses the Python that .venv is made from: CBFS_PYTHON, or the distribution's, or else the first that the pins
# have wheels for.

# Prints the real path, such as /usr/bin/python3.11. When a system upgrade removes that version,
# .venv's link to it breaks, and the environment is made again.
real_path_if_new_enough() {
    "$1" -I -c '
import os, sys
if sys.version_info < (3, 11):
    sys.exit(1)
print(os.path.realpath(sys.executable))' 2>/dev/null
}

# The pinned coincurve has no wheel for Python 3.14 or later.
is_past_the_wheels() {
    case $("$1" --version 2>&1) in
        "Python 3.1"[4-9]* | "Python 3."[2-9][0-9]*) return 0 ;;
        *) return 1 ;;
    esac
}

has_venv() {
    "$1" -I -c 'import ensurepip, venv' 2>/dev/null
}

has_headers() {
    [ -f "$("$1" -I -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ]
}

# Distributions build theirs with profile-guided optimisation. pyenv by default does not, and its Python takes two
# fifths longer. One that lacks a part is passed over, since getting that needs root.
distributions_python() {
    candidate=$(command -v env)
    candidate=${candidate%/*}/python3
    has_venv "$candidate" && has_headers "$candidate" && ! is_past_the_wheels "$candidate" &&
        real_path_if_new_enough "$candidate"
}

find_python() {
    if [ -n "${CBFS_PYTHON:-}" ]; then
        real_path_if_new_enough "$CBFS_PYTHON"
        return
    fi
    distributions_python && return
    for candidate in python3 python3.13 python3.12 python3.11; do
        if ! is_past_the_wheels "$candidate" && real_path_if_new_enough "$candidate"; then
            return
        fi
    done
    real_path_if_new_enough python3 || real_path_if_new_enough python3.14
}

why_no_python() {
    candidate=${CBFS_PYTHON:-python3}
    if version=$("$candidate" --version 2>&1); then
        found="is $version"
    else
        found="was not found"
    fi
    printf '%s\n' "Python 3.11 or newer is needed, and $candidate $found; install one, or name it in CBFS_PYTHON"
}
