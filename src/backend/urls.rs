//! Disks that are given as URLs: telling them from directories, resolving and comparing them.

use std::path::{Path, PathBuf};

use super::s3::{Address, Environment};

/// Whether a path was meant as a URL, be it a valid one or not: it begins with `s3:`, or with any
/// scheme and `://`.
pub(crate) fn looks_like_url(path: &Path) -> bool {
    let bytes = path.as_os_str().as_encoded_bytes();
    let is_of_scheme = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    let (scheme, rest) = bytes.split_at(bytes.iter().take_while(is_of_scheme).count());
    scheme.first().is_some_and(u8::is_ascii_alphabetic)
        && rest.starts_with(if scheme.eq_ignore_ascii_case(b"s3") { b":" } else { b"://" })
}

/// The form of a URL that a pool works with: in its one spelling, with the endpoint and region that
/// this process's variables give, and its files made absolute from `folder`. The error quotes no
/// secret, and the caller must not quote the URL.
pub(crate) fn resolve_url(url: &Path, folder: &Path) -> Result<PathBuf, String> {
    Ok(Address::parse(url)?.complete(&Environment::of_process(), folder)?.to_string().into())
}

/// A URL without the parameters that only say how to use it, which is fit for comparing and not
/// for opening. Any other path stays as it is.
pub(crate) fn place(path: &Path) -> PathBuf {
    let address = looks_like_url(path).then(|| Address::parse(path).ok()).flatten();
    address.map_or_else(|| path.to_owned(), |address| address.place())
}

pub(crate) fn is_same_place(one: &Path, other: &Path) -> bool {
    one == other || place(one) == place(other)
}

/// Whether `path` is a URL that cannot lead to the objects at `known`. Their endpoints do not tell,
/// since one store may have several.
pub(crate) fn is_other_prefix(path: &Path, known: &Path) -> bool {
    let prefix = |path| Address::parse(path).ok().map(Address::into_prefix);
    looks_like_url(path) && (!looks_like_url(known) || prefix(path) != prefix(known))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_told_from_directories() {
        for url in ["s3://b", "s3:/b", "s3:b", "S3://b", "gs://b", "git+ssh://host"] {
            assert!(looks_like_url(url.as_ref()), "{url}");
        }
        for directory in ["s3", "./s3:", "/s3://b", "host:/b", "a/b://c", "://", ""] {
            assert!(!looks_like_url(directory.as_ref()), "{directory}");
        }
    }

    #[test]
    fn a_prefix_is_the_same_at_any_endpoint() {
        let is_other = |path: &str, known: &str| is_other_prefix(path.as_ref(), known.as_ref());
        let home = "s3://b/p?endpoint=https://h";
        assert!(!is_other("s3://b/p/?endpoint=https://proxy:9", home) && !is_other("/d", home));
        assert!(is_other("s3://b/pp?endpoint=https://h", home) && is_other(home, "/d"));
        assert!(is_other("s3://c/p?endpoint=https://h", home));
    }

    #[test]
    fn a_place_is_a_server_a_bucket_and_a_prefix() {
        let home = place("s3://b/p?endpoint=https://h".as_ref());
        let at = |url: &str| place(url.as_ref());
        assert_eq!(at("s3://b/p/?size=1T&endpoint=https://H:443&profile=x&ca=/c&lease=9s"), home);
        assert!(at("s3://b/p/q?endpoint=https://h").starts_with(&home));
        assert!(home.starts_with(at("s3://b?endpoint=https://h")));
        for apart in ["s3://b/p", "s3://b/pq?endpoint=https://h", "s3://b/p?endpoint=https://h:1"] {
            assert!(!at(apart).starts_with(&home) && !home.starts_with(at(apart)), "{apart}");
        }
        assert_eq!(at("s3://b/p?region=eu-west-1"), at("s3://b/p"));
    }
}
