//! Directories, inodes and their attributes.

mod access_times;
mod acl;
mod attributes;
mod create;
mod directories;
mod entries;
mod holds;
mod inode;
mod rename;
mod unsaved_accesses;
mod xattr;
pub(crate) mod xattr_parts;

pub(crate) use attributes::Changes;
pub(in crate::volume) use attributes::strip_privileges;
pub(crate) use create::NewFile;
pub(crate) use entries::NAME_MAX_BYTES;
pub(in crate::volume) use entries::{DOTS, check_name, path_in};
pub(in crate::volume) use holds::Holds;
pub(in crate::volume) use inode::inode;
pub(crate) use inode::{Attributes, InGroup, Kind};
pub(crate) use rename::Replace;
pub(in crate::volume) use unsaved_accesses::UnsavedAccesses;
pub(crate) use xattr::SetXattr;
