#!/usr/bin/env bash
# with_solvers.sh NAME COMMAND...: runs a command with ngspice, calculix or dakota on its path.
# One that is missing is installed: the first two from Debian, as root, and Dakota from conda-forge.
set -euo pipefail
name=$1
shift

case $name in
ngspice) program=ngspice package=ngspice ;;
calculix) program=ccx package=calculix-ccx ;;
*) package= ;;
esac
if [ -n "$package" ] && ! command -v "$program" >/dev/null; then
    if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
        echo "Install $program first, as with: sudo apt-get install $package" >&2
        exit 2
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$package"
fi
if [ "$name" = dakota ] && ! command -v dakota >/dev/null; then
    prefix=$PWD/.venv-dakota
    if [ ! -x "$prefix/bin/dakota" ]; then
        if ! conda=$(command -v micromamba || command -v mamba || command -v conda); then
            echo "Put dakota on the path, or install micromamba, which can then fetch it." >&2
            exit 2
        fi
        "$conda" create --yes --quiet --prefix "$prefix" --override-channels -c conda-forge dakota
    fi
    export PATH=$prefix/bin:$PATH
fi
exec "$@"
