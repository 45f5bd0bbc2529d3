//! Paths: showing them and resolving them.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use super::executor::Executor;
use super::urls::{looks_like_url, resolve_url};

const RESOLVE_PATIENCE: Duration = Duration::from_secs(3);

/// Whether a disk's path is the URL of a bucket.
pub(crate) fn is_url(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().starts_with(b"s3://")
}

/// A path as text that is safe on a terminal, in a log line and in JSON. No two paths look alike:
/// a backslash is doubled, and each byte of a control character or of invalid UTF-8 is `\xNN`.
pub(crate) fn printable(path: &Path) -> String {
    fn escape(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            write!(text, "\\x{byte:02x}").expect("a string takes any text");
        }
    }
    let mut text = String::new();
    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            let reorders = matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if letter == '\\' {
                text.push_str("\\\\");
            } else if letter.is_control() || reorders {
                escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(letter);
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// Like `follow_links`, for a caller that a hung disk must not take with it: a path that gives no
/// answer in time is only made absolute. A URL goes through `resolve_url`, and if that refuses it,
/// stays as it is for the machine to refuse.
pub(crate) fn resolve(path: &Path) -> PathBuf {
    if looks_like_url(path) {
        return resolve_url(path, Path::new("")).unwrap_or_else(|_| path.to_owned());
    }
    let owned = path.to_owned();
    let resolved = Executor::new(true, RESOLVE_PATIENCE).start(move || Ok(follow_links(&owned)));
    resolved.wait().unwrap_or_else(|error| {
        log::debug!("cannot look up {}: {error}", printable(path));
        absolute(path).components().collect()
    })
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

/// The absolute form of a path, with symbolic links followed as far as they exist. A dangling link
/// is followed too, since it may point into a disk that is unplugged.
pub(crate) fn follow_links(path: &Path) -> PathBuf {
    fn follow(resolved: &mut PathBuf, path: &Path, links_left: &mut u32) {
        for component in path.components() {
            if component == Component::ParentDir {
                resolved.pop();
            } else if component != Component::CurDir {
                resolved.push(component);
                if *links_left > 0
                    && let Ok(target) = resolved.read_link()
                {
                    *links_left -= 1;
                    resolved.pop();
                    follow(resolved, &target, links_left);
                }
            }
        }
    }
    let mut resolved = PathBuf::new();
    follow(&mut resolved, &absolute(path), &mut 40);
    resolved
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let path = Path::new(std::ffi::OsStr::from_bytes(b"/caf\xc3\xa9 \x1b[2J\n\xff\\x"));
        assert_eq!(printable(path), "/café \\x1b[2J\\x0a\\xff\\\\x");
    }

    #[test]
    fn dangling_links_are_followed() {
        let folder = tempfile::tempdir().unwrap();
        let top = folder.path().canonicalize().unwrap();
        std::os::unix::fs::symlink("gone/disk", top.join("link")).unwrap();
        assert_eq!(resolve(&top.join("a/../link/")), top.join("gone/disk"));
    }
}
