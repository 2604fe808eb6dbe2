#!/usr/bin/env bash
# Cross-compiles the CPU core for aarch64, and runs the given tests on it under qemu-user.
# Needs Debian's g++-aarch64-linux-gnu and qemu-user. It unpacks their Python into build/arm.
set -euo pipefail
cd "$(dirname "$0")/../.."
for program in aarch64-linux-gnu-g++ qemu-aarch64 apt-get; do
    command -v $program >/dev/null || {
        echo "$program was not found; run apt-get install g++-aarch64-linux-gnu qemu-user" >&2
        exit 1
    }
done

work=$PWD/build/arm
root=$work/root
if [ ! -d "$root" ]; then
    mkdir -p "$work/lists/partial"
    apt=(-qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::Cache="$work"
        -o Dir::State::lists="$work/lists" -o Dir::State::status=/dev/null)
    apt-get "${apt[@]}" update
    name=$(apt-cache "${apt[@]}" depends python3-minimal | grep -om1 'python3\.[0-9]*')
    (cd "$work" && apt-get "${apt[@]}" download "$name-minimal" "lib$name"-{minimal,stdlib,dev} \
        zlib1g libexpat1 libffi8)
    for package in "$work"/*.deb; do dpkg-deb --extract "$package" "$root.partial"; done
    mv "$root.partial" "$root"
fi
name=$(basename "$root"/usr/bin/python3.*)

CXX=aarch64-linux-gnu-g++ CXXFLAGS="-I$root/usr/include/$name -idirafter $root/usr/include" \
    "$PYTHON" -c "from pathlib import Path; from build_support import cpu
cpu.build(Path('$work'), Path('$work/lib/_probsparse_cpu.so'))"

export PROBSPARSE_REMOTE_CORE="qemu-aarch64 -L /usr/aarch64-linux-gnu -E PYTHONPATH=$work/lib \
    -E LD_LIBRARY_PATH=$root/lib/aarch64-linux-gnu:$root/usr/lib/aarch64-linux-gnu \
    $root/usr/bin/$name $PWD/tests/arm/serve.py"
"$PYTHON" -m pytest "$@"
