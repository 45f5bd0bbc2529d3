# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_detfs_global_optspecs
    string join \n c/config= h/help V/version
end

function __fish_detfs_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_detfs_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_detfs_using_subcommand
    set -l cmd (__fish_detfs_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c detfs -n "__fish_detfs_needs_command" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_needs_command" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_needs_command" -s V -l version -d 'Print version'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "plan" -d 'Show what disks can hold, and the best width for them'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "init" -d 'Make a pool in empty directories'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "mount" -d 'Mount a pool, and go into the background'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "unmount" -d 'Unmount, and wait until everything is durable'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "move-in" -d 'Move files into a pool, also from the disks that it is on'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "list" -d 'List the mounted pools'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "status" -d 'Show the state of a pool and its disks, and what to do next'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "history" -d 'Show what happened to a pool, and what was done to it'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "iostat" -d 'Show how much each disk reads and writes'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "repair" -d 'Rebuild all that is missing, and wait'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "scrub" -d 'Verify every byte, heal what is wrong, and wait'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "clear" -d 'Forget the error counts of one disk, or of all'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "set" -d 'Change a setting until the next mount'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "snapshot" -d 'Take, list, compare and delete snapshots, or roll back to one'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "add" -d 'Add a disk, and spread the data over it'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "remove" -d 'Move a disk\'s data to the others and drop it, dead or alive'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "replace" -d 'Put a new disk in an old one\'s place, dead or alive'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "convert" -d 'Change parity, mode, width or layout, or compress old data'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "key" -d 'Change the passphrase or key file of an encrypted pool'
complete -c detfs -n "__fish_detfs_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c detfs -n "__fish_detfs_using_subcommand plan" -l disks -d 'Number of disks' -r
complete -c detfs -n "__fish_detfs_using_subcommand plan" -l sizes -d 'Size of each disk, to predict the usable space' -r
complete -c detfs -n "__fish_detfs_using_subcommand plan" -l parity -d 'How many disks may fail [new pools: 2, or 1 below four disks]' -r
complete -c detfs -n "__fish_detfs_using_subcommand plan" -l mode -d 'A lower mode rebuilds with fewer reads and takes more space; see `detfs plan`' -r
complete -c detfs -n "__fish_detfs_using_subcommand plan" -l width -d 'How many disks a stripe spans [new pools: all, at most 12]' -r
complete -c detfs -n "__fish_detfs_using_subcommand plan" -l layout -d 'Ring rebuilds with fewer reads, core computes less [new pools: ring with a bucket, else core]' -r -f -a "core\t''
ring\t''"
complete -c detfs -n "__fish_detfs_using_subcommand plan" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand plan" -l json -d 'Print the geometry and the cost of a rebuild as JSON'
complete -c detfs -n "__fish_detfs_using_subcommand plan" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand init" -l key-file -d 'With --encrypt, take the key from this file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand init" -l parity -d 'How many disks may fail [new pools: 2, or 1 below four disks]' -r
complete -c detfs -n "__fish_detfs_using_subcommand init" -l mode -d 'A lower mode rebuilds with fewer reads and takes more space; see `detfs plan`' -r
complete -c detfs -n "__fish_detfs_using_subcommand init" -l width -d 'How many disks a stripe spans [new pools: all, at most 12]' -r
complete -c detfs -n "__fish_detfs_using_subcommand init" -l layout -d 'Ring rebuilds with fewer reads, core computes less [new pools: ring with a bucket, else core]' -r -f -a "core\t''
ring\t''"
complete -c detfs -n "__fish_detfs_using_subcommand init" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand init" -l encrypt -d 'Encrypt the pool, for good; asks for a passphrase unless there is a key file'
complete -c detfs -n "__fish_detfs_using_subcommand init" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l parity -d 'How many disks may fail [new pools: 2, or 1 below four disks]' -r
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l mode -d 'A lower mode rebuilds with fewer reads and takes more space; see `detfs plan`' -r
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l width -d 'How many disks a stripe spans [new pools: all, at most 12]' -r
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l layout -d 'Ring rebuilds with fewer reads, core computes less [new pools: ring with a bucket, else core]' -r -f -a "core\t''
ring\t''"
complete -c detfs -n "__fish_detfs_using_subcommand mount" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand mount" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand mount" -s f -l foreground -d 'Stay in the foreground and log to standard error'
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l create -d 'First make the pool, if the directories hold none, and the mountpoint'
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand mount" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand mount" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand unmount" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand unmount" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand move-in" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand move-in" -s n -l dry-run -d 'Say what would be moved and whether it fits, and change nothing'
complete -c detfs -n "__fish_detfs_using_subcommand move-in" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand list" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand list" -l json -d 'Print JSON'
complete -c detfs -n "__fish_detfs_using_subcommand list" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand status" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand status" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand status" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand status" -l prometheus -d 'Print metrics for node_exporter\'s textfile collector'
complete -c detfs -n "__fish_detfs_using_subcommand status" -l json -d 'Print JSON'
complete -c detfs -n "__fish_detfs_using_subcommand status" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand status" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand status" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand history" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand history" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand history" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand history" -l json -d 'Print JSON'
complete -c detfs -n "__fish_detfs_using_subcommand history" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand history" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand history" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand iostat" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand iostat" -l json -d 'Print JSON, one line for each report'
complete -c detfs -n "__fish_detfs_using_subcommand iostat" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand repair" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand repair" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand repair" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand repair" -l no-wait -d 'Return once the repair has begun; the daemon does the work'
complete -c detfs -n "__fish_detfs_using_subcommand repair" -l json -d 'Print JSON'
complete -c detfs -n "__fish_detfs_using_subcommand repair" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand repair" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand repair" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l download -d 'Download and verify what buckets hold; otherwise only names and sizes are checked there'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l no-wait -d 'Return once the scrub has begun; the daemon does the work'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l pause -d 'Stop the scrub where it is, until the next `detfs scrub`'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l cancel -d 'Give the scrub up'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l json -d 'Print JSON'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand scrub" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand clear" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand clear" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand set" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand set" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -f -a "create" -d 'Take a snapshot of the whole pool'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -f -a "list" -d 'List the snapshots, and what deleting each would free'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -f -a "delete" -d 'Delete snapshots: all that are named, or none'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -f -a "diff" -d 'Show what was added, removed, changed and renamed'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -f -a "rollback" -d 'Return a pool that is not mounted to a snapshot'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list delete diff rollback help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from create" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from create" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l json -d 'Print JSON'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -l json -d 'Print JSON'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "create" -d 'Take a snapshot of the whole pool'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "list" -d 'List the snapshots, and what deleting each would free'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "delete" -d 'Delete snapshots: all that are named, or none'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "diff" -d 'Show what was added, removed, changed and renamed'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "rollback" -d 'Return a pool that is not mounted to a snapshot'
complete -c detfs -n "__fish_detfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c detfs -n "__fish_detfs_using_subcommand add" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand add" -l metadata-only -d 'Keep only the index and the journal on it, so that browsing wakes no other drive'
complete -c detfs -n "__fish_detfs_using_subcommand add" -l no-wait -d 'Return once the change is recorded; the work goes on in the daemon either way'
complete -c detfs -n "__fish_detfs_using_subcommand add" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand remove" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand remove" -l no-wait -d 'Return once the change is recorded; the work goes on in the daemon either way'
complete -c detfs -n "__fish_detfs_using_subcommand remove" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand replace" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand replace" -l no-wait -d 'Return once the change is recorded; the work goes on in the daemon either way'
complete -c detfs -n "__fish_detfs_using_subcommand replace" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand convert" -l parity -d 'How many disks may fail [new pools: 2, or 1 below four disks]' -r
complete -c detfs -n "__fish_detfs_using_subcommand convert" -l mode -d 'A lower mode rebuilds with fewer reads and takes more space; see `detfs plan`' -r
complete -c detfs -n "__fish_detfs_using_subcommand convert" -l width -d 'How many disks a stripe spans [new pools: all, at most 12]' -r
complete -c detfs -n "__fish_detfs_using_subcommand convert" -l layout -d 'Ring rebuilds with fewer reads, core computes less [new pools: ring with a bucket, else core]' -r -f -a "core\t''
ring\t''"
complete -c detfs -n "__fish_detfs_using_subcommand convert" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand convert" -l no-wait -d 'Return once the change is recorded; the work goes on in the daemon either way'
complete -c detfs -n "__fish_detfs_using_subcommand convert" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand key; and not __fish_seen_subcommand_from change help" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand key; and not __fish_seen_subcommand_from change help" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand key; and not __fish_seen_subcommand_from change help" -f -a "change" -d 'Put another passphrase or key file in the place of the present one; no data is rewritten'
complete -c detfs -n "__fish_detfs_using_subcommand key; and not __fish_seen_subcommand_from change help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from change" -l new-key-file -d 'Take the new key from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from change" -s o -l options -d 'Mount options, separated by commas; they override the config file' -r
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from change" -l key-file -d 'Take the key of an encrypted pool from this file, and do not ask for a passphrase' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from change" -s c -l config -d 'Take the disks, the mountpoint and the options from a TOML file' -r -F
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from change" -l accept-minority -d 'Write without a majority of the disks; the others must never be written on their own'
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from change" -l accept-loss -d 'Go on although more disks than the parity are gone for good; what only they held is lost. Implies --accept-minority: if they were written without these, the two cannot be merged'
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from change" -s h -l help -d 'Print help'
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "change" -d 'Put another passphrase or key file in the place of the present one; no data is rewritten'
complete -c detfs -n "__fish_detfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "plan" -d 'Show what disks can hold, and the best width for them'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "init" -d 'Make a pool in empty directories'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "mount" -d 'Mount a pool, and go into the background'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "unmount" -d 'Unmount, and wait until everything is durable'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "move-in" -d 'Move files into a pool, also from the disks that it is on'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "list" -d 'List the mounted pools'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "status" -d 'Show the state of a pool and its disks, and what to do next'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "history" -d 'Show what happened to a pool, and what was done to it'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "iostat" -d 'Show how much each disk reads and writes'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "repair" -d 'Rebuild all that is missing, and wait'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "scrub" -d 'Verify every byte, heal what is wrong, and wait'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "clear" -d 'Forget the error counts of one disk, or of all'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "set" -d 'Change a setting until the next mount'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "snapshot" -d 'Take, list, compare and delete snapshots, or roll back to one'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "add" -d 'Add a disk, and spread the data over it'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "remove" -d 'Move a disk\'s data to the others and drop it, dead or alive'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "replace" -d 'Put a new disk in an old one\'s place, dead or alive'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "convert" -d 'Change parity, mode, width or layout, or compress old data'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "key" -d 'Change the passphrase or key file of an encrypted pool'
complete -c detfs -n "__fish_detfs_using_subcommand help; and not __fish_seen_subcommand_from plan init mount unmount move-in list status history iostat repair scrub clear set snapshot add remove replace convert key help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c detfs -n "__fish_detfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "create" -d 'Take a snapshot of the whole pool'
complete -c detfs -n "__fish_detfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "list" -d 'List the snapshots, and what deleting each would free'
complete -c detfs -n "__fish_detfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "delete" -d 'Delete snapshots: all that are named, or none'
complete -c detfs -n "__fish_detfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "diff" -d 'Show what was added, removed, changed and renamed'
complete -c detfs -n "__fish_detfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "rollback" -d 'Return a pool that is not mounted to a snapshot'
complete -c detfs -n "__fish_detfs_using_subcommand help; and __fish_seen_subcommand_from key" -f -a "change" -d 'Put another passphrase or key file in the place of the present one; no data is rewritten'
