//! Chooses the instructions at run time, and checks every length before they see a pointer.
//!
//! A `Kernel` exists only for instructions that this processor has.

use std::sync::LazyLock;

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
use super::simd;
use super::{GroupSums, Term, scalar};

/// Sources read side by side in one pass. More would outrun the processor's prefetcher.
const BATCH: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Instructions {
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Ssse3,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Scalar,
}

/// One implementation of the operations on runs of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kernel(Instructions);

impl Kernel {
    /// Every kernel this processor can run, the fastest first.
    pub(crate) fn available() -> impl Iterator<Item = Kernel> {
        [
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx2").then_some(Instructions::Avx2),
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("ssse3").then_some(Instructions::Ssse3),
            #[cfg(target_arch = "aarch64")]
            std::arch::is_aarch64_feature_detected!("neon").then_some(Instructions::Neon),
            Some(Instructions::Scalar),
        ]
        .into_iter()
        .flatten()
        .map(Kernel)
    }

    pub(crate) fn best() -> Kernel {
        static BEST: LazyLock<Option<Kernel>> = LazyLock::new(|| Kernel::available().next());
        BEST.unwrap_or(Kernel(Instructions::Scalar))
    }

    /// Overwrites `output` with the sum of `terms`, which must all have its length.
    pub(crate) fn sum<'a>(self, output: &mut [u8], terms: impl IntoIterator<Item = Term<'a>>) {
        let mut batch = [Term::default(); BATCH];
        let (mut filled, mut keep) = (0, false);
        for term in terms {
            if filled == BATCH {
                self.sum_batch(output, &batch, keep);
                (filled, keep) = (0, true);
            }
            batch[filled] = term;
            filled += 1;
        }
        self.sum_batch(output, &batch[..filled], keep);
    }

    /// Adds `factor` times `source` to `output`, which must have the same length.
    pub(crate) fn add(self, output: &mut [u8], source: &[u8], factor: u8) {
        self.sum_batch(output, &[Term { source, factor }], true);
    }

    /// Computes both sums. Every run must have the same length.
    pub(crate) fn group_sums(self, mut sums: GroupSums) {
        let length = sums.plain.len();
        assert_eq!(sums.weighted.len(), length);
        assert!(sums.terms.iter().all(|term| term.source.len() == length));
        assert!(sums.addends.iter().all(|addend| addend.len() == length));
        let done = match self.0 {
            // SAFETY: `available` found AVX2, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => unsafe { simd::avx2::group_sums(&mut sums) },
            // SAFETY: `available` found SSSE3, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Ssse3 => unsafe { simd::ssse3::group_sums(&mut sums) },
            // SAFETY: `available` found NEON, and the lengths were checked above.
            #[cfg(target_arch = "aarch64")]
            Instructions::Neon => unsafe { simd::neon::group_sums(&mut sums) },
            Instructions::Scalar => 0,
        };
        if done < length {
            scalar::group_sums(&mut sums, done);
        }
    }

    /// Writes the sum of `terms` to `output`, or with `keep` adds it to what is there.
    fn sum_batch(self, output: &mut [u8], terms: &[Term], keep: bool) {
        assert!(terms.iter().all(|term| term.source.len() == output.len()));
        let done = match self.0 {
            // SAFETY: `available` found AVX2, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => unsafe { simd::avx2::sum(output, terms, keep) },
            // SAFETY: `available` found SSSE3, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Ssse3 => unsafe { simd::ssse3::sum(output, terms, keep) },
            // SAFETY: `available` found NEON, and the lengths were checked above.
            #[cfg(target_arch = "aarch64")]
            Instructions::Neon => unsafe { simd::neon::sum(output, terms, keep) },
            Instructions::Scalar => 0,
        };
        if done < output.len() {
            scalar::sum(output, terms, keep, done);
        }
    }
}
