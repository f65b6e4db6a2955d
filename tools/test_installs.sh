#!/usr/bin/env bash
# Install mpimcom outside the checkout, as users do, and try it there.
#
#   tools/test_installs.sh lowest    every declared dependency at its lower bound: the tests of all that uses one
#   tools/test_installs.sh wheel     from a wheel: the demo and the notebook
#   tools/test_installs.sh git       from the last commit, by a git URL: the demo and the notebook
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv env
export PATH=$work/env/bin:$PATH

try_it() {
    time mpimcom demo
    pip install --quiet ipykernel nbclient photutils
    cp "$checkout/docs/example.ipynb" .
    time jupyter execute example.ipynb
}

case ${1:-} in
lowest)
    python - "$checkout/pyproject.toml" >bounds.txt <<'PYTHON'
import re, sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
for needs in (project["dependencies"], *project["optional-dependencies"].values()):
    print(*(re.sub(r"\[.*\]", "", need).replace(">=", "==") for need in needs if ">=" in need), sep="\n")
PYTHON
    pip install --quiet --constraint bounds.txt "${checkout}[test,mpich]"
    cp -r "$checkout"/{tests,docs,tools,configs,pyproject.toml} .
    # The generated schema's wording follows pydantic's version.
    pytest -q tests/{cli,config,inputs,analysis,products,layers} -k "not generated_files" "${@:2}"
    ;;
wheel)
    pip wheel --quiet --no-deps "$checkout"
    pip install --quiet mpimcom-*.whl
    try_it
    ;;
git)
    pip install --quiet "git+file://$checkout"
    try_it
    ;;
*)
    echo "usage: $0 lowest|wheel|git" >&2
    exit 2
    ;;
esac
