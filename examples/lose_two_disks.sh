#!/bin/bash
# Makes a pool of six directories, deletes two while it is mounted, and watches it heal.
# Everything happens in a scratch folder, which is removed at the end.
#
#   DETFS      the binary to run (default: build it with cargo)
#   MEBIBYTES  the size of the large file (default: 256)
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)
if [[ -z ${DETFS:-} ]]; then
    cargo build --release --manifest-path "$project/Cargo.toml"
    DETFS=${CARGO_TARGET_DIR:-$project/target}/release/detfs
fi
DETFS=$(realpath "$(command -v "$DETFS")")

scratch=$(mktemp -d)
clean_up() {
    if mountpoint -q "$scratch/mnt"; then "$DETFS" unmount "$scratch/mnt"; fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
cd "$scratch"

detfs() { "$DETFS" "$@"; }
say() { printf '\n== %s\n' "$*"; }
run() { printf '$ %s\n' "$*"; "$@"; }
# `status` exits with 3 while the pool is degraded or repairing.
show_status() { run detfs status mnt || [[ $? == 3 ]]; }
compare() {
    # Make the kernel forget what it has cached, so that the bytes come from the pool.
    find mnt -type f -exec dd if={} iflag=nocache count=0 status=none ';'
    run diff -r originals mnt/files
    echo "Every file is identical."
}

say "Make a pool of six disks. Any two may be lost. (Real disks each get a device of their own.)"
run detfs mount --create disk1 disk2 disk3 disk4 disk5 disk6 mnt

say "Copy in a source tree and a large file."
mkdir originals
cp -r "$project/src" originals/
head -c "${MEBIBYTES:-256}M" /dev/urandom > originals/large
run cp -r originals mnt/files
run sync mnt/files/large
show_status

say "Delete two disks while the pool is mounted."
# The daemon may write a label into a directory that is being emptied.
until run rm -rf disk2 disk5; do sleep 0.1; done
show_status

say "What they held is decoded from the other four."
compare

say "After five seconds the daemon makes the directories again and rebuilds them. We only wait."
for ((second = 0; second < 600; second++)); do
    if detfs status mnt > /dev/null; then break; fi
    sleep 1
done
run detfs status mnt

say "Unmount, and delete two other disks, so that the rebuilt ones are needed."
run detfs unmount mnt
run rm -rf disk1 disk4

say "Mount again. The order of the disks does not matter."
run detfs mount -o grace=1h disk6 disk4 disk2 disk1 disk5 disk3 mnt
compare

say "This time ask for the repair, to see what it reads."
run detfs repair mnt
run detfs unmount mnt
