//! Arithmetic on the counts in the metadata.
//!
//! A count that would go below zero shows a bug. Rounding it to zero could free a stripe that a
//! file still uses, so the transaction fails instead, and the pool's status reports it.

use std::ops::SubAssign;

use crate::error::{Error, Result};

/// `what` names the count, for the error.
pub(super) fn subtract<T: Copy + PartialOrd + SubAssign>(
    count: &mut T,
    less: T,
    what: &'static str,
) -> Result<()> {
    if *count < less {
        return Err(Error::Miscount(what));
    }
    *count -= less;
    Ok(())
}
