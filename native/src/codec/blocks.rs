//! GGUF's blocks of 32 weights: a float16 scale, for some a float16 offset, then the codes.

use super::floats::from_f16;
use half::f16;

pub const NONLINEAR_LEVELS: [i8; 16] = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];

/// `std::array::from_fn` as a plain loop, which is inlined and so compiled for the caller's vector width.
#[inline(always)]
pub fn run_of<T: Copy + Default, const N: usize>(value: impl Fn(usize) -> T) -> [T; N] {
    let mut run = [T::default(); N];
    for (index, slot) in run.iter_mut().enumerate() {
        *slot = value(index);
    }
    run
}

/// Keeps the unpacking of codes apart from their conversion. Merged, neither is vectorized, and decoding is 5 times slower.
#[inline(always)]
pub fn settled<const N: usize>(codes: [u8; N]) -> [u8; N] {
    std::hint::black_box(codes)
}

/// Byte j holds code j in its low half and code j + 16 in its high half.
#[inline(always)]
pub fn nibbles(bytes: &[u8]) -> [u8; 32] {
    let mut codes = [0; 32];
    for (j, byte) in bytes[..16].iter().enumerate() {
        codes[j] = byte & 15;
        codes[j + 16] = byte >> 4;
    }
    settled(codes)
}

/// Four bytes hold the codes' fifth bits, and the nibbles follow.
#[inline(always)]
fn five_bit_codes(bytes: &[u8]) -> [u8; 32] {
    let (high, low) = (u32::from_le_bytes(run_of(|j| bytes[j])), nibbles(&bytes[4..]));
    let fifth: [u8; 32] = settled(run_of(|j| if high & 1 << j == 0 { 0 } else { 16 }));
    settled(run_of(|j| low[j] | fifth[j]))
}

#[inline(always)]
pub fn q4_0(block: &[u8; 18]) -> [f32; 32] {
    let (scale, codes) = (from_f16(block), nibbles(&block[2..]));
    run_of(|j| (f32::from(codes[j]) - 8.0) * scale)
}

#[inline(always)]
pub fn q4_1(block: &[u8; 20]) -> [f32; 32] {
    let (scale, offset, codes) = (from_f16(block), from_f16(&block[2..]), nibbles(&block[4..]));
    run_of(|j| f32::from(codes[j]) * scale + offset)
}

#[inline(always)]
pub fn q5_0(block: &[u8; 22]) -> [f32; 32] {
    let (scale, codes) = (from_f16(block), five_bit_codes(&block[2..]));
    run_of(|j| (f32::from(codes[j]) - 16.0) * scale)
}

#[inline(always)]
pub fn q5_1(block: &[u8; 24]) -> [f32; 32] {
    let (scale, offset, codes) = (from_f16(block), from_f16(&block[2..]), five_bit_codes(&block[4..]));
    run_of(|j| f32::from(codes[j]) * scale + offset)
}

#[inline(always)]
pub fn q8_0(block: &[u8; 34]) -> [f32; 32] {
    let scale = from_f16(block);
    run_of(|j| f32::from(block[2 + j] as i8) * scale)
}

#[inline(always)]
pub fn iq4_nl(block: &[u8; 18]) -> [f32; 32] {
    let (scale, codes) = (from_f16(block), nibbles(&block[2..]));
    run_of(|j| f32::from(NONLINEAR_LEVELS[usize::from(codes[j] & 15)]) * scale)
}

fn pack_nibbles(codes: &[u8; 32], bytes: &mut [u8]) {
    bytes.copy_from_slice(&run_of::<u8, 16>(|j| codes[j] & 15 | codes[j + 16] << 4));
}

fn reciprocal(scale: f32) -> f32 {
    if scale == 0.0 { 0.0 } else { 1.0 / scale }
}

/// The first of the values of largest size, with its sign.
fn extreme(values: &[f32; 32]) -> f32 {
    values.iter().fold(0.0, |best, value| if value.abs() > best.abs() { *value } else { best })
}

fn block_with<const BYTES: usize>(floats: &[f32]) -> [u8; BYTES] {
    let mut block = [0; BYTES];
    for (bytes, value) in block.as_chunks_mut().0.iter_mut().zip(floats) {
        *bytes = f16::from_f32(*value).to_le_bytes();
    }
    block
}

pub fn round_q4_0(values: &[f32; 32]) -> [u8; 18] {
    let scale = extreme(values) / -8.0;
    let (mut block, inverse) = (block_with(&[scale]), reciprocal(scale));
    pack_nibbles(&run_of(|j| ((values[j] * inverse + 8.5) as u8).min(15)), &mut block[2..]);
    block
}

/// Zero is a level if the offset is a whole number of steps, which float16 holds if the step has 7 significant bits.
fn round_q4_1_through_zero(values: &[f32; 32], low: f32, high: f32) -> [u8; 20] {
    let step = f16::from_f32((high - low) / 15.0).to_bits();
    let spare = if step < 128 { 0 } else { 15 };
    let scale = f16::from_bits((step + spare) & !spare).to_f32();
    let mut block = block_with(&[scale, -(-low * reciprocal(scale)).round().min(15.0) * scale]);
    recode_q4_1(values, &mut block);
    block
}

pub fn round_q4_1(values: &[f32; 32]) -> [u8; 20] {
    let (low, high) = values.iter().fold((f32::MAX, f32::MIN), |(low, high), v| (low.min(*v), high.max(*v)));
    if low < 0.0 && values.contains(&0.0) {
        return round_q4_1_through_zero(values, low, high);
    }
    let scale = (high - low) / 15.0;
    let (mut block, inverse) = (block_with(&[scale, low]), reciprocal(scale));
    pack_nibbles(&run_of(|j| (((values[j] - low) * inverse + 0.5) as u8).min(15)), &mut block[4..]);
    block
}

pub fn round_q8_0(values: &[f32; 32]) -> [u8; 34] {
    let scale = extreme(values).abs() / 127.0;
    let (mut block, inverse) = (block_with(&[scale]), reciprocal(scale));
    block[2..].copy_from_slice(&run_of::<u8, 32>(|j| (values[j] * inverse).round() as i8 as u8));
    block
}

/// The codes from 0 to `top` whose values scale · (code − zero) + offset lie nearest.
fn nearest_codes(values: &[f32; 32], scale: f32, offset: f32, zero: f32, top: u8) -> [u8; 32] {
    let inverse = reciprocal(scale);
    run_of(|j| (((values[j] - offset) * inverse + zero + 0.5) as u8).min(top))
}

pub fn recode_q4_0(values: &[f32; 32], block: &mut [u8; 18]) {
    pack_nibbles(&nearest_codes(values, from_f16(block), 0.0, 8.0, 15), &mut block[2..]);
}

pub fn recode_q4_1(values: &[f32; 32], block: &mut [u8; 20]) {
    pack_nibbles(&nearest_codes(values, from_f16(block), from_f16(&block[2..]), 0.0, 15), &mut block[4..]);
}

pub fn recode_q5_0(values: &[f32; 32], block: &mut [u8; 22]) {
    let codes = nearest_codes(values, from_f16(block), 0.0, 16.0, 31);
    let high: u32 = codes.iter().enumerate().map(|(j, code)| u32::from(code >> 4) << j).sum();
    block[2..6].copy_from_slice(&high.to_le_bytes());
    pack_nibbles(&codes, &mut block[6..]);
}

pub fn recode_q8_0(values: &[f32; 32], block: &mut [u8; 34]) {
    let codes = nearest_codes(values, from_f16(block), 0.0, 128.0, 255);
    block[2..].copy_from_slice(&codes.map(|code| code ^ 0x80));
}
