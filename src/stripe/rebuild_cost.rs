//! Works out what it takes to rebuild a bucket from others, from the requests that repair makes.

use serde::Serialize;

use super::placement::ENCODED_MAX_BYTES;
use super::ranged::requests_for;
use super::record::STRIPE_MAX_BYTES;
use super::shard_layout::{ShardLayout, full_symbol_bytes};
use crate::code::{Code, Geometry};

/// What the rebuild of one disk moves, for so much data in the stripes that lie on it. It is part
/// of the JSON of `plan`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct RebuildCost {
    pub(crate) bytes_stored: u64,
    pub(crate) bytes_read: u64,
    pub(crate) gets: u64,
    pub(crate) bytes_written: u64,
    pub(crate) puts: u64,
}

impl RebuildCost {
    /// For so many bytes in full stripes that are not encrypted.
    pub(crate) fn of(geometry: Geometry, bytes_stored: u64) -> Self {
        let symbol_bytes =
            full_symbol_bytes(geometry, STRIPE_MAX_BYTES, ENCODED_MAX_BYTES / geometry.n());
        let one = Self::of_rotation(geometry, symbol_bytes);
        let [bytes_read, gets, bytes_written, puts] =
            [one.bytes_read, one.gets, one.bytes_written, one.puts].map(|count| {
                (u128::from(count) * u128::from(bytes_stored) / u128::from(one.bytes_stored)) as u64
            });
        Self { bytes_stored, bytes_read, gets, bytes_written, puts }
    }

    /// For n stripes, over which the lost disk has held each node once.
    pub(crate) fn of_rotation(geometry: Geometry, symbol_bytes: usize) -> Self {
        let (code, layout) =
            (Code::shared(geometry), ShardLayout::new(geometry, symbol_bytes, false));
        let (nodes, mut cost): (Vec<usize>, _) = ((0..geometry.n()).collect(), Self::default());
        for &lost in &nodes {
            let plan = code.repair_plan(&[lost], &nodes, 0);
            for helper in plan.iter().flat_map(|plan| plan.helpers()) {
                for range in requests_for(layout, &layout.runs_of(helper.reads())) {
                    cost.gets += 1;
                    cost.bytes_read += range.end - range.start;
                }
            }
            cost.puts += 1;
            cost.bytes_written += layout.file_bytes();
            cost.bytes_stored += (geometry.data_symbols() * symbol_bytes) as u64;
        }
        cost
    }
}
