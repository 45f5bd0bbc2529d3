//! The config file: one TOML file a pool. Every complaint about its content names the line.

use std::io::Read;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::foreign;
use super::options::{Options, SETTINGS, key_path, nearest};
use crate::backend::{looks_like_url, printable, resolve, resolve_url};
use crate::error::{Error, Result};

const LARGEST_BYTES: u64 = 1 << 20;
const KEYS: [&str; 3] = ["disks", "mountpoint", "options"];

/// What is wrong, and on which line.
type Fault = (usize, String);

pub(super) fn load(file: &Path) -> Result<Options> {
    let name = printable(file);
    let mut bytes = Vec::new();
    std::fs::File::open(file)
        .and_then(|opened| opened.take(LARGEST_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => {
                Error::Invalid(format!("there is no config file {name}: check the name"))
            }
            _ => Error::io(format!("cannot read the config file {name}"), error),
        })?;
    if bytes.len() as u64 > LARGEST_BYTES {
        return Err(Error::Invalid(format!("{name} is over 1 MiB, so it is not a config file")));
    }
    let folder = file.parent().unwrap_or(Path::new(""));
    let options = decode(&bytes)
        .and_then(|text| parse(&text, folder))
        .map_err(|(line, problem)| Error::Invalid(format!("{name}, line {line}: {problem}")))?;
    if options.disks.is_empty() {
        return Err(Error::Invalid(format!(
            "{name} names no disks: add a line like disks = [\"/mnt/a/tank\", \"/mnt/b/tank\"]"
        )));
    }
    Ok(options)
}

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let mut text = String::new();
    let mut utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let mut characters = char::decode_utf16(pairs.iter().map(|pair| unit(*pair)));
        characters.try_for_each(|character| character.map(|character| text.push(character))).is_ok()
            && rest.is_empty()
    };
    // TOML starts with an ASCII character, so a zero byte gives UTF-16 away.
    let whole = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => bytes.utf8_chunks().all(|chunk| {
            text.push_str(chunk.valid());
            chunk.invalid().is_empty()
        }),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if !whole || text.contains('\0') {
        let line = line_of(&text, text.find('\0').unwrap_or(text.len()));
        return Err((line, "this is neither UTF-8 nor UTF-16 text: save the file as UTF-8".into()));
    }
    Ok(text)
}

fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

fn parse(text: &str, folder: &Path) -> Result<Options, Fault> {
    let table = DeTable::parse(text).map_err(|error| {
        let line = line_of(text, error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default();
        let hint = if source.contains(['“', '”', '‘', '’']) {
            "; use plain \" quotes"
        } else if source.contains('\u{a0}') {
            "; the line holds a no-break space"
        } else if source.contains('=') && !source.contains(['"', '\'', '[']) {
            "; put the value in \" quotes"
        } else {
            ""
        };
        (line, format!("{}{hint}", error.message()))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut options = Options::default();
    for (key, value) in entries {
        let name: &str = key.get_ref();
        let known = KEYS.into_iter().chain(SETTINGS);
        if !known.clone().any(|known| known == name) {
            let hint = match (foreign::explain(name), nearest(name, known.clone())) {
                (Some(reason), _) => reason,
                (_, Some(near)) => format!("did you mean `{near}`?"),
                _ => format!("the keys are {}", known.collect::<Vec<_>>().join(", ")),
            };
            return Err((line_of(text, key.span().start), format!("unknown key `{name}`: {hint}")));
        }
        let items = match (name, value.get_ref()) {
            ("disks" | "options", DeValue::Array(items)) => &items[..],
            ("disks", _) => {
                return Err((
                    line_of(text, key.span().start),
                    "disks: write a list, like [\"/a\", \"/b\"]".into(),
                ));
            }
            _ => std::slice::from_ref(value),
        };
        for item in items {
            apply(&mut options, name, item, folder)
                .map_err(|problem| (line_of(text, item.span().start), problem))?;
        }
    }
    Ok(options)
}

fn apply(
    options: &mut Options,
    name: &str,
    item: &Spanned<DeValue<'_>>,
    folder: &Path,
) -> Result<(), String> {
    let numeric = SETTINGS.contains(&name)
        && !["alert_command", "key_file", "snapshot_directory"].contains(&name);
    let value = match item.get_ref() {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) if numeric => number.to_string(),
        DeValue::Float(number) if numeric => number.to_string(),
        DeValue::Boolean(switch) if numeric => switch.to_string(),
        other => {
            return Err(format!(
                "{name}: expected text in quotes, found a value of type {}",
                other.type_str()
            ));
        }
    };
    match name {
        "disks" => options.disks.push(path(name, &value, folder)?),
        "mountpoint" => options.mountpoint = Some(path(name, &value, folder)?),
        "key_file" if !value.is_empty() => options.key.file = Some(key_path(&folder.join(value))?),
        "options" => options.apply_list(&value)?,
        _ => options.set(name, &value)?,
    }
    Ok(())
}

/// A relative path starts at the config file's folder.
fn path(name: &str, value: &str, folder: &Path) -> Result<PathBuf, String> {
    if looks_like_url(value.trim().as_ref()) {
        let url = resolve_url(value.trim().as_ref(), folder);
        let url = url.map_err(|problem| format!("{name}: {problem}"))?;
        return if name == "disks" {
            Ok(url)
        } else {
            Err(format!("{name}: a URL is no directory"))
        };
    }
    let problem = if value.is_empty() || value.contains('\0') {
        "is not a path"
    } else if value.trim() != value {
        "starts or ends with a space: remove it, or end the path with a slash"
    } else if value.starts_with(['~', '$']) || value.contains('*') {
        "is not expanded here: write the path in full"
    } else {
        let braced = value.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
        if braced.is_some_and(|(inside, _)| inside.contains(',') || inside.contains("..")) {
            log::warn!(
                "{name}: braces are not expanded in a config file, so `{value}` is one directory with that very name: write each path in full"
            );
        }
        return Ok(resolve(&folder.join(value)));
    };
    Err(format!("{name}: `{value}` {problem}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "# pool\ndisks = [\n  '/no/disque é/',\n  'near',\n]\nmountpoint = '/no/m//'\n\
                          options = ['ro', 'allow_other']\ncache_size = '512 MiB'\ngrace = 0.5\n";

    fn read(bytes: &[u8]) -> Result<Options, Fault> {
        parse(&decode(bytes)?, Path::new("/no/etc"))
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let expected = read(SAMPLE.as_bytes()).unwrap();
        assert_eq!(
            expected.disks.iter().map(|disk| disk.as_os_str()).collect::<Vec<_>>(),
            ["/no/disque é", "/no/etc/near"]
        );
        assert_eq!(expected.mountpoint.as_ref().unwrap().as_os_str(), "/no/m");
        assert_eq!(
            (expected.settings.cache_bytes, expected.settings.grace.as_millis()),
            (512 << 20, 500)
        );
        assert!(expected.flags.allow_other);
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", SAMPLE.replace('\n', line_end));
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.into_bytes(), little, big] {
                    assert_eq!(format!("{:?}", read(&bytes).unwrap()), format!("{expected:?}"));
                }
            }
        }
    }

    #[test]
    fn faults_name_their_line_and_the_way_out() {
        for (text, line, hint) in [
            (&b"\n\ncachesize = '1G'"[..], 3, "did you mean `cache_size`?"),
            (b"mount_point = '/m'", 1, "did you mean `mountpoint`?"),
            (b"[zzz]\nx = 1", 1, "the keys are disks, mountpoint"),
            (b"\ncache_size = 512M", 2, "quotes"),
            (b"\ngrace = 'soon'", 2, "grace: `soon` is not a length of time"),
            (b"options = [\n'ro',\n'noatim']", 3, "did you mean `noatime`?"),
            (b"disks = '/a /b'", 1, "write a list"),
            (b"disks = [\n7]", 2, "expected text"),
            (b"disks = ['~/a']", 1, "not expanded"),
            (b"disks = ['/mnt/*']", 1, "not expanded"),
            (b"disks = ['s3:/b']", 1, "begins with s3://"),
            (b"disks = [\n's3://b?sise=1T']", 2, "unknown parameter `sise`"),
            (b"disks = [' /a']", 1, "space"),
            ("mountpoint =\u{a0}'/m'".as_bytes(), 1, "no-break space"),
            (b"grace = 1\ngrace = 2", 2, "duplicate"),
            (b"\nmountpoint = '/caf\xe9'", 2, "save the file as UTF-8"),
            ("mountpoint = “/m”".as_bytes(), 1, "plain \" quotes"),
        ] {
            let fault = read(text).unwrap_err();
            assert!(
                fault.0 == line && fault.1.contains(hint),
                "{fault:?} lacks line {line} or {hint}"
            );
        }
    }

    #[test]
    fn the_example_shows_every_setting_with_its_default() {
        let example = include_str!("../../packaging/example.toml");
        let mut enabled = example.to_owned();
        for name in SETTINGS {
            assert!(example.contains(&format!("\n#{name} = ")), "{name}");
            enabled = enabled.replace(&format!("\n#{name} = "), &format!("\n{name} = "));
        }
        let options = read(enabled.as_bytes()).unwrap();
        assert_eq!(options.schedule, crate::service::Schedule::default());
        assert_eq!(
            format!("{:?}", options.settings),
            format!("{:?}", crate::volume::Settings::default())
        );
    }
}
