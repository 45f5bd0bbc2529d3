//! The kernel's table of mounts.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MountEntry {
    pub(crate) id: u64,
    pub(crate) device: u64,
    /// The folder of the filesystem that is mounted.
    pub(crate) root: PathBuf,
    pub(crate) point: PathBuf,
    pub(crate) kind: String,
    pub(crate) source: String,
    /// The filesystem's own options, separated by commas.
    pub(crate) options: String,
}

/// The mounts this process sees, oldest first.
pub(crate) fn mount_table() -> io::Result<Vec<MountEntry>> {
    mount_table_of(Path::new("/proc/self"))
}

/// The mounts that a process sees, given its folder in /proc.
pub(crate) fn mount_table_of(process: &Path) -> io::Result<Vec<MountEntry>> {
    let table = std::fs::read(process.join("mountinfo"))?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse_mount).collect())
}

fn parse_mount(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |at: usize| Some(String::from_utf8_lossy(&unescape(fields.get(at)?)).into_owned());
    let dash = fields.iter().rposition(|field| *field == b"-")?;
    let device = text(2)?;
    let (major, minor) = device.split_once(':')?;
    Some(MountEntry {
        id: text(0)?.parse().ok()?,
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        root: OsString::from_vec(unescape(fields.get(3)?)).into(),
        point: OsString::from_vec(unescape(fields.get(4)?)).into(),
        kind: text(dash + 1)?,
        source: text(dash + 2)?,
        options: text(dash + 3)?,
    })
}

/// The mount that holds a path, or would hold it if it were made. The path must have no symbolic
/// links. An `autofs` entry does not count: it only stands in for a filesystem that is not mounted.
pub(crate) fn mount_of<'a>(table: &'a [MountEntry], path: &Path) -> Option<&'a MountEntry> {
    table
        .iter()
        .filter(|mount| mount.kind != "autofs" && path.starts_with(&mount.point))
        .max_by_key(|mount| mount.point.components().count())
}

/// The mountpoints that the text of an fstab names.
pub(crate) fn fstab_points(text: &[u8]) -> Vec<PathBuf> {
    let point = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        fields.next().filter(|source| !source.starts_with(b"#"))?;
        let point = fields.next().filter(|point| point.starts_with(b"/"))?;
        Some(OsString::from_vec(unescape(point)).into())
    };
    text.split(|&byte| byte == b'\n').filter_map(point).collect()
}

/// Undoes the kernel's `\ooo` escapes.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = || u8::from_str_radix(str::from_utf8(rest.get(..3)?).ok()?, 8).ok();
        let escaped = (first == b'\\').then(octal).flatten();
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mount_lines_are_unescaped() {
        let entry =
            parse_mount(b"36 35 8:1 / /mnt/my\\040disk rw shared:1 - ext4 /dev/sda1 rw").unwrap();
        assert_eq!((entry.id, entry.kind.as_str()), (36, "ext4"));
        assert_eq!(entry.point, PathBuf::from("/mnt/my disk"));
    }

    #[test]
    fn fstab_names_mountpoints_but_not_comments_or_swap() {
        let text =
            b"#LABEL=x /old ext4\n\n LABEL=a\t/mnt/my\\040disk ext4 nofail\n/swap none swap sw";
        assert_eq!(fstab_points(text), [PathBuf::from("/mnt/my disk")]);
    }
}
