//! `plan`: what each mode costs in space and saves in rebuild reads, and which width holds the most.

use std::path::{Path, PathBuf};

use super::args::PlanArgs;
use super::config;
use super::exit::DONE;
use super::options::{Options, parse_bulk};
use super::output::{print_json, print_page};
use super::page::{Page, plain};
use super::rebuild_plan::RebuildPlan;
use super::widths::{convert_command, init_flags, ranked, usable};
use crate::backend::{Space, printable, resolve};
use crate::code::{Geometry, Layout};
use crate::disk::MEMBERS_MAX;
use crate::error::{Error, Result};
use crate::service::{Service, Shape, quoted};
use crate::size::size;
use crate::stripe::stripe_capacity;

/// How many of the best widths are shown, beside the chosen one.
const WIDTHS_SHOWN: usize = 6;

pub(super) fn plan(
    arguments: &PlanArgs,
    config_file: Option<&Path>,
    options: Options,
) -> Result<u8> {
    if let [file] = &arguments.paths[..]
        && file.is_file()
    {
        let without = PlanArgs { paths: Vec::new(), sizes: Vec::new(), ..*arguments };
        return plan(&without, Some(file), config::load(file)?);
    }
    let is_size = |path: &PathBuf| !path.exists() && parse_bulk(&path.to_string_lossy()).is_ok();
    if !arguments.paths.is_empty() && arguments.paths.iter().all(is_size) {
        let sizes: Vec<_> = arguments.paths.iter().map(|path| printable(path)).collect();
        return Err(Error::Invalid(format!(
            "these are sizes, and no directories: write --sizes {}",
            sizes.join(",")
        )));
    }
    let word = |path: &Path| quoted(&printable(path));
    let is_hypothetical = arguments.disks.is_some() || !arguments.sizes.is_empty();
    let (dirs, operands): (Vec<PathBuf>, String) = match config_file {
        _ if !arguments.paths.is_empty() => (
            arguments.paths.iter().map(|path| resolve(path)).collect(),
            arguments.paths.iter().map(|path| word(path)).collect::<Vec<_>>().join(" "),
        ),
        Some(file) if !is_hypothetical => (options.disks, format!("--config {}", word(file))),
        _ => (Vec::new(), "DIR...".into()),
    };
    let spaces = Service::measure(&dirs)?;
    let given = arguments.sizes.iter().map(|text| parse_bulk(text).map_err(Error::Invalid));
    let sizes: Vec<u64> =
        given.chain(spaces.iter().map(|space| Ok(space.total))).collect::<Result<_>>()?;
    let (count, shape) = (count_disks(arguments.disks, &sizes)?, Shape::from(arguments.shape));
    let present = Service::geometry_at(&dirs);
    let chosen = match present {
        Some(present) if shape.width.unwrap_or(present.n()) <= count => {
            shape.applied_to(present, count)?
        }
        Some(present) => Shape {
            parity: shape.parity.or(Some(present.parity())),
            layout: shape.layout.or(Some(present.layout())),
            ..shape
        }
        .for_disks(count)?,
        None => shape.for_new_pool(count, &dirs)?,
    };
    let rebuild = RebuildPlan::of(chosen);
    if arguments.json {
        return print_json(&rebuild).map(|()| DONE);
    }
    // Without sizes the disks are taken to be equal, and only shares are shown.
    let equal = vec![1 << 40; count];
    let ranking = ranked(if sizes.is_empty() { &equal } else { &sizes }, chosen, shape.mode);
    let layout = shape.layout.map(|layout| format!(" --layout {layout}")).unwrap_or_default();
    let command = if Service::holds_pool(&dirs)? {
        let point = options.mountpoint.as_deref().map_or("MOUNTPOINT".into(), word);
        let flag = format!("convert --parity {}{layout}", chosen.parity());
        convert_command(ranking[0], &point).replacen("convert", &flag, 1)
    } else {
        format!("detfs init {}{layout} {operands}", init_flags(ranking[0], count))
    };
    print_page(|page| {
        let (width, parity) = (chosen.n(), chosen.parity());
        page.paragraph(&format!(
            "{count} disks, width {width}, parity {parity}: any {parity} may fail."
        ));
        describe_disks(page, &dirs, &spaces, &sizes, chosen);
        describe_modes(page, &sizes, chosen, shape);
        rebuild.describe(page);
        describe_widths(page, &sizes, &ranking, chosen, shape);
        page.line("");
        page.paragraph(&format!("Width {} holds the most:", ranking[0].n()));
        page.line(&format!("  {command}"));
    })?;
    Ok(DONE)
}

fn count_disks(disks: Option<usize>, sizes: &[u64]) -> Result<usize> {
    let count = match (disks, sizes.len()) {
        (None, 0) => {
            return Err(Error::Invalid(
                "give the directories, --config FILE, --disks N, or the size of each disk with --sizes".into(),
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
    Ok(count)
}

fn describe_disks(
    page: &mut Page,
    dirs: &[PathBuf],
    spaces: &[Space],
    sizes: &[u64],
    chosen: Geometry,
) {
    if !sizes.is_empty() {
        let (filled, all) = (size(stripe_capacity(sizes, chosen.n())), size(sizes.iter().sum()));
        page.paragraph(&format!("Stripes can fill {filled} of the disks' {all}."));
    }
    if dirs.is_empty() {
        return;
    }
    let row = |(dir, space): (&PathBuf, &Space)| {
        plain([printable(dir), size(space.total), size(space.free)])
    };
    let mut rows = vec![plain(["DISK", "SIZE", "FREE"])];
    rows.extend(dirs.iter().zip(spaces).map(row));
    page.line("");
    page.table("<>>", &rows);
    page.line("");
    let free: Vec<u64> = spaces.iter().map(|space| space.free).collect();
    page.paragraph(&format!(
        "The figures below are for whole disks; what is free now holds {}. Directories on one filesystem share its space.",
        size(usable(&free, chosen))
    ));
}

/// The usable space, or without sizes its share of all the space.
fn usable_cell(sizes: &[u64], geometry: Geometry) -> String {
    match sizes {
        [] => format!("{:.0}%", 100.0 / geometry.space_factor()),
        _ => size(usable(sizes, geometry)),
    }
}

fn describe_modes(page: &mut Page, sizes: &[u64], chosen: Geometry, shape: Shape) {
    let d = chosen.d();
    let mut rows = vec![plain(["MODE", "SPACE", "USABLE", "COLLECTED", "READ", "REBUILD"])];
    let modes: Vec<Geometry> = (1..=d).filter_map(|m| chosen.with_mode(m).ok()).collect();
    for geometry in &modes {
        let read = geometry.read_per_lost_byte();
        let notes = [
            (geometry.m() == chosen.m(), if shape.mode.is_some() { "chosen" } else { "default" }),
            (geometry.m() == d, "Reed-Solomon"),
        ];
        let notes = notes.iter().filter_map(|(applies, note)| applies.then_some(*note));
        rows.push(plain([
            geometry.m().to_string(),
            format!("{:.2}", geometry.space_factor()),
            usable_cell(sizes, *geometry),
            format!("{:.2}", (d * geometry.beta()) as f64 / geometry.alpha() as f64),
            format!("{read:.2}"),
            format!("{:.2}", rebuild_reads(*geometry)),
            notes.collect::<Vec<_>>().join(", "),
        ]));
    }
    page.line("");
    page.table(">>>>>>", &rows);
    page.line("");
    page.item("SPACE      ", "bytes on disk for each byte of your data");
    page.item("COLLECTED  ", "bytes that the other disks hand over for each lost byte");
    page.item("READ       ", "bytes that they read for each lost byte");
    page.item("REBUILD    ", "bytes read to rebuild a disk, for each byte of data striped over it");
    if modes.len() < d {
        page.paragraph(
            "The modes left out would cut a stripe of this width into too many symbols.",
        );
    }
    describe_layouts(page, chosen);
}

fn rebuild_reads(geometry: Geometry) -> f64 {
    geometry.read_per_lost_byte() * geometry.alpha() as f64 / geometry.data_symbols() as f64
}

fn describe_layouts(page: &mut Page, chosen: Geometry) {
    let mut text = format!("These figures are for the {} layout.", chosen.layout());
    let others = Layout::ALL.into_iter().filter_map(|layout| chosen.with_layout(layout).ok());
    for other in others.filter(|other| rebuild_reads(*other) != rebuild_reads(chosen)) {
        let (layout, mode, reads) = (other.layout(), other.m(), rebuild_reads(other));
        text += &format!(" With --layout {layout}, REBUILD in mode {mode} is {reads:.2}.");
    }
    page.paragraph(&text);
}

fn describe_widths(
    page: &mut Page,
    sizes: &[u64],
    ranking: &[Geometry],
    chosen: Geometry,
    shape: Shape,
) {
    let mut rows = vec![plain(["WIDTH", "MODE", "SPACE", "USABLE"])];
    for (place, geometry) in ranking.iter().enumerate() {
        let notes = [
            (place == 0, "best"),
            (*geometry == chosen, if shape.width.is_some() { "chosen" } else { "default" }),
        ];
        let notes = notes.iter().filter_map(|(applies, note)| applies.then_some(*note));
        if place < WIDTHS_SHOWN || *geometry == chosen {
            rows.push(plain([
                geometry.n().to_string(),
                geometry.m().to_string(),
                format!("{:.2}", geometry.space_factor()),
                usable_cell(sizes, *geometry),
                notes.collect::<Vec<_>>().join(", "),
            ]));
        }
    }
    page.line("");
    page.table(">>>>", &rows);
}
