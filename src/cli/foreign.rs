//! Names that people take for settings of detfs, because other programs have them or because they
//! are flags here, and what to do instead.

/// Options of mergerfs and of libfuse. A name that ends in a dot or an underscore is a prefix.
const OF_MERGERFS: &[(&[&str], &str)] = &[
    (&["use_ino", "inodecalc", "readdir_ino"], "detfs always has stable inode numbers"),
    (
        &["noforget", "remember", "nfsopenhack", "export-support"],
        "a pool can be exported over NFS as it is",
    ),
    (
        &[
            "cache.",
            "direct_io",
            "kernel_cache",
            "auto_cache",
            "dropcacheonclose",
            "attr_timeout",
            "entry_timeout",
            "negative_timeout",
        ],
        "the kernel always caches a pool's files, and `cache_size` sets detfs's own cache",
    ),
    (
        &["uid", "gid", "umask"],
        "detfs stores each file's own owner and mode, which chown and chmod change",
    ),
    (&["allow_root"], "`allow_other` lets root in, and others as far as the files' permissions do"),
    (
        &[
            "category.",
            "func.",
            "moveonenospc",
            "ignorepponrename",
            "branches",
            "branches-mount-timeout",
        ],
        "no file lies on one disk: each is striped over the disks with the most room",
    ),
    (&["minfreespace"], "detfs keeps a reserve on each disk by itself"),
    (&["statfs", "statfs_ignore"], "`df` always shows the space that files can use"),
    (&["posix_acl", "xattr", "security_capability"], "ACLs and extended attributes are always on"),
    (&["nonempty"], "detfs mounts on a directory that is not empty, with a warning"),
    (
        &["hard_remove", "link_cow", "symlinkify", "symlinkify_timeout"],
        "links and deleted files behave as on ext4",
    ),
    (
        &[
            "threads",
            "read-thread-count",
            "process-thread-count",
            "async_read",
            "sync_read",
            "big_writes",
            "atomic_o_trunc",
            "splice_",
            "no_splice_",
            "fuse_msg_size",
            "max_read",
            "max_write",
            "readahead",
            "readdir",
            "parallel-direct-writes",
        ],
        "detfs sets up its threads and FUSE by itself",
    ),
];

/// Why `name` is no setting, if it is one of those that are taken for one.
pub(super) fn explain(name: &str) -> Option<String> {
    if ["parity", "width", "mode", "layout"].contains(&name) {
        return Some(format!(
            "the {name} is stored in the pool, and is no setting: give --{name} to `detfs init`, or to `detfs convert` for a pool that exists"
        ));
    }
    if ["compress", "compress-force"].contains(&name) {
        return Some("write compression=lz4 or compression=zstd".into());
    }
    let matches =
        |known: &&str| name == *known || (known.ends_with(['.', '_']) && name.starts_with(known));
    let (_, reason) = OF_MERGERFS.iter().find(|(names, _)| names.iter().any(matches))?;
    Some(format!(
        "it is an option of mergerfs and other FUSE filesystems; {reason}, so leave it out"
    ))
}
