//! Sizes and times, as people write and read them.

use std::time::{Duration, UNIX_EPOCH};

/// Small enough that the sizes of all disks add up within 64 bits.
const LARGEST_SIZE: f64 = (1_u64 << 56) as f64;
const DAY: u64 = 24 * 60 * 60;
/// Short enough that no deadline overflows.
const LONGEST_TIME: Duration = Duration::from_secs(100 * 366 * DAY);

/// As in coreutils: `M` and `MiB` count in 1024s, `MB` in 1000s. Case and spaces do not matter.
pub(super) fn parse_size(text: &str) -> Result<u64, String> {
    let bad = || format!("`{text}` is not a size: write it like 512M, 512 MiB or 1.5GB");
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower
        .split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let number: f64 = number.parse().map_err(|_| bad())?;
    let unit = unit.trim_start();
    let factor = match "kmgtp"
        .chars()
        .zip(1..)
        .find_map(|(prefix, power)| Some((unit.strip_prefix(prefix)?, power)))
    {
        Some(("" | "i" | "ib", power)) => 1024_u64.pow(power),
        Some(("b", power)) => 1000_u64.pow(power),
        None if matches!(unit, "" | "b") && number.fract() == 0.0 => 1,
        _ => return Err(bad()),
    };
    let bytes = (number * factor as f64).round();
    if bytes > LARGEST_SIZE {
        return Err(format!("`{text}` is too large: the limit is 64 PiB"));
    }
    Ok(bytes as u64)
}

/// A number without a unit counts seconds.
pub(super) fn parse_time(text: &str) -> Result<Duration, String> {
    let trimmed = text.trim();
    // humantime reads `5M` as five months, which is too easily meant as five minutes.
    if trimmed.ends_with('M') {
        return Err(format!("`{text}` is ambiguous: write min or months"));
    }
    let unit = if trimmed.ends_with(|c: char| c.is_ascii_digit()) && trimmed.parse::<f64>().is_ok()
    {
        "s"
    } else {
        ""
    };
    match humantime::parse_duration(&format!("{}{unit}", trimmed.to_lowercase())) {
        Ok(time) if time <= LONGEST_TIME => Ok(time),
        Ok(_) => Err(format!("`{text}` is too long: the limit is 100 years")),
        Err(_) => Err(format!(
            "`{text}` is not a length of time: write it like 200ms, 5s, 30min, 12h or 7days"
        )),
    }
}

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
