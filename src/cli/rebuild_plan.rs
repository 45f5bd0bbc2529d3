//! The part of `plan` that shows the bytes and requests of rebuilding a bucket.

use serde::Serialize;

use super::page::{Page, plain};
use crate::code::{Geometry, Layout};
use crate::size::size;
use crate::stripe::RebuildCost;

/// Costs are shown for this much data.
const STORED_BYTES: u64 = 1 << 40;

/// It is the JSON of `plan`.
#[derive(Serialize)]
pub(super) struct RebuildPlan {
    width: usize,
    parity: usize,
    mode: usize,
    layout: Layout,
    rebuild: RebuildCost,
    rebuild_reed_solomon: Option<RebuildCost>,
}

impl RebuildPlan {
    pub(super) fn of(geometry: Geometry) -> Self {
        let cost = |geometry| RebuildCost::of(geometry, STORED_BYTES);
        Self {
            width: geometry.n(),
            parity: geometry.parity(),
            mode: geometry.m(),
            layout: geometry.layout(),
            rebuild: cost(geometry),
            rebuild_reed_solomon: geometry.with_mode(geometry.d()).ok().map(cost),
        }
    }

    pub(super) fn describe(&self, page: &mut Page) {
        let row = |name: String, cost: RebuildCost| {
            let (read, written) = (size(cost.bytes_read), size(cost.bytes_written));
            plain([name, read, cost.gets.to_string(), written, cost.puts.to_string()])
        };
        let mut rows = vec![plain(["CODE", "DOWN", "GET", "UP", "PUT"])];
        rows.push(row(format!("mode {}", self.mode), self.rebuild));
        rows.extend(self.rebuild_reed_solomon.map(|cost| row("Reed-Solomon".into(), cost)));
        page.line("");
        page.paragraph(&format!(
            "To rebuild one bucket from others, for each {} of data striped over it:",
            size(STORED_BYTES)
        ));
        page.table("<>>>>", &rows);
    }
}
