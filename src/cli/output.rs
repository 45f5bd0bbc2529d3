//! Writing to the user: text, JSON, tables and the progress bar.

use std::io::{ErrorKind, Write};

use indicatif::{ProgressBar, ProgressStyle};

use super::units;
use crate::daemon::logging::one_line;
use crate::daemon::word;
use crate::error::{Error, Result};
use crate::maintenance::Progress;
use crate::size::size;

/// Prints each entry as one line, whatever it holds. A reader that has left is no error.
pub(super) fn print(lines: &[String]) -> Result<()> {
    let text: String = lines.iter().map(|line| one_line(line) + "\n").collect();
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::io("cannot write the output", error))
        }
        _ => Ok(()),
    }
}

pub(super) fn json(value: &impl serde::Serialize) -> Result<Vec<String>> {
    let text = serde_json::to_string_pretty(value)
        .map_err(|error| Error::io("cannot make JSON", error.into()))?;
    Ok(text.lines().map(str::to_owned).collect())
}

/// Lines up columns. `layout` has `<` or `>` for each: flush left or flush right.
pub(super) fn table(layout: &str, rows: &[Vec<String>]) -> Vec<String> {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().zip(layout.chars()).enumerate().map(|(column, (cell, side))| match side {
                '>' => format!("  {cell:>0$}", width(column)),
                _ => format!("  {cell:<0$}", width(column)),
            });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

pub(super) fn describe_progress(progress: &Progress) -> String {
    let left = progress.seconds_left.map(|seconds| format!(", {} left", units::time(seconds)));
    format!(
        "{}%, {} of {} at {}/s{}",
        progress.percent(),
        size(progress.bytes_done),
        size(progress.bytes_total),
        size(progress.bytes_per_second),
        left.unwrap_or_default()
    )
}

/// A bar on standard error, drawn only if that is a terminal and erased when dropped.
pub(super) struct ProgressLine(ProgressBar);

impl ProgressLine {
    pub(super) fn new(visible: bool) -> Self {
        let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {msg}")
            .expect("the template is valid");
        let bar = if visible { ProgressBar::new(1) } else { ProgressBar::hidden() };
        Self(bar.with_style(style.progress_chars("=> ")))
    }

    pub(super) fn show(&mut self, progress: Option<Progress>) {
        if let Some(progress) = progress {
            self.0.set_prefix(word(progress.task));
            self.0.set_length(progress.bytes_total);
            self.0.set_position(progress.bytes_done);
            self.0.set_message(describe_progress(&progress));
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
