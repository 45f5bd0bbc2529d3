//! The two algorithms, one frame at a time.

use std::fmt;

use serde::{Deserialize, Serialize};
use zstd_safe::{CCtx, CParameter, DCtx};

use crate::error::{Error, Result};

const ZSTD_LEVEL: i32 = 1;

/// The order of the cases is the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Compression {
    #[default]
    None,
    Lz4,
    Zstd,
}

impl Compression {
    pub(crate) const ALL: [Self; 3] = [Self::None, Self::Lz4, Self::Zstd];
}

impl fmt::Display for Compression {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        to.write_str(match self {
            Self::None => "none",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        })
    }
}

pub(super) struct Encoder {
    /// `None` stands for LZ4, which keeps no state.
    zstd: Option<CCtx<'static>>,
    output: Vec<u8>,
}

impl Encoder {
    /// `None` if nothing is to be compressed.
    pub(super) fn new(
        compression: Compression,
        frame_bytes: usize,
    ) -> Result<Option<Self>, String> {
        let (zstd, bound) = match compression {
            Compression::None => return Ok(None),
            Compression::Lz4 => (None, lz4_flex::block::get_maximum_output_size(frame_bytes)),
            Compression::Zstd => {
                let mut context = CCtx::try_create().ok_or("out of memory")?;
                for parameter in
                    [CParameter::CompressionLevel(ZSTD_LEVEL), CParameter::ContentSizeFlag(false)]
                {
                    context.set_parameter(parameter).map_err(zstd_safe::get_error_name)?;
                }
                (Some(context), zstd_safe::compress_bound(frame_bytes))
            }
        };
        Ok(Some(Self { zstd, output: vec![0; bound] }))
    }

    pub(super) fn compress(&mut self, frame: &[u8]) -> Result<&[u8], String> {
        let output = self.output.as_mut_slice();
        let length = match &mut self.zstd {
            Some(context) => context.compress2(output, frame).map_err(zstd_safe::get_error_name)?,
            None => lz4_flex::block::compress_into(frame, output).map_err(|it| it.to_string())?,
        };
        Ok(&self.output[..length])
    }
}

/// Holds zstd's state, or none for LZ4.
pub(in crate::stripe) struct Decoder(Option<DCtx<'static>>);

impl Decoder {
    pub(in crate::stripe) fn new(compression: Compression) -> Result<Self> {
        let shortage = || Error::io("cannot decompress", rustix::io::Errno::NOMEM.into());
        let zstd =
            (compression == Compression::Zstd).then(|| DCtx::try_create().ok_or_else(shortage));
        zstd.transpose().map(Self)
    }

    /// Returns whether `stored` fills `frame` exactly. No size that it claims is ever allocated.
    pub(in crate::stripe) fn decompress(&mut self, stored: &[u8], frame: &mut [u8]) -> bool {
        let length = match &mut self.0 {
            Some(context) => context.decompress(frame, stored).ok(),
            None => lz4_flex::block::decompress_into(stored, frame).ok(),
        };
        length == Some(frame.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_claims_an_absurd_size_is_refused() {
        // A header with a content size of 2^60, and a block that repeats one byte 100 times.
        let zstd =
            [&[0x28, 0xb5, 0x2f, 0xfd, 0xe0][..], &(1u64 << 60).to_le_bytes(), &[0x23, 3, 0, 7]];
        // One byte, and then a match of 16 MB.
        let lz4 = [&[0x1f, 7, 1, 0][..], &[255; 65_000], &[0, 0]];
        for (compression, stored) in [(Compression::Zstd, zstd), (Compression::Lz4, lz4)] {
            assert!(
                !Decoder::new(compression).unwrap().decompress(&stored.concat(), &mut [0; 100])
            );
        }
    }

    #[test]
    fn a_frame_must_fill_its_place_exactly() {
        for compression in [Compression::Lz4, Compression::Zstd] {
            let mut encoder = Encoder::new(compression, 100).unwrap().unwrap();
            let (stored, mut decoder) =
                (encoder.compress(&[7; 100]).unwrap(), Decoder::new(compression).unwrap());
            let fills = [99, 100, 101].map(|size| decoder.decompress(stored, &mut vec![0; size]));
            assert_eq!(fills, [false, true, false]);
        }
    }
}
