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

# Until the agent runs, only the image's own AWS CLI can tell the caller what went wrong.
trap 'timeout 60 aws s3 cp setup.log "$LAUNCH/log.txt" || true; shutdown -h now' EXIT
{
    if [ -z "$PYTHON" ]; then
        command -v "$SYSTEM_PYTHON" || dnf install -y "$SYSTEM_PYTHON"
        "$SYSTEM_PYTHON" -m venv venv
        PYTHON="$work/venv/bin/python"
        "$PYTHON" -m pip install --quiet --no-compile "${DEPENDENCIES[@]}"
    fi
    "$PYTHON" -c 'import sys, boto3; boto3.client("s3").download_file(*sys.argv[1][5:].split("/", 1), "code.zip")' \
        "$LAUNCH/code.zip"
    echo "$CHECKSUM  code.zip" | sha256sum --check
    "$PYTHON" -m zipfile --extract code.zip code
} >setup.log 2>&1
trap 'shutdown -h now' EXIT

"$PYTHON" -m reconciliation.compute.spot.agent "$LAUNCH" "$STAGE" "$RUN"
