# The body of an instance's user data. startup.py sets the variables in capitals above it.
set -euo pipefail

# However this script ends, and at the deadline if it never does, the instance goes.
trap 'shutdown -h now' EXIT
minutes=$(((DEADLINE - $(date +%s)) / 60 + 1))
shutdown -h "+$((minutes > 0 ? minutes : 1))"

# Amazon Linux keeps /tmp in memory; /var/tmp is on the volume that was sized for this run.
work=$(mktemp -d -p "${TMPDIR:-/var/tmp}")
cd "$work"
export TMPDIR="$work" PYTHONPATH="$work/code" AWS_DEFAULT_REGION="$REGION"
export HOME="${HOME:-$work}" # user data runs without one, and Zig keeps its cache there

# A package index, or the network of an instance that has just booted, can fail for a moment.
retry() {
    for pause in 2 10 30 60; do
        "$@" && return
        sleep "$pause"
    done
    "$@"
}

# Until the agent runs, only the image's own AWS CLI can tell the caller what went wrong.
trap 'timeout 60 aws s3 cp setup.log "$LAUNCH/log.txt" || true; shutdown -h now' EXIT
{
    OWN_IMAGE=$PYTHON
    if [ -z "$OWN_IMAGE" ]; then
        command -v "$SYSTEM_PYTHON" || retry dnf install -y "$SYSTEM_PYTHON"
        "$SYSTEM_PYTHON" -m venv venv
        PYTHON="$work/venv/bin/python"
        retry "$PYTHON" -m pip install --quiet --no-compile "${DEPENDENCIES[@]}"
    fi
    download='import sys, boto3; boto3.client("s3").download_file(*sys.argv[1][5:].split("/", 1), "code.zip")'
    retry "$PYTHON" -c "$download" "$LAUNCH/code.zip"
    echo "$CHECKSUM  code.zip" | sha256sum --check
    "$PYTHON" -m zipfile --extract code.zip code
    # The kernels come compiled. Only an instance with another processor or Python than the caller's builds its own.
    if ! "$PYTHON" -c 'import reconciliation.compute.arrays.grouping'; then
        find code -name '*.so' -delete
        [ -n "$OWN_IMAGE" ] || retry dnf install -y "$SYSTEM_PYTHON-devel"
        compiler=code/reconciliation/compute/compiler.py
        "$PYTHON" -m venv tools
        "$PYTHON" "$compiler" requirements >tools/requirements.txt
        retry tools/bin/python -m pip install --quiet --requirement tools/requirements.txt
        tools/bin/python "$compiler"
    fi
} >setup.log 2>&1
trap 'shutdown -h now' EXIT

"$PYTHON" -m reconciliation.compute.spot.agent "$LAUNCH" "$STAGE" "$RUN"
