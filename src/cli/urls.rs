//! URLs among the arguments, and in the source that mount(8) passes.
//!
//! A URL that is refused may hold a secret, so the complaint gives its position and not its text.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::backend::{looks_like_url, resolve, resolve_url};
use crate::error::{Error, Result};

/// Refuses a command line that holds a bad URL. The first argument is the program's name.
pub(super) fn check_arguments(arguments: &[OsString]) -> Result<()> {
    let has_names = arguments.iter().any(|word| word == "snapshot");
    for (number, word) in arguments.iter().enumerate().skip(1) {
        // `s3:old` is a good name for a snapshot.
        let may_be_name = has_names && !word.as_bytes().contains(&b'/');
        if looks_like_url(word.as_ref()) && !may_be_name {
            resolve_url(word.as_ref(), Path::new(""))
                .map_err(|problem| Error::Invalid(format!("argument {number}: {problem}")))?;
        }
    }
    Ok(())
}

/// The disks of a source in which they are joined by colons, resolved.
pub(super) fn disks_of_source(source: &[u8]) -> Result<Vec<PathBuf>> {
    let resolve = |(disk, number): (&Path, u32)| match looks_like_url(disk) {
        true => resolve_url(disk, Path::new(""))
            .map_err(|problem| Error::Invalid(format!("disk {number} of the source: {problem}"))),
        false => Ok(resolve(disk)),
    };
    split(source).into_iter().zip(1..).map(resolve).collect()
}

/// A URL has colons of its own, so it ends only at one that an absolute path or a URL follows.
fn split(mut source: &[u8]) -> Vec<&Path> {
    fn path(bytes: &[u8]) -> &Path {
        Path::new(OsStr::from_bytes(bytes))
    }
    let begins_disk = |rest: &[u8]| {
        matches!(rest, [] | [b':', b'/', ..])
            || (rest.starts_with(b"/") && !rest.starts_with(b"//"))
            || looks_like_url(path(rest))
    };
    let mut disks = Vec::new();
    while !source.is_empty() {
        let mut colons = (0..source.len()).filter(|at| source[*at] == b':');
        let end = match looks_like_url(path(source)) {
            true => colons.skip(1).find(|at| begins_disk(&source[at + 1..])),
            false => colons.next(),
        };
        let (disk, rest) = source.split_at(end.unwrap_or(source.len()));
        disks.extend((!disk.is_empty()).then(|| path(disk)));
        source = rest.get(1..).unwrap_or_default();
    }
    disks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_split_between_its_disks_only() {
        let disks = [
            "s3://b/p?endpoint=http://s3:9000&ca=/ca.pem",
            "/mnt/a",
            "s3://b?endpoint=https://[::1]:9000",
            "s3://c",
            "s3:/slip",
            "/mnt/b",
            "gs://other",
        ];
        let source = disks.join(":") + ":";
        let found: Vec<_> = split(source.as_bytes()).into_iter().map(Path::as_os_str).collect();
        assert_eq!(found, disks);
        assert_eq!(split(b"/a::b:/c"), ["/a", "b", "/c"].map(Path::new));
    }
}
