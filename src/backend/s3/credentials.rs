//! Finds the key for a store, in the variables or in the shared credentials file. Nothing else is
//! asked: no program, and no service of the machine's provider.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};

use rusty_s3::Credentials;
use zeroize::Zeroizing;

use super::environment::Environment;
use crate::backend::errors::is_shortage;
use crate::backend::store::Refusal;

const FILE_MAX_BYTES: u64 = 1 << 20;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Key {
    pub(super) credentials: Credentials,
    /// Where it was found, as words that follow "the key".
    pub(super) origin: String,
}

/// The `profile` of the URL comes first, then a key in the variables, then the profile they name.
pub(super) fn find(profile: Option<&str>, environment: &Environment) -> io::Result<Key> {
    let variables = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    match (profile, variables.map(|name| environment.text(name))) {
        (Some(profile), _) => read_profile(profile, environment),
        (None, [Some(id), Some(secret), token]) => Ok(Key {
            credentials: credentials(&id, &secret, token.as_deref()),
            origin: "in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into(),
        }),
        (None, [None, None, _]) => {
            let profile = environment.text("AWS_PROFILE");
            read_profile(profile.as_deref().unwrap_or("default"), environment)
        }
        (None, _) => Err(Refusal::Key(
            "only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set: set both".into(),
        )
        .into()),
    }
}

fn credentials(id: &str, secret: &str, token: Option<&str>) -> Credentials {
    match token {
        Some(token) => Credentials::new_with_token(id, secret, token),
        None => Credentials::new(id, secret),
    }
}

fn read_profile(profile: &str, environment: &Environment) -> io::Result<Key> {
    let refuse = |problem: String| {
        io::Error::from(Refusal::Key(format!(
            "there is no key for the store, as {problem}: put aws_access_key_id and aws_secret_access_key under [{}] in the credentials file, or for a URL without a profile set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            profile.escape_debug()
        )))
    };
    let usual = || Some(environment.home.as_ref()?.join(".aws/credentials"));
    let file = environment.path("AWS_SHARED_CREDENTIALS_FILE").or_else(usual);
    let file = file.ok_or_else(|| refuse("this user has no home directory".into()))?;
    let mut text = Zeroizing::new(String::new());
    match File::open(&file).and_then(|open| open.take(FILE_MAX_BYTES).read_to_string(&mut text)) {
        Err(error) if is_shortage(&error) => return Err(error),
        Err(error) => return Err(refuse(format!("{file:?} cannot be read ({error})"))),
        Ok(_) => {}
    }
    let values = section(&text, profile);
    let value = |name| values.get(name).copied().filter(|value| !value.is_empty());
    match (value("aws_access_key_id"), value("aws_secret_access_key")) {
        (Some(id), Some(secret)) => Ok(Key {
            credentials: credentials(id, secret, value("aws_session_token")),
            origin: format!("of the profile {profile:?} in {file:?}"),
        }),
        _ => Err(refuse(format!("{file:?} has none in that profile"))),
    }
}

/// The values under `[profile]` in an INI file, by their names in lower case.
pub(super) fn section<'a>(text: &'a str, profile: &str) -> BTreeMap<String, &'a str> {
    let (mut values, mut is_inside) = (BTreeMap::new(), false);
    for line in text.trim_start_matches('\u{feff}').lines().map(str::trim) {
        if let Some(header) = line.strip_prefix('[') {
            is_inside = header.split_once(']').is_some_and(|(name, _)| name.trim() == profile);
        } else if let Some((name, value)) = line.split_once('=').filter(|_| is_inside) {
            // No key holds a space, so what follows one is a comment.
            let value = value.split_whitespace().next().unwrap_or_default();
            values.insert(name.trim().to_lowercase(), value);
        }
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_url_comes_before_the_variables_and_they_before_the_file() {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join(".aws")).unwrap();
        let text = "\u{feff}[default]\r\naws_access_key_id=usual\r\naws_secret_access_key=hush\r\n\
            [ b2 ] ; second\n# aws_access_key_id = old\nAWS_ACCESS_KEY_ID = named # new\n\
            aws_secret_access_key = hush=\naws_session_token = token\n[half]\naws_access_key_id=hush";
        std::fs::write(home.path().join(".aws/credentials"), text).unwrap();
        let find = |profile, variables: &[(&str, &str)]| {
            let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
            let home = Some(home.path().to_owned());
            find(profile, &Environment { variables: variables.collect(), home })
                .map(|key| key.credentials)
        };
        let all = [
            ("AWS_PROFILE", "b2"),
            ("AWS_ACCESS_KEY_ID", "set"),
            ("AWS_SECRET_ACCESS_KEY", "hush"),
        ];
        let named = Credentials::new_with_token("named", "hush=", "token");
        assert_eq!(find(None, &[]).unwrap(), Credentials::new("usual", "hush"));
        assert_eq!(find(None, &all[..1]).unwrap(), named);
        assert_eq!(find(None, &all).unwrap(), Credentials::new("set", "hush"));
        assert_eq!(find(Some("b2"), &all[1..]).unwrap(), named);
        for lacking in [
            find(None, &all[2..]),
            find(Some("half"), &all),
            find(Some("absent"), &all),
            find(None, &[("AWS_SHARED_CREDENTIALS_FILE", "~/absent")]),
        ] {
            let error = lacking.unwrap_err();
            assert!(matches!(Refusal::of(&error), Some(Refusal::Key(_))), "{error}");
            assert!(error.kind() != io::ErrorKind::NotFound && !error.to_string().contains("hush"));
        }
    }
}
