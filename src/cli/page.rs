//! Lays text out for people. A terminal gets lines that fit it, and colours; a pipe gets neither.
//!
//! Whatever is added is escaped first, so the only control characters are the page's own.

use console::{Term, measure_text_width};

use crate::daemon::logging::one_line;
use crate::daemon::wrap::{columns, wrap};

/// The names of fields end in this column.
const NAME_WIDTH: usize = 8;

#[derive(Clone, Copy)]
pub(super) enum Tone {
    Plain,
    Good,
    Warning,
    Bad,
}

/// Text that may have a colour.
pub(super) struct Cell(pub(super) String, pub(super) Tone);

impl<T: Into<String>> From<T> for Cell {
    fn from(text: T) -> Self {
        Self(text.into(), Tone::Plain)
    }
}

/// The default is the page for a pipe.
#[derive(Default)]
pub(super) struct Page {
    columns: Option<usize>,
    has_colour: bool,
    text: String,
}

impl Page {
    /// A page for standard output.
    pub(super) fn new() -> Self {
        let columns = columns(&Term::stdout());
        let is_refused = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        Self { columns, has_colour: columns.is_some() && !is_refused, text: String::new() }
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    fn paint(&self, Cell(text, tone): &Cell) -> String {
        let colour = match tone {
            Tone::Good if self.has_colour => 32,
            Tone::Warning if self.has_colour => 33,
            Tone::Bad if self.has_colour => 31,
            _ => return one_line(text),
        };
        format!("\x1b[{colour}m{}\x1b[0m", one_line(text))
    }

    fn push(&mut self, lines: impl IntoIterator<Item = String>) {
        self.text.extend(lines.into_iter().map(|line| line + "\n"));
    }

    /// Adds text that is never broken, such as a command or a file's name.
    pub(super) fn line(&mut self, text: &str) {
        self.push([one_line(text)]);
    }

    pub(super) fn paragraph(&mut self, text: &str) {
        self.item("", text);
    }

    /// Adds text whose lines all start where `lead` ends.
    pub(super) fn item(&mut self, lead: &str, text: &str) {
        self.push(wrap(&one_line(lead), &one_line(text), self.columns));
    }

    pub(super) fn field(&mut self, name: &str, value: &str) {
        self.item(&format!("{name:>NAME_WIDTH$}: "), value);
    }

    /// Adds a field whose value starts with a state. The name gets the state's colour too, so that
    /// a search for both finds them.
    pub(super) fn field_of_state(&mut self, name: &str, Cell(state, tone): Cell, rest: &str) {
        let painted = self.paint(&Cell(format!("{name}: {state}"), tone));
        let indent = " ".repeat(NAME_WIDTH.saturating_sub(name.len()));
        self.push(wrap(&indent, &(painted + &one_line(rest)), self.columns));
    }

    /// Lines up columns. `layout` has `<` or `>` for each: flush left or flush right. A cell beyond
    /// those is a note on its row.
    ///
    /// Where a terminal is too narrow, a note goes below its row, and a first cell above it.
    pub(super) fn table(&mut self, layout: &str, rows: &[Vec<Cell>]) {
        let rows: Vec<Vec<String>> =
            rows.iter().map(|row| row.iter().map(|cell| self.paint(cell)).collect()).collect();
        let widths_of = |column: usize| {
            rows.iter().filter_map(move |row| row.get(column)).map(|cell| measure_text_width(cell))
        };
        let mut widths: Vec<usize> =
            (0..layout.len()).map(|column| widths_of(column).max().unwrap_or(0)).collect();
        let columns = self.columns.unwrap_or(usize::MAX);
        let others: usize = widths[1..].iter().map(|width| width + 2).sum();
        let fitting = widths_of(0).filter(|width| width + 2 + others <= columns);
        widths[0] = fitting.max().unwrap_or(widths[0]);
        for row in &rows {
            let mut line = String::new();
            for ((cell, side), width) in row.iter().zip(layout.chars()).zip(&widths) {
                let gap = " ".repeat(width.saturating_sub(measure_text_width(cell)));
                if measure_text_width(cell) > *width {
                    self.push([format!("  {cell}")]);
                    line += &" ".repeat(width + 2);
                } else if side == '>' {
                    line += &format!("  {gap}{cell}");
                } else {
                    line += &format!("  {cell}{gap}");
                }
            }
            let note = row.get(layout.len()).map_or("", String::as_str);
            let noted = format!("{line}  {note}").trim_end().to_owned();
            if note.is_empty() || measure_text_width(&noted) <= columns {
                self.push([noted]);
            } else {
                self.push([line.trim_end().to_owned()]);
                self.push(wrap("    ", note, self.columns));
            }
        }
    }
}

/// A row of cells without colour.
pub(super) fn plain<T: Into<String>>(cells: impl IntoIterator<Item = T>) -> Vec<Cell> {
    cells.into_iter().map(Cell::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_folds_to_fit_and_only_its_own_colours_reach_the_terminal() {
        let mut page = Page { columns: Some(20), has_colour: true, ..Page::default() };
        let hung = vec!["/b".into(), Cell("hung".into(), Tone::Bad), "since \x1b[2J today".into()];
        page.table("<>", &[plain(["DISK", "STATE"]), plain(["/a/very/long/path", "online"]), hung]);
        let expected = "  DISK   STATE\n  /a/very/long/path\n        online\n  /b      \x1b[31mhung\x1b[0m\n    since \\u{1b}[2J\n    today\n";
        assert_eq!(page.text(), expected);
    }
}
