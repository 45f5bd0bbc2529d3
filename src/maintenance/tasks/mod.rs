//! The background tasks, one in each file. `PRIORITIES` in `scheduler.rs` puts them in order.

mod check_disks;
mod compact;
mod convert;
mod defragment;
mod heal;
mod rebalance;
mod reclaim;
mod record_doubts;
mod repair;
mod repair_index;
mod retire;
mod salvage;
mod save_errors;
mod scrub;
mod take_census;
mod tend_snapshots;

pub(in crate::maintenance) use check_disks::CheckDisks;
pub(in crate::maintenance) use compact::Compact;
pub(in crate::maintenance) use convert::Convert;
pub(in crate::maintenance) use defragment::Defragment;
pub(in crate::maintenance) use heal::Heal;
pub(in crate::maintenance) use rebalance::Rebalance;
pub(in crate::maintenance) use reclaim::Reclaim;
pub(in crate::maintenance) use record_doubts::RecordDoubts;
pub(in crate::maintenance) use repair::Repair;
pub(in crate::maintenance) use repair_index::RepairIndex;
pub(in crate::maintenance) use retire::Retire;
pub(in crate::maintenance) use salvage::Salvage;
pub(in crate::maintenance) use save_errors::SaveErrors;
pub(in crate::maintenance) use scrub::Scrub;
pub(in crate::maintenance) use take_census::TakeCensus;
pub(in crate::maintenance) use tend_snapshots::TendSnapshots;
