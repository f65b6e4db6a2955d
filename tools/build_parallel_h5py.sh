#!/usr/bin/env bash
# Build h5py against a parallel HDF5, for the scratch store's mpio driver. It takes about two minutes.
#
#   On a cluster, with its MPI and HDF5 modules loaded:   HDF5_DIR=/path/to/hdf5 tools/build_parallel_h5py.sh
#   On Debian, with libhdf5-mpich-dev and mpich:           tools/build_parallel_h5py.sh
#
# It replaces the h5py of the active Python. Given a folder, it installs there instead, for use on PYTHONPATH.
set -euo pipefail

python=${PYTHON:-python3}
target=${1:-}
libraries=${target:-$("$python" -c 'import sys; print(sys.prefix)')}/lib

if [[ -z ${HDF5_DIR:-} ]] && command -v mpicc.mpich >/dev/null; then
    export CC=${MPICC:-mpicc.mpich} HDF5_PKGCONFIG_NAME=hdf5-mpich
    # mpi4py's wheel loads libmpi.so.12, which Debian calls libmpich.so.12.
    if [[ -e $libraries/libmpi.so.12 && ! -L $libraries/libmpi.so.12 ]]; then
        echo "error: PyPI's mpich would shadow the system's MPI; run: $python -m pip uninstall mpich" >&2
        exit 1
    fi
    mkdir -p "$libraries"
    ln -sf "$(gcc -print-file-name=libmpich.so.12)" "$libraries/libmpi.so.12"
    export LD_LIBRARY_PATH=$libraries${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH} MPI4PY_LIBMPI=$libraries/libmpi.so.12
    echo "Run mpiexec.mpich with $libraries on LD_LIBRARY_PATH."
else
    export CC=${MPICC:-mpicc}
fi

"$python" -m pip install --quiet --upgrade pip setuptools wheel cython pkgconfig
CFLAGS="-O1 -g0" HDF5_MPI=ON "$python" -m pip install --quiet --no-build-isolation --no-deps --no-cache-dir \
    --force-reinstall --no-binary=h5py ${target:+--upgrade --target "$target"} h5py
PYTHONPATH=$target "$python" -c 'import h5py; assert h5py.get_config().mpi; print("h5py", h5py.__version__, "is parallel")'
