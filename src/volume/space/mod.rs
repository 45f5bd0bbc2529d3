//! How much room there is, and winning it back from deleted and overwritten data.

mod compact;
mod defragment;
mod forward;
mod gauge;
mod pins;
mod reclaim;
mod reclaimer;
mod relocate;
mod room;

pub(crate) use compact::Urgency;
pub(crate) use gauge::SpaceGauge;
pub(crate) use pins::ReaderPins;
pub(crate) use reclaimer::Reclaimer;
pub(in crate::volume) use relocate::windows;
