//! The encoder's kernel, which waits for memory rather than for arithmetic.
//!
//! It works on a block of `N` vectors at a time, and may write with *streams*: stores that bypass
//! the cache. All else must stay in registers, because a store to the stack queues behind the
//! streams, and a load waits for any stream with the same offset in its page. So the loop is
//! compiled separately for each usual count of terms and addends.

use super::{Factor, Vector, load, store};
use crate::gf::{Bypass, GroupSums, Term};

const CACHE_LINE_BYTES: usize = 64;
const PAGE_BYTES: usize = 4096;
/// While one step is computed the next is fetched. The processor's own prefetcher stops at page
/// boundaries.
const STEP_BYTES: usize = 2048;

/// A term that is ready for the inner loop.
#[derive(Clone, Copy)]
struct Input<F> {
    source: *const u8,
    /// The source that the next call reads instead of this one, to be prefetched.
    upcoming: *const u8,
    factor: F,
}

/// # Safety
/// The processor has `F`'s instructions, and every run has the same length.
#[inline(always)]
pub(super) unsafe fn sums<F: Factor, const N: usize>(sums: &mut GroupSums) -> usize {
    // SAFETY: the caller's promise, and the inputs are the terms.
    unsafe {
        match *sums.terms {
            [a, b] => with_inputs::<F, N>(&[input(sums, a, 0), input(sums, b, 1)], sums),
            [a, b, c] => with_inputs::<F, N>(
                &[input(sums, a, 0), input(sums, b, 1), input(sums, c, 2)],
                sums,
            ),
            _ => {
                let mut inputs = Vec::with_capacity(sums.terms.len());
                for (index, &term) in sums.terms.iter().enumerate() {
                    inputs.push(input(sums, term, index));
                }
                with_inputs::<F, N>(&inputs, sums)
            }
        }
    }
}

/// # Safety
/// The processor has `F`'s instructions.
#[inline(always)]
unsafe fn input<F: Factor>(sums: &GroupSums, term: Term, index: usize) -> Input<F> {
    let upcoming = sums.upcoming.get(index).unwrap_or(&term.source).as_ptr();
    // SAFETY: the instructions are there.
    let factor = unsafe { F::new(term.factor) };
    Input { source: term.source.as_ptr(), upcoming, factor }
}

/// # Safety
/// As for `sums`, and `inputs` are its terms.
#[inline(always)]
unsafe fn with_inputs<F: Factor, const N: usize>(
    inputs: &[Input<F>],
    sums: &mut GroupSums,
) -> usize {
    // SAFETY: the caller's promise, and the addends are the same.
    let mut at = unsafe {
        match *sums.addends {
            [] => choose::<F, N>(inputs, &[], sums),
            [a, b] => choose::<F, N>(inputs, &[a, b], sums),
            [a, b, c] => choose::<F, N>(inputs, &[a, b, c], sums),
            _ => choose::<F, N>(inputs, sums.addends, sums),
        }
    };
    while at + F::Vector::BYTES <= sums.plain.len() {
        // SAFETY: the vector ends within `plain`, and so within every run.
        unsafe {
            let (xor, sum) = block::<F, 1>(inputs, sums.addends, at);
            store(xor, sums.plain, at);
            store(sum, sums.weighted, at);
        }
        at += F::Vector::BYTES;
    }
    at
}

/// # Safety
/// As for `sums`, and `inputs` and `addends` are its own.
#[inline(always)]
unsafe fn choose<F: Factor, const N: usize>(
    inputs: &[Input<F>],
    addends: &[&[u8]],
    sums: &mut GroupSums,
) -> usize {
    // Streaming part of a cache line is slower than not streaming.
    let [plain, weighted] = [sums.plain.as_ptr(), sums.weighted.as_ptr()]
        .map(|start| start.addr().is_multiple_of(CACHE_LINE_BYTES));
    // SAFETY: the caller's promise, and only what starts on a cache line is streamed.
    unsafe {
        match sums.bypass {
            Bypass::Both if plain && weighted => blocks::<F, N, true, true>(inputs, addends, sums),
            Bypass::Both | Bypass::Plain if plain => {
                blocks::<F, N, true, false>(inputs, addends, sums)
            }
            _ => blocks::<F, N, false, false>(inputs, addends, sums),
        }
    }
}

/// # Safety
/// As for `choose`, and an output that is to be streamed starts on a cache line.
#[inline(always)]
unsafe fn blocks<F: Factor, const N: usize, const PLAIN: bool, const WEIGHTED: bool>(
    inputs: &[Input<F>],
    addends: &[&[u8]],
    sums: &mut GroupSums,
) -> usize {
    let block_bytes = N * F::Vector::BYTES;
    let length = sums.plain.len() - sums.plain.len() % block_bytes;
    let (plain, weighted) = (&mut *sums.plain, &mut *sums.weighted);
    let mut at = 0;
    // SAFETY: each block ends within `length` and starts at a multiple of its size, so streams are
    // aligned. Nothing reads them before the fence. A prefetch takes any address.
    unsafe {
        while at < length {
            if at.is_multiple_of(PAGE_BYTES) {
                // Touch each run's next page, to have its address translated early. Even a stream,
                // which reads no memory, would wait for that.
                let next_page = at + 2 * PAGE_BYTES - CACHE_LINE_BYTES;
                F::Vector::prefetch(plain.as_ptr().wrapping_add(next_page));
                F::Vector::prefetch(weighted.as_ptr().wrapping_add(next_page));
                for input in inputs {
                    F::Vector::prefetch(match at + PAGE_BYTES < length {
                        true => input.source.wrapping_add(at + PAGE_BYTES),
                        false => input.upcoming,
                    });
                }
            }
            let (start, end) = (at, length.min(at + STEP_BYTES));
            while at < end {
                for input in inputs {
                    let ahead = match end == length {
                        true => input.upcoming.wrapping_sub(start).wrapping_add(at),
                        false => input.source.wrapping_add(STEP_BYTES).wrapping_add(at),
                    };
                    for line in 0..block_bytes / CACHE_LINE_BYTES {
                        F::Vector::prefetch(ahead.wrapping_add(line * CACHE_LINE_BYTES));
                    }
                }
                let (xor, sum) = block::<F, N>(inputs, addends, at);
                put::<F::Vector, N, PLAIN>(xor, plain, at);
                put::<F::Vector, N, WEIGHTED>(sum, weighted, at);
                at += block_bytes;
            }
        }
        if PLAIN {
            F::Vector::fence();
        }
    }
    length
}

/// The plain and the weighted sum of one block.
///
/// # Safety
/// The processor has `F`'s instructions, and every input and addend holds `N` vectors from `at` on.
#[inline(always)]
unsafe fn block<F: Factor, const N: usize>(
    inputs: &[Input<F>],
    addends: &[&[u8]],
    at: usize,
) -> ([F::Vector; N], [F::Vector; N]) {
    // SAFETY: only the `N` vectors from `at` on are read.
    unsafe {
        let (mut xor, mut sum) = ([F::Vector::zero(); N], [F::Vector::zero(); N]);
        for input in inputs {
            for lane in 0..N {
                let bytes = F::Vector::load(input.source.add(at + lane * F::Vector::BYTES));
                xor[lane] = xor[lane].xor(bytes);
                sum[lane] = sum[lane].xor(input.factor.times(bytes));
            }
        }
        for addend in addends {
            let block: [F::Vector; N] = load(addend, at);
            for lane in 0..N {
                sum[lane] = sum[lane].xor(block[lane]);
            }
        }
        (xor, sum)
    }
}

/// # Safety
/// As for `store`, and if `STREAM`, as for `Vector::stream`.
#[inline(always)]
unsafe fn put<V: Vector, const N: usize, const STREAM: bool>(
    block: [V; N],
    to: &mut [u8],
    at: usize,
) {
    // SAFETY: only the block at `at` is written.
    unsafe {
        if STREAM {
            for (lane, vector) in block.iter().enumerate() {
                vector.stream(to.as_mut_ptr().add(at + lane * V::BYTES));
            }
        } else {
            store(block, to, at);
        }
    }
}
