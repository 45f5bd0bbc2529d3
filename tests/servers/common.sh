# shellcheck shell=bash
# What the scripts beside this share. Each starts an S3 server on 127.0.0.1 in a scratch folder, for
# the key in KEY_ID and KEY_SECRET, and prints its port. When its standard input closes, as it does
# however the tests end, it kills the server and deletes the folder.

: "${KEY_ID:?}" "${KEY_SECRET:?}"
scratch=$(mktemp -d -t detfs-s3-XXXXXX)
log=$scratch/log
servers=()
cd "$scratch" || exit
touch "$log"

finish() {
    local status=$?
    [ "$status" -eq 0 ] || tail -n 30 "$log" >&2
    kill -KILL "${servers[@]}" 2>/dev/null || true
    wait 2>/dev/null
    rm -rf "$scratch"
}
trap finish EXIT

# Prints so many free ports, from below the range that the kernel gives to connections.
free_ports() {
    python3 - "$1" <<'PYTHON'
import random, socket, sys
held = []
while len(held) < int(sys.argv[1]):
    try:
        held.append(socket.create_server(("127.0.0.1", random.randrange(15000, 32000))))
    except OSError:
        pass
print(*(server.getsockname()[1] for server in held))
PYTHON
}

start() {
    "$@" </dev/null >>"$log" 2>&1 &
    servers+=($!)
}

# Prints the port, and waits. Fails if a server ends first.
serve() {
    echo "$1"
    # `read` gives more than 128 when its time is up.
    while read -r -t 1 _ || [ $? -gt 128 ]; do
        for server in "${servers[@]}"; do kill -0 "$server"; done
    done
}
