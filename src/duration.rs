//! A length of time as people write it.

use std::time::Duration;

/// Short enough that no deadline overflows.
const LONGEST_TIME: Duration = Duration::from_secs(100 * 366 * 24 * 60 * 60);

/// A number without a unit counts seconds.
pub(crate) fn parse_time(text: &str) -> Result<Duration, String> {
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
