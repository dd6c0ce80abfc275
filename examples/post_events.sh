#!/bin/sh
# Send one cell's registration, a few samples and a measured capacity to `rigwatch listen`.
#
#   rigwatch listen --store lab.db &
#   sh examples/post_events.sh [URL]
set -eu

url="${1:-http://127.0.0.1:8751}"
now="$(date +%s)"

# One event on each line. `source` and `index` make a second sending harmless, so curl may retry.
curl --silent --show-error --fail-with-body --retry 3 \
    --header "Authorization: Bearer ${RIGWATCH_WEB__TOKEN:-none}" \
    --header "Content-Type: application/x-ndjson" \
    --data-binary @- "$url/events" <<EOF
{"type": "registration", "cell_id": "example-1", "source": "example", "index": 0, "rig": "bench", "channel": "1", "chemistry": "NMC", "nominal_capacity_ah": 2.0, "start_unix_time_s": $((now - 20))}
{"type": "capacity", "cell_id": "example-1", "source": "example", "index": 1, "cycle": 1, "test_time_s": 0, "capacity_ah": 1.96}
{"type": "samples", "cell_id": "example-1", "source": "example", "index": 2, "test_time_s": [0, 10, 20], "voltage_v": [3.601, 3.612, 3.620], "current_a": [1.0, 1.0, 1.0], "temperature_c": [24.8, null, 24.9]}
EOF
echo
