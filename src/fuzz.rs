//! One entry to every parser of what comes from a disk or a socket, for the fuzzer and for the
//! property test below. None may panic, or allocate by a length it has not checked.

use crate::{backend, crypto, daemon, disk, meta, stripe};

/// Each returns whether it accepted its input.
const PARSERS: [fn(&[u8]) -> bool; 10] = [
    disk::fuzz::label,
    stripe::fuzz::shard,
    meta::fuzz::journal,
    meta::fuzz::record,
    meta::fuzz::index,
    daemon::control::fuzz,
    stripe::fuzz::frames,
    crypto::fuzz,
    backend::bucket::fuzz,
    backend::fuzz_s3,
];

/// The first byte chooses a parser for the rest. Returns whether that accepted it.
#[cfg_attr(not(fuzzing), expect(unreachable_pub, reason = "only the fuzzer's build exports it"))]
pub fn parse(bytes: &[u8]) -> bool {
    bytes
        .split_first()
        .is_some_and(|(&parser, rest)| PARSERS[usize::from(parser) % PARSERS.len()](rest))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    /// Valid inputs, a few for each parser, which are also where the fuzzer starts.
    fn samples() -> Vec<Vec<u8>> {
        let folder =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/parser-samples"))
                .unwrap();
        let mut files: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files.iter().map(|file| std::fs::read(file).unwrap()).collect()
    }

    #[test]
    fn every_parser_has_samples_and_accepts_them() {
        let samples = samples();
        samples.iter().for_each(|sample| assert!(parse(sample), "{sample:?}"));
        assert!(
            (0..PARSERS.len())
                .all(|parser| { samples.iter().any(|sample| usize::from(sample[0]) == parser) })
        );
    }

    #[test]
    fn a_claimed_length_is_not_allocated() {
        // On 32 bits bincode keeps only the low half of a length, so that half is vast too.
        let vast = [&[253][..], &(1u64 << 46 | 1 << 31).to_le_bytes()].concat();
        assert_eq!(crate::encoding::decode::<Vec<u8>>(&vast), None);
        assert_eq!(crate::encoding::decode::<String>(&vast), None);
    }

    proptest! {
        #![proptest_config(Config { cases: 30_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_parser_panics_on_noise(bytes in proptest::collection::vec(any::<u8>(), 0..200)) {
            parse(&bytes);
        }

        #[test]
        fn no_parser_panics_on_a_damaged_sample(
            mut bytes in proptest::sample::select(samples()),
            // Bytes from 251 up begin the long forms of a length.
            edits in proptest::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), 251u8.., 0u8..4], 0..3), 1..6),
        ) {
            for (at, byte, how) in edits {
                let at = 1 + at.index(bytes.len());
                match how {
                    0 if at < bytes.len() => bytes[at] = byte,
                    1 if at < bytes.len() => drop(bytes.remove(at)),
                    _ => bytes.insert(at, byte),
                }
            }
            parse(&bytes);
        }
    }
}
