//! From what the user asks for to a geometry.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::backend::is_url;
use crate::code::{Geometry, Layout};
use crate::error::{Error, Result};

const DEFAULT_WIDTH_MAX: usize = 12;

/// A geometry, any part of which may be left to its default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(crate) parity: Option<usize>,
    pub(crate) mode: Option<usize>,
    pub(crate) width: Option<usize>,
    /// A command of the first release does not send it.
    #[serde(default)]
    pub(crate) layout: Option<Layout>,
}

/// The layout of a new pool in these directories, unless the user names one. Reads from a bucket
/// cross a network, and may be charged for.
fn default_layout(dirs: &[PathBuf]) -> Layout {
    if dirs.iter().any(|dir| is_url(dir)) { Layout::Ring } else { Layout::Core }
}

impl Shape {
    /// The geometry of a new pool of `count` disks, which are `dirs` if those are known. One that is
    /// too large for the default layout gets the core layout.
    pub(crate) fn for_new_pool(self, count: usize, dirs: &[PathBuf]) -> Result<Geometry> {
        let geometry = self.for_disks(count)?;
        let layout = self.layout.unwrap_or_else(|| default_layout(dirs));
        Ok(geometry.with_layout(layout).unwrap_or(geometry))
    }

    /// In the core layout, unless another is named.
    pub(crate) fn for_disks(self, count: usize) -> Result<Geometry> {
        let width = self.width.unwrap_or(count.min(DEFAULT_WIDTH_MAX));
        let parity = self.parity.unwrap_or(if count < 4 || width < 3 { 1 } else { 2 });
        if count < 2 {
            return Err(Error::Invalid("a pool needs at least two disks".into()));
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
            .and_then(|geometry| geometry.with_layout(self.layout.unwrap_or_default()))
            .map_err(|error| Error::Invalid(error.to_string()))
    }

    /// The geometry for `convert`. Width, parity and layout default to those of `current`. So does
    /// the mode, unless that is impossible with the new width and parity.
    pub(crate) fn applied_to(self, current: Geometry, count: usize) -> Result<Geometry> {
        let shape = Self {
            width: self.width.or(Some(current.n())),
            parity: self.parity.or(Some(current.parity())),
            layout: None,
            ..self
        };
        Self { mode: self.mode.or(Some(current.m())), ..shape }
            .for_disks(count)
            .or_else(|_| shape.for_disks(count))?
            .with_layout(self.layout.unwrap_or(current.layout()))
            .map_err(|error| Error::Invalid(error.to_string()))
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

    #[test]
    fn a_bucket_makes_the_ring_layout_the_default_where_that_fits() {
        let layout = |first: &str, parity, layout| {
            let shape = Shape { width: Some(16), parity: Some(parity), mode: None, layout };
            shape.for_new_pool(16, &[first.into(), "/b".into()]).map(Geometry::layout).ok()
        };
        assert_eq!(layout("/a", 2, None), Some(Layout::Core));
        assert_eq!(layout("/a", 2, Some(Layout::Ring)), Some(Layout::Ring));
        assert_eq!(layout("s3://a/b", 2, None), Some(Layout::Ring));
        assert_eq!(layout("s3://a/b", 2, Some(Layout::Core)), Some(Layout::Core));
        assert_eq!(layout("s3://a/b", 5, None), Some(Layout::Core));
        assert_eq!(layout("s3://a/b", 5, Some(Layout::Ring)), None);
    }

    #[test]
    fn a_conversion_keeps_the_layout_or_is_refused() {
        let ring = Geometry::new(16, 14, 3).unwrap().with_layout(Layout::Ring).unwrap();
        let convert = |parity, layout| {
            let shape = Shape { parity: Some(parity), layout, ..Shape::default() };
            shape.applied_to(ring, 16).map_or_else(|error| error.to_string(), |new| new.to_string())
        };
        assert_eq!(convert(3, None), "(16,13,3) ring");
        assert_eq!(convert(5, Some(Layout::Core)), "(16,11,3)");
        assert!(convert(5, None).contains("choose the core layout"));
    }
}
