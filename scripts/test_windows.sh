#!/usr/bin/env bash
# Runs the tests with Windows' own Python and wheels, under Wine. See docs/install.md.
#
#   scripts/test_windows.sh FOLDER [arguments of Python]
#
# FOLDER keeps the set-up from one run to the next.
set -euo pipefail

for program in wine x86_64-w64-mingw32-gcc micromamba unshare ip; do
    if ! command -v $program >/dev/null; then
        echo "Error: $program is missing. docs/install.md lists what to install." >&2
        exit 1
    fi
done

checkout=$(realpath "$(dirname "$0")/..")
folder=$(realpath -m "$1")
shift
python=$folder/python
packages=$python/Lib/site-packages

export WINEPREFIX=$folder/prefix WINEDEBUG=-all
# No .NET, browser or debugger. With Wine's C and C++ libraries, NumPy aborts and an error in
# PyTorch crashes, so Microsoft's go first.
runtimes=ucrtbase,vcruntime140,vcruntime140_1,msvcp140
export WINEDLLOVERRIDES="mscoree,mshtml=;winedbg.exe=d;$runtimes=n,b"
export MLFLOW_HTTP_TCP_KEEPALIVE=false  # Wine 8 lacks these options of a socket
export KMP_AFFINITY=disabled  # or PyTorch's OpenMP aborts
# Each module is compiled once. Text has the encoding that Windows gives it by default.
unset PYTHONDONTWRITEBYTECODE PYTHONUTF8 PYTHONIOENCODING PYTHONPATH

# Runs a command where only loopback exists. Wine's server opens the sockets of its programs, so
# it must start and end in there too.
offline() {
    wineserver --wait
    unshare --net --map-root-user bash -c \
        'ip link set lo up || exit; "$@"; status=$?; wineserver --kill; exit $status' - "$@"
}

if [ ! -e "$folder/has-python" ]; then
    micromamba create -qy -p "$folder/tools" -c conda-forge uv
    micromamba create -qy -p "$python" -c conda-forge --platform win-64 python=3.11
    offline bash -c 'wine winecfg -v win10 && wineserver --wait'
    # Extensions written in Rust need this function, which Wine 8 lacks.
    x86_64-w64-mingw32-gcc -shared -x c - -ladvapi32 \
        -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll" <<'C'
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID buffer, ULONG size);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE buffer, SIZE_T size) {
    return SystemFunction036(buffer, size);
}
C
    touch "$folder/has-python"
fi

requirements=$(cat "$checkout"/{pyproject.toml,constraints.txt} | sha256sum)
if [ "$requirements" != "$(cat "$folder/has-packages" 2>/dev/null)" ]; then
    version=$(basename "$python"/conda-meta/python-3.*.json | cut -d- -f2)
    "$folder/tools/bin/uv" pip install --quiet --native-tls --target "$packages" \
        --python-platform x86_64-pc-windows-msvc --python-version "$version" \
        --requirements "$checkout/pyproject.toml" --extra dev \
        --constraints "$checkout/constraints.txt"
    echo "$requirements" >"$folder/has-packages"
fi
echo "Z:$checkout" >"$packages/mibench.pth"

# Windows' Python cannot start on every kind of standard stream that Linux offers, but can on pipes.
: | offline wine "$python/python.exe" "$@" 2>&1 | cat
