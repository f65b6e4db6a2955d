#!/usr/bin/env bash
# Install everything into .venv, run ruff and mypy, build the manual, and run the tests.
# Further arguments go to pytest.
#
#   tools/test.sh            with the mpio driver where the system has, or root can install, MPICH's HDF5
#   tools/test.sh --quick    without the tests marked slow
#   tools/test.sh --long     also those marked long: more seeds, more ranks and larger cases
set -euo pipefail
cd "$(dirname "$0")/.."

[[ -x .venv/bin/python ]] || "${PYTHON:-python3}" -m venv .venv
export PATH=$PWD/.venv/bin:$PATH
python -m pip install --quiet --editable '.[test,mpich]'

ruff check .
ruff format --check .
mypy
NO_MKDOCS_2_WARNING=1 mkdocs build --strict

if [[ ${1:-} == --long ]]; then
    shift
    export MPIMCOM_TEST_LONG=1
fi

selection=()
if [[ ${1:-} == --quick ]]; then
    shift
    selection=(-m "not slow")
else
    if ! { pkg-config --exists hdf5-mpich && command -v mpirun.openmpi && command -v source-extractor; } >/dev/null 2>&1 && [[ $EUID == 0 ]] && command -v apt-get >/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq build-essential pkg-config mpich libhdf5-mpich-dev openmpi-bin \
            source-extractor >/dev/null
    fi
    if command -v micromamba >/dev/null; then  # conda-forge lacks metadetect for some processors; its test then skips
        [[ -x .venv/metadetect/bin/python ]] || micromamba create -q -y -p "$PWD/.venv/metadetect" -c conda-forge \
            metadetect=0.12.0 ngmix astropy python=3.11 >/dev/null || true
        [[ ! -x .venv/metadetect/bin/python ]] || export MPIMCOM_TEST_METADETECT=$PWD/.venv/metadetect/bin/python
    fi
    if pkg-config --exists hdf5-mpich 2>/dev/null; then
        export MPIMCOM_TEST_MPIO=$PWD/.venv/mpio
        [[ -d $MPIMCOM_TEST_MPIO/h5py ]] || PYTHON=python tools/build_parallel_h5py.sh "$MPIMCOM_TEST_MPIO"
    fi
fi

# Compile once, so that the test workers don't all do it together.
python -c 'import mpimcom.coadding.stamps.work, mpimcom.coadding.sky.work, mpimcom.run.job'
pytest -q -n 2 --dist worksteal ${selection[@]+"${selection[@]}"} "$@"
