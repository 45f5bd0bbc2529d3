//! A file's content: its extents, reading it, and writing it into stripes.

mod appender;
mod extents;
mod pieces;
mod read;
mod read_ahead;
pub(in crate::volume) mod scatter;
mod sorting;
mod source;
mod streams;
mod truncate;
mod write;
mod writers;

pub(crate) use appender::{Appender, OPEN_SPAN};
pub(in crate::volume) use extents::{
    BATCH, Mapped, adjust_usage, bounded, cut, drop_usage, insert, is_shared, join, overlapping,
    punch, release,
};
pub(in crate::volume) use pieces::{Batch, FIRST, Piece, Position};
pub(crate) use read::Seek;
pub(in crate::volume) use streams::Streams;
pub(in crate::volume) use truncate::{resize, trim};
pub(crate) use write::Allocate;
