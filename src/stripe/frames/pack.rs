//! Compresses a stripe's user data, and spends little on data that does not shrink.

use super::codec::{Compression, Encoder};
use super::table::{FRAME_SHIFT, FRAMES_MAX, FrameTable, Frames};
use crate::backend::Buffer;

/// Every so many frames one is tried whatever its sample says. That finds noise which repeats.
const TRY_EVERY: usize = 64;
/// A sample is so many runs of bytes, a prime number apart.
const SAMPLE_RUNS: usize = 64;
const SAMPLE_RUN_BYTES: usize = 16;
const SAMPLE_STRIDE: usize = 1009;
/// In a sample of noise, the squares of the bytes' counts sum to 5,116 ± 90.
const NOISE_MAX: u32 = 5632;

/// How new stripes are compressed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Framing {
    pub(crate) compression: Compression,
    /// Frames hold at least 2^`shift` bytes.
    pub(crate) shift: u8,
}

impl Default for Framing {
    fn default() -> Self {
        Self { compression: Compression::None, shift: FRAME_SHIFT }
    }
}

pub(in crate::stripe) struct Packed {
    /// Begins with the `stored` bytes.
    pub(in crate::stripe) buffer: Buffer,
    pub(in crate::stripe) stored: usize,
    pub(in crate::stripe) table: FrameTable,
}

/// How unevenly a sample of the frame has the byte values. `None` if it is too short to sample.
fn skew(frame: &[u8]) -> Option<u32> {
    if frame.len() < SAMPLE_RUNS * SAMPLE_STRIDE {
        return None;
    }
    let mut counts = [0u32; 256];
    for run in frame.chunks_exact(SAMPLE_STRIDE).take(SAMPLE_RUNS) {
        run[..SAMPLE_RUN_BYTES].iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    }
    Some(counts.iter().map(|count| count * count).sum())
}

impl Framing {
    /// Returns `None`, having copied nothing, if no frame shrinks by an eighth. `take_buffer` must
    /// give room for all of `plain`. A compressor that fails costs only room.
    pub(in crate::stripe) fn pack(
        self,
        plain: &[u8],
        take_buffer: impl Fn() -> Buffer,
    ) -> Option<Packed> {
        let failed = |error: &String| log::warn!("storing data as it is: cannot compress: {error}");
        let shift = (self.shift..).find(|shift| plain.len() <= FRAMES_MAX << shift)?;
        let mut encoder = Encoder::new(self.compression, 1 << shift).inspect_err(failed).ok()??;
        let (mut buffer, mut stored, mut lengths) = (None::<Buffer>, 0, Vec::new());
        // Some data is uneven and still does not shrink. A frame like the last that failed is skipped.
        let mut bar = NOISE_MAX;
        for (number, frame) in plain.chunks(1 << shift).enumerate() {
            let last_shrank = lengths.last().is_some_and(|&length| length > 0);
            let skew = skew(frame);
            let is_tried =
                number % TRY_EVERY == 0 || last_shrank || skew.is_none_or(|skew| skew > bar);
            let tried =
                if is_tried { encoder.compress(frame).inspect_err(failed).ok() } else { None };
            let shrunk = tried.filter(|bytes| 8 * bytes.len() <= 7 * frame.len());
            if let Some(skew) = skew.filter(|_| is_tried && shrunk.is_none()) {
                bar = NOISE_MAX.max(skew + skew / 4);
            }
            if shrunk.is_some() && buffer.is_none() {
                buffer.insert(take_buffer())[..stored].copy_from_slice(&plain[..stored]);
            }
            let bytes = shrunk.unwrap_or(frame);
            if let Some(buffer) = &mut buffer {
                buffer[stored..stored + bytes.len()].copy_from_slice(bytes);
            }
            stored += bytes.len();
            lengths.push(shrunk.map_or(0, |bytes| bytes.len() as u32));
        }
        let (buffer, table) = (buffer?, FrameTable { shift, lengths });
        // A table that the reader refuses would lose the stripe.
        if Frames::new(&table, plain.len(), stored).is_none() {
            log::error!("storing data as it is: its frames make no sense; report this as a bug");
            return None;
        }
        Some(Packed { buffer, stored, table })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::{Config, RngSeed};

    use super::super::codec::Decoder;
    use super::*;

    fn noise(seed: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    #[test]
    fn noise_is_told_by_its_sample_and_is_not_copied() {
        let bytes = noise(1, 64 << FRAME_SHIFT);
        assert!(bytes.chunks(1 << FRAME_SHIFT).all(|frame| skew(frame) <= Some(NOISE_MAX)));
        let base64: Vec<u8> = bytes[..1 << FRAME_SHIFT].iter().map(|byte| byte % 64).collect();
        assert!(skew(&base64) > Some(NOISE_MAX));
        for compression in Compression::ALL {
            let framing = Framing { compression, ..Framing::default() };
            assert!(framing.pack(&bytes, || panic!("a buffer was taken")).is_none());
        }
    }

    #[test]
    fn after_uneven_data_that_did_not_shrink_only_more_uneven_data_is_tried() {
        let uneven =
            |seed, length| noise(seed, length).into_iter().map(|byte| byte % 128).collect();
        let frames: [Vec<u8>; 3] = [uneven(1, 1 << FRAME_SHIFT), uneven(2, 8192), b"word".to_vec()];
        let bytes = frames.map(|start| start.repeat((1 << FRAME_SHIFT) / start.len())).concat();
        let framing = Framing { compression: Compression::Lz4, ..Framing::default() };
        let table = framing.pack(&bytes, || Buffer::zeroed(bytes.len())).unwrap().table;
        assert!(matches!(table.lengths[..], [0, 0, last] if last > 0), "{table:?}");
    }

    #[test]
    fn noise_that_repeats_is_found() {
        let bytes =
            [noise(1, 1 << FRAME_SHIFT), noise(2, 8192).repeat(8 * (TRY_EVERY + 3))].concat();
        let framing = Framing { compression: Compression::Lz4, ..Framing::default() };
        let table = framing.pack(&bytes, || Buffer::zeroed(bytes.len())).unwrap().table;
        assert!(table.lengths[TRY_EVERY..].iter().all(|&length| length > 0));
    }

    proptest! {
        #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_frame_comes_back_from_its_stored_bytes(
            runs in proptest::collection::vec((any::<bool>(), 1..6000usize), 0..12),
            compression in proptest::sample::select(vec![Compression::Lz4, Compression::Zstd]),
            shift in 6..12u8,
            at: Index,
        ) {
            let run = |(is_noise, length)| if is_noise { noise(length as u64, length) } else { vec![length as u8; length] };
            let mut runs: Vec<Vec<u8>> = runs.into_iter().map(run).collect();
            runs.insert(at.index(runs.len() + 1), vec![0; 5000]);
            let plain = runs.concat();
            let packed = Framing { compression, shift }.pack(&plain, || Buffer::zeroed(plain.len())).unwrap();
            prop_assert!(packed.stored < plain.len());
            let frames = Frames::new(&packed.table, plain.len(), packed.stored).unwrap();
            for frame in frames.covering(&(0..plain.len())) {
                let bytes = frames.plain(frame);
                let mut read = packed.buffer[frames.stored(&bytes)].to_vec();
                if frames.is_compressed(frame) {
                    let stored = std::mem::replace(&mut read, vec![0; bytes.len()]);
                    prop_assert!(Decoder::new(compression).unwrap().decompress(&stored, &mut read));
                }
                prop_assert_eq!(&read, &plain[bytes]);
            }
        }
    }
}
