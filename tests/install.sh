#!/usr/bin/env bash
# Installs the last commit outside the checkout: from a wheel, which is built from the sdist and
# checked by auditwheel, and from a git URL. Each is tried bare, and then with the extra `forecast`.
# The same wheel then runs beside the torch that pip picks by default.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1

quietly() {
    "$@" >log 2>&1 || { cat log; exit 1; }
}

# Installs $2 into the environment $1, which may gain nothing but it, torch's packages and NumPy.
bare() {
    "$1/bin/pip" install --no-compile "$2"
    quietly "$1/bin/python" -m probsparse
    grep 'cpu tensors use: cpu' log
    "$1/bin/python" -c 'import yformer.models, importlib.util as x; assert not x.find_spec("pandas")'
    if "$1/bin/yformer" demo 2>log; then exit 1; fi
    test "$(wc -l <log)" = 1
    grep -F 'probsparse[forecast]' log
    echo "passed bare: $2, torch $("$1/bin/python" -c 'import torch; print(torch.__version__)')"
}

with_the_extra() {
    "$1/bin/pip" install --no-compile "$2"
    quietly "$1/bin/yformer" demo --max-steps 2
    rm demo/attention.png demo/forecast.png
    echo "passed: $2"
}

for environment in tools from_wheel from_git default; do
    "${PYTHON:-python3}" -m venv $environment
done
git clone --quiet "$checkout" source
tools/bin/pip install --no-compile build auditwheel patchelf
quietly tools/bin/python -m build --outdir built source
rm -rf source
PATH="$work/tools/bin:$PATH" quietly auditwheel repair --wheel-dir dist built/*.whl
tools/bin/auditwheel show dist/*manylinux*.whl
wheel=$(echo "$work"/dist/*manylinux*.whl)

from_wheel/bin/pip install --no-compile "${TORCH:-torch}"
bare from_wheel "$wheel"
with_the_extra from_wheel "$wheel[forecast]"

from_git/bin/pip install --no-compile "${TORCH:-torch}"
bare from_git "git+file://$checkout"
with_the_extra from_git "probsparse[forecast] @ git+file://localhost$checkout"

bare default "$wheel"
