# shellcheck shell=sh
# Builds .venv from the pins. A stamp is written last, so half an environment never passes for a whole one.

pip_install() {
    # With -I, a package on PYTHONPATH cannot pass for an installed one. pip's own settings still apply,
    # but for those that would put the packages somewhere else.
    env -u PIP_TARGET -u PIP_PREFIX PIP_USER=0 \
        .venv/bin/python -I -m pip install --quiet --no-input --disable-pip-version-check "$@" ||
        fail "pip failed, for the reason above; run this again when that is put right"
}

install_runtime() {
    stamp=$(stamp_for runtime)
    say "making $PWD/.venv with $1"
    # The stamps go first, in case the rest of the removal is cut short.
    [ -L .venv ] || rm -f .venv/runtime.stamp .venv/dev.stamp
    rm -rf .venv
    "$1" -I -m venv .venv || fail "could not make a virtual environment with $1"
    say "installing the pinned Python packages, which takes a minute or two"
    pip_install --requirement requirements.txt --constraint requirements-dev.txt setuptools
    # The compat mode is one path in a .pth file. The default is an import hook that every start pays for.
    pip_install --constraint requirements.txt --no-build-isolation \
        --config-settings editable_mode=compat --editable .
    printf '%s\n' "$stamp" >.venv/runtime.stamp
}

install_dev() {
    stamp=$(stamp_for dev)
    say "installing the pinned test tools"
    echo unfinished >.venv/dev.stamp
    pip_install --requirement requirements-dev.txt
    printf '%s\n' "$stamp" >.venv/dev.stamp
}

install_venv() {
    # The test tools join a current environment in place, since a mount may be running from it.
    # If they are there already, they are out of date or half installed, and only a new one is sure.
    if ! is_current runtime || [ -e .venv/dev.stamp ]; then
        install_runtime "$1"
    fi
    if [ "$2" = dev ]; then
        install_dev
    fi
}
