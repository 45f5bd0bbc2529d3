//! The kernels one byte at a time: the reference for the SIMD kernels, and what finishes the bytes
//! past their last whole vector. Each works on the positions from `start` on.

use super::Term;
use super::field::PRODUCTS;

pub(super) fn sum(output: &mut [u8], terms: &[Term], keep: bool, start: usize) {
    let output = &mut output[start..];
    if !keep {
        output.fill(0);
    }
    for term in terms {
        add(output, &term.source[start..], term.factor);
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
