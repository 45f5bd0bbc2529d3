//! Compression. A stripe's user data is cut into *frames* of one size, each compressed by itself, so
//! that a small read decodes one frame. The code and the checksums see only the *stored* bytes.

mod codec;
mod pack;
mod read;
mod table;

pub(crate) use codec::Compression;
#[cfg(any(test, fuzzing))]
pub(super) use codec::Decoder;
pub(crate) use pack::Framing;
pub(crate) use read::Readable;
#[cfg(any(test, fuzzing))]
pub(super) use table::Frames;
pub(crate) use table::{FRAME_SHIFT, FrameTable};
