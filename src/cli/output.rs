//! Writing to the user: pages, JSON, remarks and the progress bar.

use std::io::{ErrorKind, Write};

use indicatif::{ProgressBar, ProgressStyle};

use super::page::Page;
use super::units;
use crate::daemon::logging::one_line;
use crate::daemon::word;
use crate::daemon::wrap::{columns, wrap};
use crate::error::{Error, Result};
use crate::maintenance::Progress;
use crate::size::size;

/// Writes to standard output, and returns whether anybody still reads it.
pub(super) fn write_out(text: &str) -> Result<bool> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Error::io("cannot write the output", error)),
    }
}

/// Prints each entry as one line, whatever it holds. A reader that has left is no error.
pub(super) fn print(lines: &[String]) -> Result<()> {
    write_out(&lines.iter().map(|line| one_line(line) + "\n").collect::<String>()).map(drop)
}

/// Prints what `fill` puts on a page.
pub(super) fn print_page(fill: impl FnOnce(&mut Page)) -> Result<()> {
    let mut page = Page::new();
    fill(&mut page);
    write_out(page.text()).map(drop)
}

pub(super) fn say(text: &str) -> Result<()> {
    print_page(|page| page.paragraph(text))
}

/// Says on standard error what is neither a result nor a warning.
pub(super) fn remark(text: &str) {
    let lines = wrap("", &one_line(text), columns(&console::Term::stderr()));
    // There is nowhere left to tell of a failure.
    drop(writeln!(std::io::stderr(), "{}", lines.join("\n")));
}

pub(super) fn print_json(value: &impl serde::Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(value).map_err(no_json)?;
    print(&text.lines().map(str::to_owned).collect::<Vec<_>>())
}

pub(super) fn no_json(error: serde_json::Error) -> Error {
    Error::io("cannot make JSON", error.into())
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

    /// Shows work that this process does itself.
    pub(super) fn show_own(&self, task: &'static str, done: u64, total: u64) {
        self.0.set_prefix(task);
        self.0.set_length(total);
        self.0.set_position(done);
        self.0.set_message(format!("{} of {}", size(done), size(total)));
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
