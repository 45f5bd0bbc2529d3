//! What a caller can get wrong.

use super::limits::{MAX_DATA_SYMBOLS, MAX_NODES, RING_ANY_SIZE_PARITY};

/// An argument that the code cannot work with. Each message names the cause and the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// n is above 64.
    #[error("a stripe cannot span {n} nodes; choose n of at most {MAX_NODES}")]
    TooManyNodes {
        /// The number of nodes asked for.
        n: usize,
    },
    /// d is not in `1..n`.
    #[error(
        "n = {n} with d = {d} leaves no room for both data and parity; choose d of at least 1 and n above d"
    )]
    NoRoom {
        /// The number of nodes asked for.
        n: usize,
        /// How many of them were to hold everything.
        d: usize,
    },
    /// m is not in `1..=d`.
    #[error("there is no mode {m} when d = {d}; choose a mode from 1 to {d}")]
    NoSuchMode {
        /// How many nodes were to hold everything.
        d: usize,
        /// The mode asked for.
        m: usize,
    },
    /// F is above 4096.
    #[error(
        "mode {m} with d = {d} cuts a stripe into more than {MAX_DATA_SYMBOLS} symbols; choose mode {nearest}, or a smaller d"
    )]
    TooManySymbols {
        /// How many nodes were to hold everything.
        d: usize,
        /// The mode asked for.
        m: usize,
        /// The nearest mode that fits.
        nearest: usize,
    },
    /// A node is not in `0..n`.
    #[error("there is no node {node}; number the {n} nodes from 0")]
    NoSuchNode {
        /// The node named.
        node: usize,
        /// The number of nodes.
        n: usize,
    },
    /// A node is named twice, or both as a helper and as failed.
    #[error("node {node} is named twice; name each node once, as present or as failed")]
    RepeatedNode {
        /// The node named.
        node: usize,
    },
    /// The list of failed nodes is empty, or longer than n − d.
    #[error("{given} failed nodes cannot be repaired; name from 1 to {parity}")]
    FailureCount {
        /// How many were named.
        given: usize,
        /// n − d.
        parity: usize,
    },
    /// Recovery was given fewer than d shards.
    #[error("{given} shards do not hold the whole stripe; give at least {d}")]
    TooFewShards {
        /// How many were given.
        given: usize,
        /// How many are needed.
        d: usize,
    },
    /// A repair was not given exactly d projections.
    #[error("a repair cannot use {given} helpers; give the projections of exactly {d}")]
    HelperCount {
        /// How many were given.
        given: usize,
        /// How many are needed.
        d: usize,
    },
    /// A buffer cannot be cut into its symbols.
    #[error("{bytes} bytes do not make {symbols} equal symbols; give a multiple of {symbols}")]
    UnevenLength {
        /// The buffer's length.
        bytes: usize,
        /// How many symbols it must hold.
        symbols: usize,
    },
    /// A buffer's symbols are not as long as those of the first buffer.
    #[error("a buffer of {bytes} bytes does not match the first one; give {expected} bytes")]
    WrongLength {
        /// The buffer's length.
        bytes: usize,
        /// The length that the first buffer implies.
        expected: usize,
    },
    /// The parity is not in `1..width`.
    #[error(
        "parity {parity} is impossible at width {width}; choose at least 1 and less than the width"
    )]
    NoSuchParity {
        /// The number of nodes asked for.
        width: usize,
        /// How many of them might be lost.
        parity: usize,
    },
    /// The ring layout was asked for with n − d above 4 and nα above 1024.
    #[error(
        "mode {m} at width {n} and parity {parity} is too large for the ring layout; choose the core layout, a smaller width, or a parity of at most {RING_ANY_SIZE_PARITY}"
    )]
    TooLargeForRing {
        /// The number of nodes.
        n: usize,
        /// n − d.
        parity: usize,
        /// The mode.
        m: usize,
    },
}
