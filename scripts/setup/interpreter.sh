# shellcheck shell=sh
# Chooses the Python that .venv is made from: CBFS_PYTHON, or else the first that is new enough.

# Prints the real path, such as /usr/bin/python3.11. When a system upgrade removes that version,
# .venv's link to it breaks, and the environment is made again.
real_path_if_new_enough() {
    "$1" -I -c '
import os, sys
if sys.version_info < (3, 11):
    sys.exit(1)
print(os.path.realpath(sys.executable))' 2>/dev/null
}

find_python() {
    if [ -n "${CBFS_PYTHON:-}" ]; then
        real_path_if_new_enough "$CBFS_PYTHON"
        return
    fi
    for candidate in python3 python3.13 python3.12 python3.11 python3.14; do
        if real_path_if_new_enough "$candidate"; then
            return
        fi
    done
    return 1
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
