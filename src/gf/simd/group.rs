//! The encoder's kernel, which waits for memory rather than for arithmetic.
//!
//! It works a cache line at a time, which is `LINE` vectors, and may write with *streams*: stores
//! that bypass the cache. All else must stay in registers, because a store to the stack queues
//! behind the streams, and a load waits for any stream with the same offset in its page. So the
//! loop is compiled separately for each usual count of terms and addends.

use super::{HALF_PRODUCTS, Vector, load, store};
use crate::gf::{Bypass, GroupSums, Term};

pub(super) const CACHE_LINE_BYTES: usize = 64;
const PAGE_BYTES: usize = 4096;
/// While one step is computed the next is fetched. The processor's own prefetcher stops at page
/// boundaries.
const STEP_BYTES: usize = 2048;

/// A term that is ready for the inner loop.
#[derive(Clone, Copy)]
struct Input<V> {
    source: *const u8,
    /// The source that the next call reads instead of this one, to be prefetched.
    upcoming: *const u8,
    low: V,
    high: V,
}

/// # Safety
/// The processor has `V`'s instructions, and every run has the same length.
#[inline(always)]
pub(super) unsafe fn sums<V: Vector, const LINE: usize>(sums: &mut GroupSums) -> usize {
    // SAFETY: the caller's promise, and the inputs are the terms.
    unsafe {
        match *sums.terms {
            [a, b] => with_inputs::<V, LINE>(&[input(sums, a, 0), input(sums, b, 1)], sums),
            [a, b, c] => with_inputs::<V, LINE>(
                &[input(sums, a, 0), input(sums, b, 1), input(sums, c, 2)],
                sums,
            ),
            _ => {
                let mut inputs = Vec::with_capacity(sums.terms.len());
                for (index, &term) in sums.terms.iter().enumerate() {
                    inputs.push(input(sums, term, index));
                }
                with_inputs::<V, LINE>(&inputs, sums)
            }
        }
    }
}

/// # Safety
/// The processor has `V`'s instructions.
#[inline(always)]
unsafe fn input<V: Vector>(sums: &GroupSums, term: Term, index: usize) -> Input<V> {
    let [low, high] = &HALF_PRODUCTS[usize::from(term.factor)];
    let upcoming = sums.upcoming.get(index).unwrap_or(&term.source).as_ptr();
    // SAFETY: the instructions are there.
    let (low, high) = unsafe { (V::table(low), V::table(high)) };
    Input { source: term.source.as_ptr(), upcoming, low, high }
}

/// # Safety
/// As for `sums`, and `inputs` are its terms.
#[inline(always)]
unsafe fn with_inputs<V: Vector, const LINE: usize>(
    inputs: &[Input<V>],
    sums: &mut GroupSums,
) -> usize {
    // SAFETY: the caller's promise, and the addends are the same.
    unsafe {
        match *sums.addends {
            [] => choose::<V, LINE>(inputs, &[], sums),
            [a, b] => choose::<V, LINE>(inputs, &[a, b], sums),
            [a, b, c] => choose::<V, LINE>(inputs, &[a, b, c], sums),
            _ => choose::<V, LINE>(inputs, sums.addends, sums),
        }
    }
}

/// # Safety
/// As for `sums`, and `inputs` and `addends` are its own.
#[inline(always)]
unsafe fn choose<V: Vector, const LINE: usize>(
    inputs: &[Input<V>],
    addends: &[&[u8]],
    sums: &mut GroupSums,
) -> usize {
    // Streaming part of a cache line is slower than not streaming.
    let [plain, weighted] = [sums.plain.as_ptr(), sums.weighted.as_ptr()]
        .map(|start| start.addr().is_multiple_of(CACHE_LINE_BYTES));
    // SAFETY: the caller's promise, and only what starts on a cache line is streamed.
    unsafe {
        match sums.bypass {
            Bypass::Both if plain && weighted => {
                lines::<V, LINE, true, true>(inputs, addends, sums)
            }
            Bypass::Both | Bypass::Plain if plain => {
                lines::<V, LINE, true, false>(inputs, addends, sums)
            }
            _ => lines::<V, LINE, false, false>(inputs, addends, sums),
        }
    }
}

/// # Safety
/// As for `choose`, and an output that is to be streamed starts on a cache line.
#[inline(always)]
unsafe fn lines<V: Vector, const LINE: usize, const PLAIN: bool, const WEIGHTED: bool>(
    inputs: &[Input<V>],
    addends: &[&[u8]],
    sums: &mut GroupSums,
) -> usize {
    let length = sums.plain.len() - sums.plain.len() % CACHE_LINE_BYTES;
    let (plain, weighted) = (&mut *sums.plain, &mut *sums.weighted);
    let mut at = 0;
    // SAFETY: each line ends within `length` and starts at a multiple of the cache line, so streams
    // are aligned. Nothing reads them before the fence. A prefetch takes any address.
    unsafe {
        while at < length {
            if at.is_multiple_of(PAGE_BYTES) {
                // Streams read no memory, but would still wait for each new page's address
                // translation. Prefetch a line of the next page to have that done early.
                let next_page = at + 2 * PAGE_BYTES - CACHE_LINE_BYTES;
                V::prefetch(plain.as_ptr().wrapping_add(next_page));
                V::prefetch(weighted.as_ptr().wrapping_add(next_page));
            }
            let (start, end) = (at, length.min(at + STEP_BYTES));
            while at < end {
                let (mut xor, mut sum) = ([V::zero(); LINE], [V::zero(); LINE]);
                for input in inputs {
                    V::prefetch(match end == length {
                        true => input.upcoming.wrapping_sub(start).wrapping_add(at),
                        false => input.source.wrapping_add(STEP_BYTES).wrapping_add(at),
                    });
                    for lane in 0..LINE {
                        let bytes = V::load(input.source.add(at + lane * V::BYTES));
                        xor[lane] = xor[lane].xor(bytes);
                        sum[lane] = sum[lane].xor(bytes.product(input.low, input.high));
                    }
                }
                for addend in addends {
                    let line: [V; LINE] = load(addend, at);
                    for lane in 0..LINE {
                        sum[lane] = sum[lane].xor(line[lane]);
                    }
                }
                put::<V, LINE, PLAIN>(xor, plain, at);
                put::<V, LINE, WEIGHTED>(sum, weighted, at);
                at += CACHE_LINE_BYTES;
            }
        }
        if PLAIN {
            V::fence();
        }
    }
    length
}

/// # Safety
/// As for `store`, and if `STREAM`, as for `Vector::stream`.
#[inline(always)]
unsafe fn put<V: Vector, const LINE: usize, const STREAM: bool>(
    line: [V; LINE],
    to: &mut [u8],
    at: usize,
) {
    // SAFETY: only the line at `at` is written.
    unsafe {
        if STREAM {
            for (lane, vector) in line.iter().enumerate() {
                vector.stream(to.as_mut_ptr().add(at + lane * V::BYTES));
            }
        } else {
            store(line, to, at);
        }
    }
}
