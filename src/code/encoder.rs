//! Computes a stripe's parity in the core layout, group by group.
//!
//! For an extra node q, a group T has the *share* `s[T] = Σ ψ[q][h]·c[h,T]`, and the node's
//! symbol labelled I is the XOR of the shares of the groups that contain I. As the last member of a
//! group is the XOR of the others, a share takes one multiplication for each byte of user data.
//!
//! The group I ∪ {d} comes after all the others that contain I, and no other symbol needs its
//! share. So the groups without d keep their shares in scratch, and each group with d finishes one
//! symbol. Every byte of parity is written once, and never read.

use std::ops::Range;

use super::basis::Basis;
use super::program::common_length;
use super::symbol_map::{Content, SymbolMap};
use crate::gf::{Bypass, GroupSums, Kernel, Term};

const CACHE_LINE_BYTES: usize = 64;
const PAGE_BYTES: usize = 4096;
/// Longer slices gain nothing more from prefetching.
const MAX_SLICE_BYTES: usize = 64 << 10;
/// Slices shrink, down to a page, so that the kept shares fit in this.
const SCRATCH_BYTES: usize = 4 << 20;
/// From this much data on, the first parity leaves the processor's cache before the last is
/// written, so parity is written past the cache.
const COLD_BYTES: usize = 8 << 20;
/// A symbol that sums more kept shares than this is limited by reading them, and gains nothing from
/// being written past the cache.
const STREAMED_ADDENDS_MAX: usize = 4;

/// What becomes of a group's share.
enum Share {
    /// It is stored in the next free place in scratch.
    Kept,
    /// It is added to the shares in the places `kept`, which gives this `symbol` of the extra node.
    Finishes { symbol: usize, kept: Vec<usize> },
}

struct Group {
    /// The index among the parity symbols of the group's XOR.
    xor: usize,
    share: Share,
}

/// The inputs for computing one slice of one extra node's symbols.
struct Pass<'a> {
    slice: Range<usize>,
    cold: bool,
    /// Already cut down to the slice.
    data: &'a [&'a [u8]],
    factors: &'a [u8],
}

pub(super) struct Encoder {
    m: usize,
    alpha: usize,
    groups: Vec<Group>,
    /// How many shares are kept.
    kept: usize,
    /// For each extra node, the factor of each user symbol in its group's share.
    factors: Vec<Vec<u8>>,
}

impl Encoder {
    pub(super) fn new(basis: &Basis, symbol_map: &SymbolMap) -> Encoder {
        let geometry = basis.geometry;
        let (d, m) = (geometry.d(), geometry.m());
        let keepers = basis.frame(d).subsets(m + 1);
        let groups = symbol_map.groups().map(|members| {
            let Content::Parity(xor) = symbol_map.content(members[m]) else {
                unreachable!("the last member of a group holds its XOR")
            };
            if members[m].node != d {
                return Group { xor, share: Share::Kept };
            }
            let symbol = members[m].symbol;
            let label = basis.labels(d)[symbol];
            let others = basis.frame(d).minus(label).iter();
            let kept =
                others.map(|other| keepers.partition_point(|&group| group < label.with(other)));
            Group { xor, share: Share::Finishes { symbol, kept: kept.collect() } }
        });
        let factors = (d + 1..geometry.n()).map(|extra| {
            let folded = symbol_map.groups().flat_map(|members| {
                let last = basis.psi(extra, members[m].node);
                members[..m].iter().map(move |member| basis.psi(extra, member.node) ^ last)
            });
            folded.collect()
        });
        Encoder {
            m,
            alpha: geometry.alpha(),
            groups: groups.collect(),
            kept: keepers.len(),
            factors: factors.collect(),
        }
    }

    pub(super) fn run(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        assert_eq!(data.len(), self.groups.len() * self.m);
        assert_eq!(parity.len(), self.groups.len() + self.factors.len() * self.alpha);
        let length = common_length(data, parity);
        let (xors, extras) = parity.split_at_mut(self.groups.len());
        if extras.is_empty() {
            for (group, data) in self.groups.iter().zip(data.chunks(self.m)) {
                Kernel::best()
                    .sum(xors[group.xor], data.iter().map(|source| Term { source, factor: 1 }));
            }
            return;
        }

        let pages = SCRATCH_BYTES / self.kept.max(1) / PAGE_BYTES;
        let slice_bytes = (pages * PAGE_BYTES).clamp(PAGE_BYTES, MAX_SLICE_BYTES);
        // One extra cache line between shares keeps them from mapping to the same cache sets.
        let stride = slice_bytes.min(length).next_multiple_of(CACHE_LINE_BYTES) + CACHE_LINE_BYTES;
        let mut scratch = vec![0_u8; self.kept * stride + PAGE_BYTES];
        // Start the scratch on a page boundary. A load from a share would stall behind a recent
        // store of parity at the same offset in another page (4K aliasing).
        let unaligned = scratch.as_ptr().addr().wrapping_neg() % PAGE_BYTES;

        for start in (0..length).step_by(slice_bytes) {
            let slice = start..length.min(start + slice_bytes);
            let data: Vec<_> = data.iter().map(|symbol| &symbol[slice.clone()]).collect();
            let mut xors = Some(&mut *xors);
            for (factors, extra) in self.factors.iter().zip(extras.chunks_mut(self.alpha)) {
                let places = scratch[unaligned..].chunks_exact_mut(stride);
                let pass = Pass {
                    slice: slice.clone(),
                    cold: length * data.len() >= COLD_BYTES,
                    data: &data,
                    factors,
                };
                self.run_pass(pass, places, extra, xors.take());
            }
        }
    }

    /// Writes one slice of an extra node's symbols and, while the data is at hand, of the `xors`.
    fn run_pass<'a>(
        &self,
        pass: Pass,
        mut places: impl Iterator<Item = &'a mut [u8]>,
        extra: &mut [&mut [u8]],
        mut xors: Option<&mut [&mut [u8]]>,
    ) {
        let Pass { slice, cold, data, factors } = pass;
        let kernel = Kernel::best();
        let terms: Vec<_> =
            data.iter().zip(factors).map(|(source, &factor)| Term { source, factor }).collect();
        let mut following = data.chunks(self.m).skip(1);
        let mut shares: Vec<&[u8]> = Vec::with_capacity(self.kept);
        let mut addends = Vec::new();
        for (group, terms) in self.groups.iter().zip(terms.chunks(self.m)) {
            let upcoming = following.next().unwrap_or_default();
            let mut write = |weighted: &mut [u8], addends: &[&[u8]]| match &mut xors {
                Some(xors) => {
                    let plain = &mut xors[group.xor][slice.clone()];
                    kernel.group_sums(GroupSums {
                        terms,
                        addends,
                        plain,
                        weighted,
                        bypass: match (cold, addends.len()) {
                            (false, _) => Bypass::Neither,
                            (true, 1..=STREAMED_ADDENDS_MAX) => Bypass::Both,
                            (true, _) => Bypass::Plain,
                        },
                        upcoming,
                    });
                }
                None => {
                    let addends = addends.iter().map(|source| Term { source, factor: 1 });
                    kernel.sum(weighted, terms.iter().copied().chain(addends));
                }
            };
            match &group.share {
                Share::Kept => {
                    let place = places.next().expect("scratch has a place for each kept share");
                    write(&mut place[..slice.len()], &[]);
                    shares.push(&place[..slice.len()]);
                }
                Share::Finishes { symbol, kept } => {
                    addends.clear();
                    addends.extend(kept.iter().map(|&place| shares[place]));
                    write(&mut extra[*symbol][slice.clone()], &addends);
                }
            }
        }
    }
}
