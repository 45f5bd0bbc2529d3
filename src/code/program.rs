//! A compiled list of multiply-adds over symbols.
//!
//! Values are numbered: the inputs, then the outputs, then scratch. A step overwrites one output or
//! scratch value with a weighted sum of values that are inputs or were written by earlier steps.

use std::ops::Range;

use crate::gf::{Kernel, Term};

/// The symbols' slices of one pass should fit in this much of the last-level cache together.
const CACHE_BYTES: usize = 8 << 20;
/// Keeps the few slices that one step touches in the nearer caches.
const MAX_SLICE_BYTES: usize = 32 << 10;
/// Shorter slices cost more in set-up and in prefetching than they save in cache.
const PAGE_BYTES: usize = 4096;
const CACHE_LINE_BYTES: usize = 64;

/// A weighted sum of values. A value may appear more than once.
pub(super) type Sum = Vec<(usize, u8)>;

struct Step {
    target: usize,
    terms: Range<usize>,
}

pub(super) struct Program {
    inputs: usize,
    outputs: usize,
    scratch: usize,
    scratch_in_use: usize,
    steps: Vec<Step>,
    terms: Vec<(u32, u8)>,
}

impl Program {
    pub(super) fn new(inputs: usize, outputs: usize) -> Program {
        Program {
            inputs,
            outputs,
            scratch: 0,
            scratch_in_use: 0,
            steps: Vec::new(),
            terms: Vec::new(),
        }
    }

    /// The value by which later steps can read an output.
    pub(super) fn output(&self, index: usize) -> usize {
        self.inputs + index
    }

    pub(super) fn set_output(&mut self, index: usize, sum: Sum) {
        self.push(self.output(index), sum);
    }

    /// Computes `sum` into a scratch value, which lasts until `release_scratch`.
    pub(super) fn keep(&mut self, sum: Sum) -> usize {
        let value = self.inputs + self.outputs + self.scratch_in_use;
        self.scratch_in_use += 1;
        self.scratch = self.scratch.max(self.scratch_in_use);
        self.push(value, sum);
        value
    }

    pub(super) fn release_scratch(&mut self) {
        self.scratch_in_use = 0;
    }

    fn push(&mut self, target: usize, mut sum: Sum) {
        let start = self.terms.len();
        sum.sort_unstable_by_key(|&(value, _)| value);
        for alike in sum.chunk_by(|a, b| a.0 == b.0) {
            let factor = alike.iter().fold(0, |total, &(_, factor)| total ^ factor);
            if factor != 0 {
                self.terms.push((alike[0].0 as u32, factor));
            }
        }
        self.steps.push(Step { target, terms: start..self.terms.len() });
    }

    /// How many multiply-adds it does for each byte position.
    #[cfg(test)]
    pub(super) fn term_count(&self) -> usize {
        self.terms.len()
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.steps.capacity() * size_of::<Step>() + self.terms.capacity() * size_of::<(u32, u8)>()
    }

    /// Overwrites every output. All symbols must have the same length.
    pub(super) fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs, self.outputs));
        let length = common_length(inputs, outputs);
        let values = self.inputs + self.outputs + self.scratch;
        let slice_bytes = (CACHE_BYTES / values.max(1))
            .next_multiple_of(PAGE_BYTES)
            .clamp(PAGE_BYTES, MAX_SLICE_BYTES);
        let mut scratch = vec![0_u8; self.scratch * slice_bytes.min(length) + CACHE_LINE_BYTES];
        // A vector that straddles two cache lines costs two loads.
        let unaligned = scratch.as_ptr().addr().wrapping_neg() % CACHE_LINE_BYTES;
        let scratch = &mut scratch[unaligned..][..self.scratch * slice_bytes.min(length)];
        for start in (0..length).step_by(slice_bytes) {
            let slice = start..length.min(start + slice_bytes);
            let outputs = outputs.iter_mut().map(|output| &mut output[slice.clone()]);
            let mut written: Vec<_> = outputs.chain(scratch.chunks_mut(slice.len())).collect();
            self.run_slice(inputs, slice, &mut written);
        }
    }

    fn run_slice(&self, inputs: &[&[u8]], slice: Range<usize>, written: &mut [&mut [u8]]) {
        let kernel = Kernel::best();
        for step in &self.steps {
            let target = std::mem::take(&mut written[step.target - self.inputs]);
            let terms = self.terms[step.terms.clone()].iter().map(|&(value, factor)| {
                let source = match inputs.get(value as usize) {
                    Some(input) => &input[slice.clone()],
                    None => &*written[value as usize - self.inputs],
                };
                Term { source, factor }
            });
            kernel.sum(target, terms);
            written[step.target - self.inputs] = target;
        }
    }
}

/// The length that all the symbols of one call must share.
pub(super) fn common_length(inputs: &[&[u8]], outputs: &[&mut [u8]]) -> usize {
    let inputs = inputs.iter().map(|input| input.len());
    let mut lengths = inputs.chain(outputs.iter().map(|output| output.len()));
    let length = lengths.next().unwrap_or(0);
    assert!(lengths.all(|other| other == length), "symbols differ in length");
    length
}
