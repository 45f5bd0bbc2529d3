//! The kernels one byte at a time: the reference for the SIMD kernels, and what finishes the bytes
//! past their last whole vector. Each works on the positions from `start` on.

use super::field::PRODUCTS;
use super::{GroupSums, Term};

pub(super) fn sum(output: &mut [u8], terms: &[Term], keep: bool, start: usize) {
    let output = &mut output[start..];
    if !keep {
        output.fill(0);
    }
    for term in terms {
        add(output, &term.source[start..], term.factor);
    }
}

pub(super) fn group_sums(sums: &mut GroupSums, start: usize) {
    sum(sums.weighted, sums.terms, false, start);
    for addend in sums.addends {
        add(&mut sums.weighted[start..], &addend[start..], 1);
    }
    let plain = &mut sums.plain[start..];
    plain.fill(0);
    for term in sums.terms {
        add(plain, &term.source[start..], 1);
    }
}

fn add(output: &mut [u8], source: &[u8], factor: u8) {
    let pairs = output.iter_mut().zip(source);
    if factor == 1 {
        pairs.for_each(|(sum, byte)| *sum ^= byte);
    } else {
        let products = &PRODUCTS[usize::from(factor)];
        pairs.for_each(|(sum, &byte)| *sum ^= products[usize::from(byte)]);
    }
}
