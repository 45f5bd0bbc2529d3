//! The URL of a disk in a bucket: `s3://BUCKET/PREFIX?NAME=VALUE&...`.
//!
//! A complaint about a URL quotes none of its values, since a user may have put a secret there.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ureq::http::Uri;

use super::environment::Environment;
use crate::duration::parse_time;
use crate::size::parse_size;

/// The parameters, in the order in which a URL is written.
const NAMES: [&str; 6] = ["endpoint", "region", "profile", "size", "ca", "lease"];
/// Leaves room for the names of shards in a key of 1,024 bytes, and for 64 URLs in a label.
const URL_MAX_BYTES: usize = 768;
const LEASE_MIN: Duration = Duration::from_secs(1);
const FORM: &str = "write s3://BUCKET/PREFIX?endpoint=URL&region=R&profile=P";
const CREDENTIALS: &str = "credentials do not belong in a URL, which is shown and stored: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them in ~/.aws/credentials and add ?profile=NAME";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::backend) struct Address {
    pub(super) bucket: String,
    /// Empty, or ending in `/`.
    pub(super) prefix: String,
    /// Checked and decoded.
    parameters: BTreeMap<&'static str, String>,
}

impl Address {
    pub(in crate::backend) fn parse(url: &Path) -> Result<Self, String> {
        let url = url.to_str().ok_or("a URL must be UTF-8")?;
        let Some(rest) = url.strip_prefix("s3://") else {
            return Err(if url.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("s3:")) {
                format!(
                    "a bucket's URL begins with s3://, so {FORM}; for a directory of that name, put ./ first"
                )
            } else {
                format!("the only URLs that can be disks are those of S3: {FORM}")
            });
        };
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        if location.contains('@') {
            return Err(CREDENTIALS.into());
        } else if url.contains(|letter: char| letter.is_whitespace() || letter == '#') {
            return Err("a URL holds no space or #: write %20 or %23".into());
        } else if location.contains('&') {
            return Err(format!("a ? comes before the first parameter: {FORM}"));
        }
        let mut address = Self {
            bucket: check_bucket(bucket)?,
            prefix: check_prefix(&decode(prefix)?)?,
            parameters: BTreeMap::new(),
        };
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or("a parameter is written NAME=VALUE")?;
            let name =
                NAMES.into_iter().find(|known| *known == name).ok_or_else(|| unknown(name))?;
            if address.parameters.contains_key(name) {
                return Err(format!("`{name}` is given twice"));
            }
            address.set(name, &decode(value)?)?;
        }
        address.check_length()
    }

    fn check_length(self) -> Result<Self, String> {
        if self.to_string().len() > URL_MAX_BYTES {
            return Err(format!("a URL has at most {URL_MAX_BYTES} bytes"));
        }
        Ok(self)
    }

    fn set(&mut self, name: &'static str, value: &str) -> Result<(), String> {
        let (is_valid, form) = match name {
            "endpoint" => {
                self.parameters.insert(name, check_endpoint(value)?);
                return Ok(());
            }
            "region" => (is_word(value), "a name like eu-west-1"),
            "size" => (parse_size(value).is_ok_and(|size| size > 0), "a size like 500G or 2TB"),
            "lease" => (
                parse_time(value).is_ok_and(|time| time >= LEASE_MIN),
                "a time of a second or more, like 90s or 5min",
            ),
            _ => (!value.is_empty() && !value.contains('?'), "a name, and an & before the next"),
        };
        if !is_valid {
            return Err(format!("`{name}` takes {form}"));
        }
        self.parameters.insert(name, value.to_owned());
        Ok(())
    }

    /// Fills in the endpoint and the region that the variables give, and makes `ca` absolute from
    /// `folder`. The URL then means the same to every process, whatever its variables.
    pub(in crate::backend) fn complete(
        mut self,
        environment: &Environment,
        folder: &Path,
    ) -> Result<Self, String> {
        for (name, variable) in [
            ("endpoint", "AWS_ENDPOINT_URL_S3"),
            ("endpoint", "AWS_ENDPOINT_URL"),
            ("region", "AWS_REGION"),
            ("region", "AWS_DEFAULT_REGION"),
        ] {
            if let (None, Some(value)) = (self.get(name), environment.text(variable)) {
                self.set(name, &value).map_err(|problem| format!("{variable}: {problem}"))?;
            }
        }
        if let Some(file) = self.ca() {
            let file = std::path::absolute(folder.join(file))
                .map_err(|error| format!("cannot find the file of `ca`: {error}"))?;
            self.set("ca", file.to_str().ok_or("the path of `ca` must be UTF-8")?)?;
        }
        self.check_length()
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    pub(super) fn is_on_aws(&self) -> bool {
        self.get("endpoint").is_none()
    }

    /// The scheme, host and port of the server.
    pub(in crate::backend) fn endpoint(&self) -> String {
        let region = self.region();
        match self.get("endpoint") {
            Some(endpoint) => endpoint.to_owned(),
            None if region.starts_with("cn-") => format!("https://s3.{region}.amazonaws.com.cn"),
            None => format!("https://s3.{region}.amazonaws.com"),
        }
    }

    pub(super) fn region(&self) -> &str {
        self.get("region").unwrap_or("us-east-1")
    }

    pub(super) fn profile(&self) -> Option<&str> {
        self.get("profile")
    }

    pub(super) fn ca(&self) -> Option<PathBuf> {
        self.get("ca").map(PathBuf::from)
    }

    pub(in crate::backend) fn size(&self) -> Option<u64> {
        parse_size(self.get("size")?).ok()
    }

    pub(in crate::backend) fn lease(&self) -> Option<Duration> {
        parse_time(self.get("lease")?).ok()
    }

    /// Where the objects are, whatever the way to reach them. One place is inside another exactly
    /// if its path starts with the other's.
    pub(in crate::backend) fn place(&self) -> PathBuf {
        let server = self.get("endpoint").unwrap_or("s3:/");
        format!("{server}/{}/{}", self.bucket, self.prefix).trim_end_matches('/').into()
    }

    /// The bucket and the prefix, which are the same at every endpoint of one store.
    pub(in crate::backend) fn into_prefix(self) -> (String, String) {
        (self.bucket, self.prefix)
    }
}

/// The one spelling of the URL.
impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "s3://{}", self.bucket)?;
        if let Some(prefix) = self.prefix.strip_suffix('/') {
            out.write_char('/')?;
            encode(out, prefix, b"")?;
        }
        let given = NAMES.into_iter().filter_map(|name| Some((name, self.get(name)?)));
        for (number, (name, value)) in given.enumerate() {
            write!(out, "{}{name}=", if number == 0 { '?' } else { '&' })?;
            encode(out, value, if name == "endpoint" { b":[]" } else { b"" })?;
        }
        Ok(())
    }
}

fn encode(out: &mut fmt::Formatter<'_>, text: &str, also_plain: &[u8]) -> fmt::Result {
    text.bytes().try_for_each(|byte| {
        if byte.is_ascii_alphanumeric() || b"-._~/+".contains(&byte) || also_plain.contains(&byte) {
            out.write_char(byte.into())
        } else {
            write!(out, "%{byte:02X}")
        }
    })
}

fn decode(text: &str) -> Result<String, String> {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let digits = piece.get(..2).filter(|it| it.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(byte.ok_or("two hex digits must follow a %: write %25 for the sign itself")?);
        bytes.extend(&piece.as_bytes()[2..]);
    }
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains(char::is_control));
    text.ok_or_else(|| "a URL must be UTF-8, with no control character".into())
}

/// Whether a text is fit to be a region or the code of an error, and so to be shown.
pub(super) fn is_word(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

fn unknown(name: &str) -> String {
    let lower = name.to_lowercase();
    let secret = ["key", "secret", "token", "pass", "credential", "signature", "user"];
    if secret.iter().any(|word| lower.contains(word)) {
        return CREDENTIALS.into();
    }
    let is_name = name.len() < 16 && is_word(name);
    let named = if is_name { format!(" `{name}`") } else { String::new() };
    format!("unknown parameter{named}: the parameters are {}", NAMES.join(", "))
}

fn check_bucket(name: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    if name.contains(':') {
        Err(format!("the bucket comes first, and the server is a parameter: {FORM}"))
    } else if !name.bytes().next().is_some_and(is_plain)
        || !name.bytes().all(|byte| is_plain(byte) || b"-._".contains(&byte))
    {
        Err(format!("a bucket's name has lower-case letters, digits, dots and dashes: {FORM}"))
    } else {
        Ok(name.to_owned())
    }
}

fn check_prefix(prefix: &str) -> Result<String, String> {
    let prefix = prefix.trim_end_matches('/');
    if prefix.is_empty() {
        Ok(String::new())
    } else if prefix.split('/').any(|part| matches!(part, "" | "." | "..")) {
        Err("a prefix has no part that is empty, . or ..".into())
    } else {
        Ok(format!("{prefix}/"))
    }
}

/// Returns it in lower case, and without the port that its scheme has anyway.
fn check_endpoint(text: &str) -> Result<String, String> {
    if text.contains('@') {
        return Err(CREDENTIALS.into());
    }
    let check = || {
        let lower = text.to_lowercase();
        let (scheme, authority) = lower.trim_end_matches('/').split_once("://")?;
        let usual = [("https", 443), ("http", 80)].into_iter().find(|(it, _)| *it == scheme)?.1;
        let host = lower.parse::<Uri>().ok()?.host()?.to_owned();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte);
        let port = match authority.strip_prefix(&host)? {
            "" => usual,
            rest => rest.strip_prefix(':')?.parse::<u16>().ok().filter(|port| *port > 0)?,
        };
        let port = if port == usual { String::new() } else { format!(":{port}") };
        (!host.is_empty() && host.bytes().all(is_plain)).then(|| format!("{scheme}://{host}{port}"))
    };
    check().ok_or_else(|| {
        "`endpoint` takes https://HOST or https://HOST:PORT, or the same with http, and an & before the next parameter".into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<Address, String> {
        Address::parse(url.as_ref())
    }

    #[test]
    fn a_url_has_one_spelling() {
        for (given, spelt) in [
            ("s3://b", "s3://b"),
            ("s3://b/?", "s3://b"),
            ("s3://b/a%20é/c//", "s3://b/a%20%C3%A9/c"),
            (
                "s3://b/p?lease=90s&size=1.5T&endpoint=HTTPS://Host.example:443/&profile=me@x",
                "s3://b/p?endpoint=https://host.example&profile=me%40x&size=1.5T&lease=90s",
            ),
            ("s3://b?endpoint=http%3A%2F%2F[::1]:9000", "s3://b?endpoint=http://[::1]:9000"),
        ] {
            assert_eq!(parse(given).unwrap().to_string(), spelt);
            assert_eq!(parse(spelt), parse(given));
        }
        let address = parse("s3://b?size=2K&lease=2min").unwrap();
        assert_eq!((address.size(), address.lease()), (Some(2048), Some(Duration::from_secs(120))));
    }

    #[test]
    fn slips_are_named_and_secrets_are_not() {
        for (url, complaint) in [
            ("s3:/b/hush", "begins with s3://"),
            ("s3:b/hush", "begins with s3://"),
            ("S3://b/hush", "begins with s3://"),
            ("https://id:hush@host/b", "only URLs"),
            ("s3://", "bucket's name"),
            ("s3://../hush", "bucket's name"),
            ("s3://host:9000/hush", "server is a parameter"),
            ("s3://id:hush@b/p", "credentials"),
            ("s3://id:hush/hush@b/p", "credentials"),
            ("s3://b?secret_key=hush", "credentials"),
            ("s3://b?endpoint=https://id:hush@host", "credentials"),
            ("s3://b?hush", "NAME=VALUE"),
            ("s3://b?hushhushhushhushhush=", "unknown parameter:"),
            ("s3://b?regoin=hush", "unknown parameter `regoin`"),
            ("s3://b?region=a&region=hush", "twice"),
            ("s3://b/p&region=hush", "a ? comes before"),
            ("s3://b?endpoint=hush:9000", "takes https://"),
            ("s3://b?endpoint=ftp://hush", "takes https://"),
            ("s3://b?endpoint=https://host/hush", "takes https://"),
            ("s3://b?endpoint=https://hush:99999", "takes https://"),
            ("s3://b?endpoint=https://hush?region=a", "takes https://"),
            ("s3://b?region=hush.example/", "`region` takes"),
            ("s3://b?size=hush", "`size` takes"),
            ("s3://b?size=0", "`size` takes"),
            ("s3://b?lease=0", "`lease` takes"),
            ("s3://b?profile=", "`profile` takes"),
            ("s3://b/hush/%2E%2E/c", "no part"),
            ("s3://b/hush%+1", "hex digits"),
            ("s3://b/hush%0A", "control"),
            ("s3://b/hush#c", "%23"),
            (&format!("s3://b/{}", "hush".repeat(200)), "at most"),
        ] {
            let problem = parse(url).unwrap_err();
            assert!(problem.contains(complaint) && !problem.contains("hush"), "{url}: {problem}");
        }
    }

    #[test]
    fn variables_fill_in_what_the_url_leaves_out() {
        let complete = |url: &str, variables: &[(&str, &str)]| {
            let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
            let environment = Environment { variables: variables.collect(), home: None };
            parse(url)?.complete(&environment, "/etc".as_ref()).map(|it| it.to_string())
        };
        let all = [
            ("AWS_ENDPOINT_URL", "https://any"),
            ("AWS_ENDPOINT_URL_S3", "https://s3"),
            ("AWS_DEFAULT_REGION", "old"),
            ("AWS_REGION", "new"),
        ];
        assert_eq!(
            complete("s3://b?ca=ca.pem", &all).unwrap(),
            "s3://b?endpoint=https://s3&region=new&ca=/etc/ca.pem"
        );
        let own = "s3://b?endpoint=https://own&region=own";
        assert_eq!(complete(own, &all).unwrap(), own);
        let problem = complete("s3://b", &[("AWS_ENDPOINT_URL", "host")]).unwrap_err();
        assert!(problem.starts_with("AWS_ENDPOINT_URL: "), "{problem}");
    }

    #[test]
    fn without_an_endpoint_the_server_is_that_of_aws() {
        let endpoint = |url| parse(url).unwrap().endpoint();
        assert_eq!(endpoint("s3://b"), "https://s3.us-east-1.amazonaws.com");
        assert_eq!(endpoint("s3://b?region=eu-west-1"), "https://s3.eu-west-1.amazonaws.com");
    }
}
