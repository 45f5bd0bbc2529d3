//! Every kernel that this processor has, against multiplication done bit by bit.

use std::io::Write;

use super::kernel::Instructions;
use super::{Bypass, GroupSums, Kernel, Term, divide, multiply};

/// Around the sizes of a vector, a block of vectors and the prefetch distance.
const LENGTHS: [usize; 20] =
    [0, 1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257, 511, 2048, 4321];
const UNTOUCHED: u8 = 0xA5;

fn long_product(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ (0x1D * (a >> 7));
    }
    product
}

fn long_sum<'a>(length: usize, terms: impl Iterator<Item = Term<'a>> + Clone) -> Vec<u8> {
    let products =
        |at: usize| terms.clone().map(move |term| long_product(term.source[at], term.factor));
    (0..length).map(|at| products(at).fold(0, |sum, product| sum ^ product)).collect()
}

/// Random sources of `length` bytes at odd addresses, with factors that are often 0 or 1.
fn random_terms<'a>(
    random: &mut fastrand::Rng,
    pool: &'a [u8],
    count: usize,
    length: usize,
) -> Vec<Term<'a>> {
    let term = |_| {
        let source = &pool[random.usize(..pool.len() - length)..][..length];
        Term { source, factor: if random.bool() { random.u8(..) } else { random.u8(..2) } }
    };
    (0..count).map(term).collect()
}

/// What `write` leaves in `length` bytes that start `offset` into a cache line, having checked that
/// it left their neighbours alone.
fn written(length: usize, offset: usize, write: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let mut buffer = vec![UNTOUCHED; length + 512];
    let start = 128 - buffer.as_ptr().addr() % 64 + offset;
    write(&mut buffer[start..start + length]);
    let output = buffer.drain(start..start + length).collect();
    assert!(buffer.iter().all(|&byte| byte == UNTOUCHED));
    output
}

fn pool(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut pool = vec![0; 1 << 14];
    random.fill(&mut pool);
    pool
}

#[test]
fn the_field_multiplies_and_divides() {
    assert_eq!(multiply(0x80, 2), 0x1D);
    for (a, b) in (0..=255).flat_map(|a| (1..=255).map(move |b| (a, b))) {
        assert_eq!(multiply(a, b), long_product(a, b));
        assert_eq!(multiply(b, a), long_product(a, b));
        assert_eq!(divide(multiply(a, b), b), a);
    }
}

#[test]
fn the_fastest_kernel_is_chosen_and_none_is_left_out() {
    #[cfg(target_arch = "x86_64")]
    let (gfni, avx512) = (is_x86_feature_detected!("gfni"), is_x86_feature_detected!("avx512bw"));
    let expected = [
        #[cfg(target_arch = "x86_64")]
        ("Kernel(GfniAvx512)", gfni && avx512),
        #[cfg(target_arch = "x86_64")]
        ("Kernel(GfniAvx2)", gfni && is_x86_feature_detected!("avx2")),
        #[cfg(target_arch = "x86_64")]
        ("Kernel(Avx512)", avx512),
        #[cfg(target_arch = "x86_64")]
        ("Kernel(Avx2)", is_x86_feature_detected!("avx2")),
        #[cfg(target_arch = "x86_64")]
        ("Kernel(Ssse3)", is_x86_feature_detected!("ssse3")),
        ("Kernel(Neon)", cfg!(target_arch = "aarch64")),
        ("Kernel(Scalar)", true),
    ];
    let expected: Vec<_> =
        expected.iter().filter(|kernel| kernel.1).map(|kernel| kernel.0).collect();
    let found: Vec<_> = Kernel::available().map(|kernel| format!("{kernel:?}")).collect();
    assert_eq!(found, expected);
    assert_eq!(format!("{:?}", Kernel::best()), expected[0]);

    for lacking in Instructions::ALL.iter().filter(|&&it| Kernel::new(it).is_none()) {
        // Not `eprintln!`, which the harness hides when a test passes.
        let notice = format!("NOT TESTED: this processor cannot run the {lacking:?} kernel\n");
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
}

#[test]
fn every_kernel_adds_every_product() {
    // Every byte in a whole block of vectors, and then single vectors and a ragged end.
    let source: Vec<u8> = (0..=255).cycle().take(256 + 64 + 7).collect();
    for kernel in Kernel::available() {
        for factor in 0..=255 {
            let sum = written(source.len(), 1, |output| kernel.add(output, &source, factor));
            let expected = source.iter().map(|&byte| UNTOUCHED ^ long_product(byte, factor));
            assert!(sum.into_iter().eq(expected), "{kernel:?} times {factor}");
        }
    }
}

#[test]
fn every_kernel_sums_any_terms_at_any_length() {
    let random = &mut fastrand::Rng::with_seed(1);
    let pool = pool(random);
    for length in LENGTHS {
        for count in [0, 1, 2, 11, 12, 13, 24, 25] {
            let terms = random_terms(random, &pool, count, length);
            let expected = long_sum(length, terms.iter().copied());
            for kernel in Kernel::available() {
                let sum =
                    written(length, count, |output| kernel.sum(output, terms.iter().copied()));
                assert!(sum == expected, "{kernel:?}: {count} terms of {length} bytes");
            }
        }
    }
}

#[test]
fn every_kernel_takes_both_sums_of_a_group() {
    let random = &mut fastrand::Rng::with_seed(2);
    let pool = pool(random);
    for length in LENGTHS {
        let shapes =
            [1, 2, 3, 20].into_iter().flat_map(|terms| (0..5).map(move |more| (terms, more)));
        let outputs = [
            ([0, 0], Bypass::Both),
            ([0, 5], Bypass::Both),
            ([16, 0], Bypass::Both),
            ([32, 0], Bypass::Both),
            ([0, 32], Bypass::Both),
            ([0, 0], Bypass::Plain),
            ([3, 5], Bypass::Neither),
        ];
        for ((count, more), (offsets, bypass)) in
            shapes.flat_map(|shape| outputs.map(|output| (shape, output)))
        {
            let terms = &random_terms(random, &pool, count, length);
            let addends = random_terms(random, &pool, more, length);
            let addends: &Vec<_> = &addends.iter().map(|term| term.source).collect();
            let once = |source| Term { source, factor: 1 };
            let expected = (
                long_sum(length, terms.iter().map(|term| once(term.source))),
                long_sum(length, terms.iter().copied().chain(addends.iter().copied().map(once))),
            );
            for kernel in Kernel::available() {
                let mut second = Vec::new();
                let first = written(length, offsets[0], |plain| {
                    second = written(length, offsets[1], |weighted| {
                        let upcoming = &[&pool[..1]];
                        kernel.group_sums(GroupSums {
                            terms,
                            addends,
                            plain,
                            weighted,
                            bypass,
                            upcoming,
                        });
                    });
                });
                assert!((first, second) == expected, "{kernel:?}: {count} terms of {length} bytes");
            }
        }
    }
}

#[test]
#[should_panic(expected = "assertion failed")]
fn a_short_source_never_reaches_a_kernel() {
    Kernel::best().add(&mut [0; 64], &[0; 63], 2);
}
