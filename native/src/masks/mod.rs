//! The samplers of the methods that learn a mask, and their gradients.

pub mod gates;
pub mod noise;
pub mod patterns;
pub mod policy;
pub mod subsets;
pub mod tile;

use crate::logits::exp_negative;

/// Entries per task. It is fixed, so that sums do not depend on the number of threads.
const SHARE: usize = 1 << 14;

/// eˣ for x ≤ 0, and zero where products of such terms would turn into slow subnormals.
#[inline(always)]
fn decay(x: f32) -> f32 {
    let value = exp_negative(x);
    if x < -25.0 { 0.0 } else { value }
}

/// ln x for a normal x > 0 to about 2e-7 relative, also near 1, in a form that the compiler vectorizes.
#[inline(always)]
fn ln(x: f32) -> f32 {
    // x = 2^power · fraction, with the fraction between √½ and √2.
    let power = (x.to_bits() as i32).wrapping_sub(std::f32::consts::FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let fraction = f32::from_bits(x.to_bits().wrapping_sub((power << 23) as u32));
    let s = (fraction - 1.0) / (fraction + 1.0);
    let series = [2.0 / 5.0, 2.0 / 3.0, 2.0].iter().fold(2.0 / 7.0, |sum, c| sum * (s * s) + c);
    power as f32 * std::f32::consts::LN_2 + s * series
}
