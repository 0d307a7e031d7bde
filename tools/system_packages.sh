#!/usr/bin/env bash
# Usage: system_packages.sh PYTHON [compiler]
# Installs the system packages that the set-up needs, and does nothing where none is missing.
set -euo pipefail

python=${1:?usage: system_packages.sh PYTHON [compiler]}
missing=()

has_library() {
    PATH=$PATH:/sbin:/usr/sbin ldconfig -p | grep -F "$1 " > /dev/null
}

if command -v "$python" > /dev/null; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))'; then
        echo "$python is older than 3.10. Choose another with: make PYTHON=python3.12" >&2
        exit 1
    fi
    name=$("$python" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
    "$python" -c 'import ensurepip' 2> /dev/null || missing+=("$name-venv")
else
    name=$(basename "$python")
    missing+=("$name-venv")
fi

if [[ $(uname) == Linux ]]; then
    # What Open3D's wheel links against.
    has_library libEGL.so.1 || missing+=(libegl1)
    has_library libGL.so.1 || missing+=(libgl1)
    has_library libX11.so.6 || missing+=(libx11-6)
    has_library libgomp.so.1 || missing+=(libgomp1)
    has_library libidn2.so.0 || missing+=(libidn2-0)
    has_library libusb-1.0.so.0 || missing+=(libusb-1.0-0)
fi

if [[ ${2:-} == compiler ]]; then
    command -v cmake > /dev/null || missing+=(cmake)
    command -v c++ > /dev/null || missing+=(g++)
    headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    [[ -f $headers/Python.h ]] || missing+=("$name-dev")
fi

((${#missing[@]})) || exit 0

if ! command -v apt-get > /dev/null; then
    echo "Install your system's equivalents of these Debian packages: ${missing[*]}" >&2
    exit 1
fi
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=120)
if ((EUID != 0)); then
    if ! command -v sudo > /dev/null; then
        echo "As root, run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    apt=(sudo "${apt[@]}")
fi
echo "Installing ${missing[*]}"
# One broken third-party source should not stop the install.
"${apt[@]}" update -qq || true
"${apt[@]}" install -qq -y --no-install-recommends "${missing[@]}"
