//! `plan`: what each mode costs in space and saves in rebuild reads.

use super::options::parse_bulk;
use super::output::table;
use crate::code::Geometry;
use crate::disk::MEMBERS_MAX;
use crate::error::{Error, Result};
use crate::service::Shape;
use crate::size::size;
use crate::stripe::stripe_capacity;

pub(super) fn describe(
    disks: Option<usize>,
    sizes: &[String],
    shape: Shape,
) -> Result<Vec<String>> {
    let sizes: Vec<u64> = sizes
        .iter()
        .map(|text| parse_bulk(text))
        .collect::<Result<_, _>>()
        .map_err(Error::Invalid)?;
    let count = match (disks, sizes.len()) {
        (None, 0) => {
            return Err(Error::Invalid(
                "give --disks N, or the size of each disk with --sizes".into(),
            ));
        }
        (Some(count), 0) | (None, count) => count,
        (Some(count), given) if count == given => count,
        (Some(count), given) => {
            return Err(Error::Invalid(format!(
                "--sizes gives {given} sizes for {count} disks: give one for each"
            )));
        }
    };
    if count > MEMBERS_MAX {
        return Err(Error::Invalid(format!(
            "a pool holds at most {MEMBERS_MAX} disks, not {count}"
        )));
    }
    let chosen = shape.for_disks(count)?;
    let (n, d) = (chosen.n(), chosen.d());
    let capacity = (!sizes.is_empty()).then(|| stripe_capacity(&sizes, n));

    let mut lines =
        vec![format!("{count} disks, width {n}, parity {0}: any {0} may fail.", chosen.parity())];
    if let Some(capacity) = capacity {
        lines.push(format!(
            "Stripes can fill {} of the disks' {}.",
            size(capacity),
            size(sizes.iter().sum())
        ));
    }
    let mut rows = vec![
        ["MODE", "SPACE", "USABLE", "COLLECTED", "READ", "REBUILD"].map(String::from).to_vec(),
    ];
    let modes: Vec<Geometry> = (1..=d).filter_map(|m| Geometry::new(n, d, m).ok()).collect();
    for geometry in &modes {
        let (space, read) = (geometry.space_factor(), geometry.read_per_lost_byte());
        let notes = [
            (geometry.m() == chosen.m(), if shape.mode.is_some() { "chosen" } else { "default" }),
            (geometry.m() == d, "Reed-Solomon"),
        ];
        rows.push(vec![
            geometry.m().to_string(),
            format!("{space:.2}"),
            capacity.map_or(format!("{:.0}%", 100.0 / space), |bytes| {
                size((bytes as f64 / space) as u64)
            }),
            format!("{:.2}", (d * geometry.beta()) as f64 / geometry.alpha() as f64),
            format!("{read:.2}"),
            format!("{:.2}", read * geometry.alpha() as f64 / geometry.data_symbols() as f64),
            notes
                .iter()
                .filter_map(|(applies, note)| applies.then_some(*note))
                .collect::<Vec<_>>()
                .join(", "),
        ]);
    }
    lines.push(String::new());
    lines.extend(table(">>>>>><", &rows));
    lines.extend(
        [
            "",
            "SPACE      bytes on disk for each byte of your data",
            "COLLECTED  bytes that the other disks hand over for each lost byte",
            "READ       bytes that they read for each lost byte",
            "REBUILD    bytes read to rebuild one disk, for each byte of your data striped over it",
        ]
        .map(String::from),
    );
    if modes.len() < d {
        lines.push(
            "The modes left out would cut a stripe of this width into too many symbols.".into(),
        );
    }
    Ok(lines)
}
