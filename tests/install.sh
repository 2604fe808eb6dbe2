#!/usr/bin/env bash
# Installs the last commit from a wheel, an sdist and a git URL, outside the checkout, and runs the
# demo on the compiled kernels. The same wheel then runs beside the torch that pip picks by default.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1

demo() {
    "$1/bin/yformer" demo --max-steps 20 >log 2>&1 || { cat log; exit 1; }
    grep -E 'on the (cpu|triton|cuda) backend' log
    rm demo/forecast.png
    echo "passed: $2, torch $("$1/bin/python" -c 'import torch; print(torch.__version__)')"
}

git clone --quiet "$checkout" source
"${PYTHON:-python3}" -m venv pinned
pinned/bin/pip install --no-compile "${TORCH:-torch}" build
pinned/bin/python -m build --outdir dist source >log 2>&1 || { cat log; exit 1; }
rm -rf source
for from in dist/*.whl dist/*.tar.gz "git+file://$checkout"; do
    pinned/bin/pip install --no-compile "$from"
    demo pinned "$from"
    pinned/bin/pip uninstall --yes probsparse
done

"${PYTHON:-python3}" -m venv default
default/bin/pip install --no-compile dist/*.whl
demo default "the wheel alone"
