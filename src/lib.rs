//! A self-healing filesystem that stripes files over directories with the determinant code.

pub mod code;
mod gf;
