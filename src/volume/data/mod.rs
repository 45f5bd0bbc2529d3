//! A file's content: its extents, reading it, and writing it into stripes.

mod appender;
mod extents;
mod read;
mod read_ahead;
mod source;
mod streams;
mod truncate;
mod write;

pub(crate) use appender::Appender;
pub(in crate::volume) use extents::{Mapped, adjust_usage, drop_usage, insert, overlapping, punch};
pub(crate) use read::Seek;
pub(in crate::volume) use streams::Streams;
pub(in crate::volume) use truncate::{resize, trim};
pub(crate) use write::Allocate;
