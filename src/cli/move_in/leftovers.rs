//! What stays in the sources, and why.

use super::sites::{Entry, Sites};
use crate::backend::printable;
use crate::cli::page::Page;

const SHOWN_MAX: usize = 100;

#[derive(Default)]
pub(super) struct Leftovers {
    pub(super) count: u64,
    shown: Vec<(String, String)>,
}

impl Leftovers {
    pub(super) fn add(&mut self, sites: &Sites, entry: &Entry, why: impl ToString) {
        self.count += 1;
        if self.shown.len() < SHOWN_MAX {
            let path = sites.tree_of(entry).path.join(&entry.relative);
            self.shown.push((printable(&path), why.to_string()));
        }
    }

    pub(super) fn describe(&self, page: &mut Page, heading: &str) {
        if self.count == 0 {
            return;
        }
        page.line("");
        page.line(&format!("{heading} ({}):", self.count));
        for (path, why) in &self.shown {
            page.line(&format!("  {path}"));
            page.item("    ", why);
        }
        if self.count > SHOWN_MAX as u64 {
            page.line(&format!("  and {} more", self.count - SHOWN_MAX as u64));
        }
    }
}
