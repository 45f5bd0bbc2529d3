//! Sizes and times, as people write and read them.

use std::time::{Duration, UNIX_EPOCH};

pub(super) use crate::duration::parse_time;
pub(super) use crate::size::parse_size;

const DAY: u64 = 24 * 60 * 60;

/// `None` stands for never.
pub(super) fn parse_schedule(text: &str) -> Result<Option<Duration>, String> {
    let days = match text.trim().to_lowercase().as_str() {
        "never" | "off" | "none" | "false" => 0,
        "daily" => 1,
        "weekly" => 7,
        "monthly" => 30,
        other if other.parse::<f64>().is_ok_and(|number| number != 0.0) => {
            return Err(format!("`{text}` has no unit: write it like 30days"));
        }
        _ => {
            let time = parse_time(text)
                .map_err(|problem| format!("{problem}; or use daily, weekly, monthly or never"))?;
            return Ok(Some(time).filter(|time| !time.is_zero()));
        }
    };
    Ok((days > 0).then(|| Duration::from_secs(days * DAY)))
}

/// The two largest units only.
pub(super) fn time(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds} s"),
        60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        3600..DAY => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
        _ => format!("{} d {} h", seconds / DAY, seconds % DAY / 3600),
    }
}

/// In the largest unit that gives at least two of it.
pub(super) fn age(seconds: u64) -> String {
    let units = [(DAY, "days"), (3600, "hours"), (60, "minutes")];
    match units.into_iter().find(|(length, _)| seconds >= 2 * length) {
        Some((length, name)) => format!("{} {name} ago", seconds / length),
        None => "moments ago".into(),
    }
}

/// Seconds since 1970, as a date and time in UTC.
pub(super) fn date(seconds: u64) -> String {
    /// The last second of the year 9999, past which a date cannot be written.
    const LAST_SECOND: u64 = 253_402_300_799;
    let time = UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// A number and its noun, in the singular or the plural.
pub(super) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for text in ["512M", "512 MiB", "512m", " 512\u{a0}Mi ", "0.5G", "536870912", "536870912 B"]
        {
            assert_eq!(parse_size(text), Ok(512 << 20), "{text}");
        }
        assert_eq!(parse_size("1gb"), Ok(1_000_000_000));
        for text in
            ["", "M", "-1M", "1,5G", "1.5", "1e9", "5 MX", "5Gbit", "99999P", "1.2.3K", "５M"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times() {
        for (text, milliseconds) in [
            ("200ms", 200),
            ("5", 5000),
            ("0.5", 500),
            ("1.5s", 1500),
            ("2 Min", 120_000),
            ("1h 30m", 5_400_000),
            ("0", 0),
        ] {
            assert_eq!(parse_time(text), Ok(Duration::from_millis(milliseconds)), "{text}");
        }
        for text in ["", "soon", "-5s", "5M", "1h 30", "999years", "99999999999999999999s", "inf"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
        assert_eq!([59, 61, 3700, 90_000].map(time), ["59 s", "1 min 1 s", "1 h 1 min", "1 d 1 h"]);
    }

    #[test]
    fn schedules() {
        assert_eq!(parse_schedule("Weekly"), parse_schedule("7 days"));
        assert_eq!(parse_schedule("monthly"), Ok(Some(Duration::from_secs(2_592_000))));
        assert_eq!((parse_schedule("never"), parse_schedule("0")), (Ok(None), Ok(None)));
        assert!(parse_schedule("30").is_err());
    }
}
