//! The loops that run per weight. TypeScript holds the algorithms and allocates every array.
//!
//! A kernel takes `In` and `Out` arguments, asserts their shapes, and does its work inside
//! `runtime::parallel`. `#[napi(catch_unwind)]` turns a failed assertion into an exception.

pub mod activations;
pub mod adam;
pub mod args;
pub mod armor;
pub mod attention;
pub mod cast;
pub mod codec;
pub mod compact;
pub mod elementwise;
pub mod fisher;
pub mod float;
pub mod greedy;
pub mod greedy_pick;
pub mod grid;
pub mod groups;
pub mod linalg;
#[cfg(target_arch = "x86_64")]
pub mod linear_panels;
pub mod logits;
pub mod low_rank;
pub mod masked;
pub mod masks;
pub mod past;
pub mod pool;
pub mod product_tile;
pub mod rounded;
pub mod runtime;
pub mod select;
pub mod support_solve;
pub mod sweep;
pub mod sweep_factor;
pub mod sweep_tiles;
pub mod tiles;
pub mod unfold;
