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
pub(super) enum Instructions {
    #[cfg(target_arch = "x86_64")]
    GfniAvx512,
    #[cfg(target_arch = "x86_64")]
    GfniAvx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Ssse3,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Scalar,
}

impl Instructions {
    /// The fastest first.
    pub(super) const ALL: &[Instructions] = &[
        #[cfg(target_arch = "x86_64")]
        Instructions::GfniAvx512,
        #[cfg(target_arch = "x86_64")]
        Instructions::GfniAvx2,
        #[cfg(target_arch = "x86_64")]
        Instructions::Avx512,
        #[cfg(target_arch = "x86_64")]
        Instructions::Avx2,
        #[cfg(target_arch = "x86_64")]
        Instructions::Ssse3,
        #[cfg(target_arch = "aarch64")]
        Instructions::Neon,
        Instructions::Scalar,
    ];

    fn detected(self) -> bool {
        #[cfg(target_arch = "x86_64")]
        use std::arch::is_x86_feature_detected as has;
        match self {
            #[cfg(target_arch = "x86_64")]
            Instructions::GfniAvx512 => has!("gfni") && has!("avx512f") && has!("avx512bw"),
            #[cfg(target_arch = "x86_64")]
            Instructions::GfniAvx2 => has!("gfni") && has!("avx2"),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => has!("avx512f") && has!("avx512bw"),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => has!("avx2"),
            #[cfg(target_arch = "x86_64")]
            Instructions::Ssse3 => has!("ssse3"),
            #[cfg(target_arch = "aarch64")]
            Instructions::Neon => std::arch::is_aarch64_feature_detected!("neon"),
            Instructions::Scalar => true,
        }
    }
}

/// Calls the entry point `$name` for a kernel's instructions, and gives how many bytes it did.
macro_rules! dispatch {
    ($kernel:expr, $name:ident($($argument:expr),*)) => {
        match $kernel.0 {
            #[cfg(target_arch = "x86_64")]
            Instructions::GfniAvx512 => simd::gfni::avx512::$name($($argument),*),
            #[cfg(target_arch = "x86_64")]
            Instructions::GfniAvx2 => simd::gfni::avx2::$name($($argument),*),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => simd::avx512::$name($($argument),*),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => simd::avx2::$name($($argument),*),
            #[cfg(target_arch = "x86_64")]
            Instructions::Ssse3 => simd::ssse3::$name($($argument),*),
            #[cfg(target_arch = "aarch64")]
            Instructions::Neon => simd::neon::$name($($argument),*),
            Instructions::Scalar => 0,
        }
    };
}

/// One implementation of the operations on runs of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kernel(Instructions);

#[cfg_attr(
    not(any(target_arch = "x86_64", target_arch = "aarch64")),
    expect(unused_unsafe, reason = "only the SIMD kernels are unsafe")
)]
impl Kernel {
    /// `None` if this processor lacks the instructions.
    pub(super) fn new(instructions: Instructions) -> Option<Kernel> {
        instructions.detected().then_some(Kernel(instructions))
    }

    /// Every kernel this processor can run, the fastest first.
    pub(crate) fn available() -> impl Iterator<Item = Kernel> {
        Instructions::ALL.iter().copied().filter_map(Kernel::new)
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
        // SAFETY: `new` found the instructions, and the lengths were checked above.
        let done = unsafe { dispatch!(self, group_sums(&mut sums)) };
        if done < length {
            scalar::group_sums(&mut sums, done);
        }
    }

    /// Writes the sum of `terms` to `output`, or with `keep` adds it to what is there.
    fn sum_batch(self, output: &mut [u8], terms: &[Term], keep: bool) {
        assert!(terms.iter().all(|term| term.source.len() == output.len()));
        // SAFETY: `new` found the instructions, and the lengths were checked above.
        let done = unsafe { dispatch!(self, sum(output, terms, keep)) };
        if done < output.len() {
            scalar::sum(output, terms, keep, done);
        }
    }
}
