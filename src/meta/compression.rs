//! The records of compression. The order of fields is the format.

use serde::{Deserialize, Serialize};

use super::key::Record;
use super::records::table;
use crate::stripe::{Compression, FrameTable, Stripe, StripeId};

table!(30, FrameTable, StripeId);

/// The bytes that compression has saved in all sealed stripes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct BytesSaved(pub(crate) u64);
table!(31, BytesSaved, ());

/// A `convert` is rewriting the stripes below `horizon` that were sealed under another setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recompression {
    pub(crate) compression: Compression,
    pub(crate) horizon: StripeId,
}
table!(32, Recompression, ());

impl Recompression {
    pub(crate) fn wants(&self, stripe: &Stripe) -> bool {
        stripe.id < self.horizon && stripe.record.compression() != self.compression
    }
}
