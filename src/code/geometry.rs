//! The code's parameters and the sizes that follow from them.
//!
//! A `Geometry` is always within the limits, so none of its sizes can overflow.

use std::fmt;

use super::limits::{MAX_DATA_SYMBOLS, MAX_NODES, RING_ANY_SIZE_PARITY, RING_MAX_STORED_SYMBOLS};
use super::{Error, Layout};

/// A valid choice of n nodes, of which any d hold everything, a mode m, and a [`Layout`].
///
/// A low mode makes repair cheap and a high one saves space. Mode d is Reed-Solomon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    n: u8,
    d: u8,
    m: u8,
    layout: Layout,
}

impl Geometry {
    /// Checks the parameters. The layout is [`Layout::Core`].
    ///
    /// # Errors
    /// Unless 1 ≤ m ≤ d < n ≤ 64 and a stripe has at most 4096 [data symbols](Self::data_symbols).
    pub fn new(n: usize, d: usize, m: usize) -> Result<Geometry, Error> {
        if n > MAX_NODES {
            return Err(Error::TooManyNodes { n });
        }
        if d == 0 || d >= n {
            return Err(Error::NoRoom { n, d });
        }
        if m == 0 || m > d {
            return Err(Error::NoSuchMode { d, m });
        }
        let fits = |m: usize| binomial(d + 1, m + 1).saturating_mul(m) <= MAX_DATA_SYMBOLS;
        if !fits(m) {
            let modes = (1..=d).filter(|&mode| fits(mode));
            let nearest = modes.min_by_key(|mode| mode.abs_diff(m)).unwrap_or(d);
            return Err(Error::TooManySymbols { d, m, nearest });
        }
        let [n, d, m] = [n, d, m].map(|parameter| parameter as u8);
        Ok(Geometry { n, d, m, layout: Layout::Core })
    }

    /// The geometry that spans `width` nodes and may lose any `parity` of them, in the mode that
    /// `detfs init` chooses by default.
    ///
    /// ```
    /// use detfs::code::Geometry;
    ///
    /// let usual = Geometry::from_width_and_parity(6, 2)?;
    /// assert_eq!(usual, Geometry::new(6, 4, 2)?);
    /// assert_eq!(usual.with_mode(4)?.space_factor(), 1.5);
    /// # Ok::<(), detfs::code::Error>(())
    /// ```
    ///
    /// # Errors
    /// Unless 1 ≤ `parity` < `width` ≤ 64.
    pub fn from_width_and_parity(width: usize, parity: usize) -> Result<Geometry, Error> {
        if parity == 0 || parity >= width {
            return Err(Error::NoSuchParity { width, parity });
        }
        let lowest = Geometry::new(width, width - parity, 1)?;
        let usual = if lowest.d() >= 5 { 3 } else { 2 };
        Ok((2..=usual).rev().find_map(|mode| lowest.with_mode(mode).ok()).unwrap_or(lowest))
    }

    /// The same width, parity and layout in another mode.
    ///
    /// # Errors
    /// As for [`new`](Self::new) and [`with_layout`](Self::with_layout).
    pub fn with_mode(self, mode: usize) -> Result<Geometry, Error> {
        Geometry::new(self.n(), self.d(), mode)?.with_layout(self.layout)
    }

    /// The same width, parity and mode in another layout.
    ///
    /// ```
    /// use detfs::code::{Geometry, Layout};
    ///
    /// let ring = Geometry::new(12, 10, 3)?.with_layout(Layout::Ring)?;
    /// assert_eq!(ring.read_per_lost_byte(), 3.0);
    /// # Ok::<(), detfs::code::Error>(())
    /// ```
    ///
    /// # Errors
    /// For the ring layout, if n − d is above 4 and nα above 1024.
    pub fn with_layout(self, layout: Layout) -> Result<Geometry, Error> {
        let (n, parity, m) = (self.n(), self.parity(), self.m());
        let is_large = parity > RING_ANY_SIZE_PARITY && n * self.alpha() > RING_MAX_STORED_SYMBOLS;
        if layout == Layout::Ring && is_large {
            return Err(Error::TooLargeForRing { n, parity, m });
        }
        Ok(Geometry { layout, ..self })
    }

    /// The layout.
    pub fn layout(self) -> Layout {
        self.layout
    }

    /// The number of nodes, which is a pool's width.
    pub fn n(self) -> usize {
        self.n.into()
    }

    /// How many nodes hold everything, which is also how many help in a repair.
    pub fn d(self) -> usize {
        self.d.into()
    }

    /// The mode.
    pub fn m(self) -> usize {
        self.m.into()
    }

    /// n − d: how many nodes may be lost.
    pub fn parity(self) -> usize {
        self.n() - self.d()
    }

    /// α = C(d, m): the symbols a node stores.
    pub fn alpha(self) -> usize {
        binomial(self.d(), self.m())
    }

    /// β = C(d−1, m−1): the symbols a helper sends to repair one node.
    pub fn beta(self) -> usize {
        binomial(self.d() - 1, self.m() - 1)
    }

    /// F = m·C(d+1, m+1): the symbols of user data in a stripe.
    pub fn data_symbols(self) -> usize {
        self.m() * binomial(self.d() + 1, self.m() + 1)
    }

    /// nα − F: the symbols that encoding adds to a stripe.
    pub fn parity_symbols(self) -> usize {
        self.n() * self.alpha() - self.data_symbols()
    }

    /// β<sub>e</sub> = C(d, m) − C(d−e, m): the symbols in one helper's projection for `e` nodes.
    pub fn joint_symbols(self, e: usize) -> usize {
        self.alpha() - binomial(self.d().saturating_sub(e), self.m())
    }

    /// F − m·C(d−e+1, m+1): the symbols all helpers together send to repair `e` nodes in sequence.
    pub fn sequential_symbols(self, e: usize) -> usize {
        self.data_symbols() - self.m() * binomial((self.d() + 1).saturating_sub(e), self.m() + 1)
    }

    /// nα/F: bytes stored for each byte of user data.
    pub fn space_factor(self) -> f64 {
        (self.n() * self.alpha()) as f64 / self.data_symbols() as f64
    }

    /// Bytes that helpers read for each byte of a single lost shard, averaged over the n nodes.
    /// Reed-Solomon reads d.
    pub fn read_per_lost_byte(self) -> f64 {
        if self.layout == Layout::Ring {
            return self.m() as f64;
        }
        // Each of the d + 1 core nodes costs dβ = mα symbols, and each extra node dα.
        let shards_read = (self.d() + 1) * self.m() + (self.parity() - 1) * self.d();
        shards_read as f64 / self.n() as f64
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.layout == Layout::Ring { " ring" } else { "" };
        formatter.pad(&format!("({},{},{}){suffix}", self.n, self.d, self.m))
    }
}

/// C(n, k) for n ≤ 64, or `usize::MAX` where that is too large.
fn binomial(n: usize, k: usize) -> usize {
    if k > n {
        return 0;
    }
    (0..k.min(n - k))
        .try_fold(1, |value: usize, i| Some(value.checked_mul(n - i)? / (i + 1)))
        .unwrap_or(usize::MAX)
}
