//! GGUF's blocks of 256 weights, in groups of 16 or 32 whose scales are themselves quantized.

use super::blocks::{NONLINEAR_LEVELS, nibbles, run_of, settled};
use super::floats::from_f16;

#[inline(always)]
fn groups_of<const GROUP: usize>(group: impl Fn(usize) -> [f32; GROUP]) -> [f32; 256] {
    let mut values = [0.0; 256];
    for (index, run) in values.as_chunks_mut().0.iter_mut().enumerate() {
        *run = group(index);
    }
    values
}

/// A group's fields of `BITS` bits. A stripe of `STRIPE` bytes holds its lowest fields first, then the next ones.
#[inline(always)]
fn fields<const BITS: usize, const STRIPE: usize, const GROUP: usize>(bytes: &[u8], group: usize) -> [u8; GROUP] {
    let (first, per_stripe) = (group * GROUP, STRIPE * 8 / BITS);
    let run = &bytes[first / per_stripe * STRIPE + first % STRIPE..][..GROUP];
    let shift = first % per_stripe / STRIPE * BITS;
    settled(run_of(|j| run[j] >> shift & ((1 << BITS) - 1)))
}

/// 16 scale bytes, 64 of codes, the scale of the scales, the scale of the minima.
#[inline(always)]
pub fn q2_k(block: &[u8; 84]) -> [f32; 256] {
    let (scale, minimum) = (from_f16(&block[80..]), from_f16(&block[82..]));
    groups_of::<16>(
        #[inline(always)]
        |g| {
            let (step, low) = (scale * f32::from(block[g] & 15), minimum * f32::from(block[g] >> 4));
            let codes = fields::<2, 32, 16>(&block[16..], g);
            run_of(|j| step * f32::from(codes[j]) - low)
        },
    )
}

/// 32 bytes of third bits, 64 of codes, 12 of 6-bit scales, the scale of the scales.
#[inline(always)]
pub fn q3_k(block: &[u8; 110]) -> [f32; 256] {
    let scale = from_f16(&block[108..]);
    groups_of::<16>(
        #[inline(always)]
        |g| {
            let ([low], [high]) = (fields::<4, 8, 1>(&block[96..], g), fields::<2, 4, 1>(&block[104..], g));
            let step = scale * (f32::from(low | high << 4) - 32.0);
            let (low, high) = (fields::<2, 32, 16>(&block[32..], g), fields::<1, 32, 16>(block, g));
            run_of(|j| step * (f32::from(low[j] | high[j] << 2) - 4.0))
        },
    )
}

/// A group's step and minimum in Q4_K and Q5_K: two float16 scales, then eight pairs of 6 bits in 12 bytes.
#[inline(always)]
fn step_and_minimum(block: &[u8], g: usize) -> (f32, f32) {
    let packed = &block[4..16];
    let (step, low) = if g < 4 {
        (packed[g] & 63, packed[g + 4] & 63)
    } else {
        (packed[g + 4] & 15 | packed[g - 4] >> 6 << 4, packed[g + 4] >> 4 | packed[g] >> 6 << 4)
    };
    (from_f16(block) * f32::from(step), from_f16(&block[2..]) * f32::from(low))
}

#[inline(always)]
pub fn q4_k(block: &[u8; 144]) -> [f32; 256] {
    groups_of::<32>(
        #[inline(always)]
        |g| {
            let ((step, low), codes) = (step_and_minimum(block, g), fields::<4, 32, 32>(&block[16..], g));
            run_of(|j| step * f32::from(codes[j]) - low)
        },
    )
}

#[inline(always)]
pub fn q5_k(block: &[u8; 176]) -> [f32; 256] {
    groups_of::<32>(
        #[inline(always)]
        |g| {
            let (step, minimum) = step_and_minimum(block, g);
            let (low, high) = (fields::<4, 32, 32>(&block[48..], g), fields::<1, 32, 32>(&block[16..], g));
            run_of(|j| step * f32::from(low[j] | high[j] << 4) - minimum)
        },
    )
}

/// 128 bytes of low nibbles, 64 of high pairs, 16 signed scales, the scale of the scales.
#[inline(always)]
pub fn q6_k(block: &[u8; 210]) -> [f32; 256] {
    let scale = from_f16(&block[208..]);
    groups_of::<16>(
        #[inline(always)]
        |g| {
            let step = scale * f32::from(block[192 + g] as i8);
            let (low, high) = (fields::<4, 64, 16>(block, g), fields::<2, 32, 16>(&block[128..], g));
            run_of(|j| step * (f32::from(low[j] | high[j] << 4) - 32.0))
        },
    )
}

/// A float32 scale, 256 signed codes, and sums that only dot products use.
#[inline(always)]
pub fn q8_k(block: &[u8; 292]) -> [f32; 256] {
    let scale = f32::from_le_bytes(run_of(|j| block[j]));
    run_of(|j| scale * f32::from(block[4 + j] as i8))
}

/// The scale of the scales, 2 bytes of their high pairs, 4 of their low nibbles, 128 of codes.
#[inline(always)]
pub fn iq4_xs(block: &[u8; 136]) -> [f32; 256] {
    let scale = from_f16(block);
    groups_of::<32>(
        #[inline(always)]
        |g| {
            let ([low], [high]) = (fields::<4, 1, 1>(&block[4..], g), fields::<2, 1, 1>(&block[2..], g));
            let (step, codes) = (scale * (f32::from(low | high << 4) - 32.0), nibbles(&block[8 + 16 * g..]));
            run_of(|j| step * f32::from(NONLINEAR_LEVELS[usize::from(codes[j] & 15)]))
        },
    )
}
