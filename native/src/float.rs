//! Arithmetic for kernels that run in float32 and fall back to float64.

use crate::args::Element;
use dense::Real;
use std::ops::{Add, Div, Mul, Neg, Sub};

pub trait Float:
    Real
    + Element
    + PartialOrd
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
    + Into<f64>
{
    fn of(x: f64) -> Self;
}

impl Float for f32 {
    #[inline(always)]
    fn of(x: f64) -> f32 {
        x as f32
    }
}

impl Float for f64 {
    #[inline(always)]
    fn of(x: f64) -> f64 {
        x
    }
}
