//! Puts paths into sentences, and into commands that can be pasted.

/// `a`, `a and b`, or `a, b and c`.
pub(crate) fn listed(names: &[impl AsRef<str>]) -> String {
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    match names.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
        _ => names.concat(),
    }
}

/// A path in the form that `printable` gives it, as one word of a shell command.
pub(crate) fn quoted(path: &str) -> String {
    if path.chars().all(|letter| letter.is_alphanumeric() || "/._-+:@,=%".contains(letter)) {
        path.to_owned()
    } else if path.contains(['\\', '\'']) {
        // Within $'...' the shell undoes the escapes of `printable`.
        format!("$'{}'", path.replace('\'', "\\'"))
    } else {
        format!("'{path}'")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_read_as_prose_and_paths_as_one_word() {
        assert_eq!(
            [1, 2, 3].map(|n| listed(&["a", "b", "c"][..n])),
            ["a", "a and b", "a, b and c"]
        );
        assert_eq!(
            ["/mnt/é-1", "/a b;$c", r"/it's\x0a"].map(quoted),
            ["/mnt/é-1", "'/a b;$c'", r"$'/it\'s\x0a'"]
        );
    }
}
