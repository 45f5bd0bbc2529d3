//! From what the user asks for to a geometry.

use serde::{Deserialize, Serialize};

use crate::code::Geometry;
use crate::error::{Error, Result};

const DEFAULT_WIDTH_MAX: usize = 12;

/// A geometry, any part of which may be left to its default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(crate) parity: Option<usize>,
    pub(crate) mode: Option<usize>,
    pub(crate) width: Option<usize>,
}

impl Shape {
    pub(crate) fn for_disks(self, count: usize) -> Result<Geometry> {
        let width = self.width.unwrap_or(count.min(DEFAULT_WIDTH_MAX));
        let parity = self.parity.unwrap_or(if count < 4 || width < 3 { 1 } else { 2 });
        if count < 2 {
            return Err(Error::Invalid("a pool needs at least two directories".into()));
        } else if width > count {
            return Err(Error::Invalid(format!(
                "width {width} needs {width} disks, and there are {count}: choose a smaller width"
            )));
        } else if parity == 0 || parity >= width {
            return Err(Error::Invalid(format!(
                "parity {parity} is impossible at width {width}: choose at least 1 and less than the width"
            )));
        }
        Geometry::from_width_and_parity(width, parity)
            .and_then(|usual| usual.with_mode(self.mode.unwrap_or(usual.m())))
            .map_err(|error| Error::Invalid(error.to_string()))
    }

    /// The geometry for `convert`. Width and parity default to those of `current`. So does the
    /// mode, unless that is impossible with the new width and parity.
    pub(super) fn applied_to(self, current: Geometry, count: usize) -> Result<Geometry> {
        let shape = Self {
            width: self.width.or(Some(current.n())),
            parity: self.parity.or(Some(current.parity())),
            ..self
        };
        Self { mode: self.mode.or(Some(current.m())), ..shape }
            .for_disks(count)
            .or_else(|_| shape.for_disks(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_follow_the_number_of_disks() {
        let geometry = |count| Shape::default().for_disks(count).unwrap().to_string();
        assert_eq!(
            [2, 3, 4, 6, 7, 20].map(geometry),
            ["(2,1,1)", "(3,2,2)", "(4,2,2)", "(6,4,2)", "(7,5,3)", "(12,10,3)"]
        );
        let of_width = |width| {
            let shape = Shape { width: Some(width), ..Shape::default() };
            shape.for_disks(64).unwrap().to_string()
        };
        assert_eq!([2, 3, 17, 64].map(of_width), ["(2,1,1)", "(3,1,1)", "(17,15,2)", "(64,62,1)"]);
    }
}
