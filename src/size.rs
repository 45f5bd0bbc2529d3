//! A count of bytes as people read and write it.

/// Small enough that the sizes of all disks add up within 64 bits.
const LARGEST_SIZE: f64 = (1_u64 << 56) as f64;

/// As in coreutils: `M` and `MiB` count in 1024s, `MB` in 1000s. Case and spaces do not matter.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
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

pub(crate) fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog(1024);
    match ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"].get((power as usize).wrapping_sub(1)) {
        Some(unit) => format!("{:.1} {unit}", bytes as f64 / 1024_u64.pow(power) as f64),
        None => format!("{bytes} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_unit_is_used() {
        assert_eq!([0, 1023, 1536, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
    }
}
