//! A lossless packing of one run of an array, for the cache. The first byte says how the rest is packed.

use crate::args::{In, Out};
use crate::codec::floats::{from_bf16, from_f16};
use crate::runtime::simd;
use napi_derive::napi;

const FLOAT32: u8 = 0;
const FLOAT16: u8 = 1;
const BFLOAT16: u8 = 2;
/// One bit for each value comes first, and only the values that are not +0 follow.
const SPARSE: u8 = 4;

/// Right for every value that float16 holds exactly. Written with selects, so that loops over it vectorize.
#[inline(always)]
fn to_f16(value: f32) -> [u8; 2] {
    let size = value.abs();
    let subnormal = (size + 0.5).to_bits();
    let normal = size.to_bits().wrapping_sub((127 - 15) << 23) >> 13;
    let bits = if size < 1.0 / 16384.0 { subnormal } else { normal };
    ((bits & 0x7fff | (value.to_bits() >> 16) & 0x8000) as u16).to_le_bytes()
}

#[inline(always)]
fn to_bf16(value: f32) -> [u8; 2] {
    ((value.to_bits() >> 16) as u16).to_le_bytes()
}

/// Writes the values in `N` bytes each. False, and early, if that would change one of them.
#[inline(always)]
fn narrow<const N: usize>(
    values: &[f32],
    bytes: &mut [u8],
    to: impl Fn(f32) -> [u8; N],
    from: impl Fn(&[u8; N]) -> f32,
) -> bool {
    for (run, slots) in values.chunks(1024).zip(bytes.as_chunks_mut::<N>().0.chunks_mut(1024)) {
        let mut changed = 0;
        for (value, slot) in run.iter().zip(slots) {
            *slot = to(*value);
            changed |= from(slot).to_bits() ^ value.to_bits();
        }
        if changed != 0 {
            return false;
        }
    }
    true
}

/// Moves the values that are not +0 to the front of `kept`, marks their places, and returns their number.
#[inline(always)]
fn squeeze(values: &[f32], marks: &mut [u8], kept: &mut [f32]) -> usize {
    let mut count = 0;
    for (run, mark) in values.chunks(8).zip(marks) {
        let mut bits = 0;
        for (place, value) in run.iter().enumerate() {
            let present = value.to_bits() != 0;
            kept[count] = *value;
            count += usize::from(present);
            bits |= u8::from(present) << place;
        }
        *mark = bits;
    }
    count
}

/// Returns the bytes used, at most 1 + 4 for each value. `spare` is overwritten.
#[napi(catch_unwind)]
pub fn compact_floats(values: In<f32>, mut packed: Out<u8>, mut spare: Out<f32>) -> u32 {
    assert!(packed.len() > 4 * values.len() && spare.len() >= values.len(), "there is too little room");
    let (values, spare) = (&values[..], &mut spare[..]);
    let (kind, body) = packed.split_at_mut(1);
    simd().dispatch(
        #[inline(always)]
        || {
            let zeros = values.iter().filter(|value| value.to_bits() == 0).count();
            let sparse = zeros > values.len() / 8;
            let (marks, body) = body.split_at_mut(if sparse { values.len().div_ceil(8) } else { 0 });
            let kept = if sparse {
                let count = squeeze(values, marks, spare);
                &spare[..count]
            } else {
                values
            };
            let (stored, width) = if narrow(kept, body, to_bf16, from_bf16) {
                (BFLOAT16, 2)
            } else if narrow(kept, body, to_f16, |bytes| from_f16(bytes)) {
                (FLOAT16, 2)
            } else {
                narrow(kept, body, f32::to_le_bytes, |bytes| f32::from_le_bytes(*bytes));
                (FLOAT32, 4)
            };
            kind[0] = stored | if sparse { SPARSE } else { 0 };
            (1 + marks.len() + width * kept.len()) as u32
        },
    )
}

#[inline(always)]
fn widen<const N: usize>(bytes: &[u8], values: &mut [f32], from: impl Fn(&[u8; N]) -> f32) {
    values.iter_mut().zip(bytes.as_chunks().0).for_each(|(value, slot)| *value = from(slot));
}

/// Undoes `compact_floats`. `spare` is overwritten.
#[napi(catch_unwind)]
pub fn expand_floats(packed: In<u8>, mut values: Out<f32>, mut spare: Out<f32>) {
    let (values, spare) = (&mut values[..], &mut spare[..]);
    let (stored, sparse) = (packed[0] & !SPARSE, packed[0] & SPARSE != 0);
    let (marks, body) = packed[1..].split_at(if sparse { values.len().div_ceil(8) } else { 0 });
    simd().dispatch(
        #[inline(always)]
        || {
            let count = if sparse { marks.iter().map(|mark| mark.count_ones() as usize).sum() } else { values.len() };
            assert_eq!(body.len(), count * if stored == FLOAT32 { 4 } else { 2 }, "the sizes differ");
            let kept = if sparse { &mut spare[..count] } else { &mut *values };
            match stored {
                BFLOAT16 => widen(body, kept, from_bf16),
                FLOAT16 => widen(body, kept, |bytes: &[u8; 2]| from_f16(bytes)),
                _ => widen(body, kept, |bytes| f32::from_le_bytes(*bytes)),
            }
            let mut next = 0;
            for (run, mark) in values.chunks_mut(8).zip(marks) {
                for (place, value) in run.iter_mut().enumerate() {
                    let present = u32::from(mark >> place & 1);
                    *value = f32::from_bits(spare[next].to_bits() & present.wrapping_neg());
                    next += present as usize;
                }
            }
        },
    );
}

/// `N` values to a byte, lowest first.
#[inline(always)]
fn join<const N: usize>(values: &[u8], bytes: &mut [u8]) {
    let joined = |run: &[u8]| run.iter().enumerate().fold(0, |byte, (place, value)| byte | value << (place * 8 / N));
    let (runs, rest) = values.as_chunks::<N>();
    bytes.iter_mut().zip(runs).for_each(|(byte, run)| *byte = joined(run));
    if !rest.is_empty() {
        bytes[runs.len()] = joined(rest);
    }
}

#[inline(always)]
fn part<const N: usize>(bytes: &[u8], values: &mut [u8]) {
    let parted =
        |byte: u8| -> [u8; N] { std::array::from_fn(|place| byte >> (place * 8 / N) & u8::MAX >> (8 - 8 / N)) };
    let (runs, rest) = values.as_chunks_mut::<N>();
    runs.iter_mut().zip(bytes).for_each(|(run, byte)| *run = parted(*byte));
    if !rest.is_empty() {
        rest.copy_from_slice(&parted(bytes[runs.len()])[..rest.len()]);
    }
}

/// Packs bytes in 1, 2, 4 or 8 bits each, and returns the bytes used.
#[napi(catch_unwind)]
pub fn compact_bytes(values: In<u8>, mut packed: Out<u8>) -> u32 {
    assert!(packed.len() > values.len(), "there is too little room");
    let (values, (kind, body)) = (&values[..], packed.split_at_mut(1));
    simd().dispatch(
        #[inline(always)]
        || {
            let used = values.iter().fold(1, |used, value| used | value);
            let bits = (8 - used.leading_zeros()).next_power_of_two();
            match bits {
                1 => join::<8>(values, body),
                2 => join::<4>(values, body),
                4 => join::<2>(values, body),
                _ => join::<1>(values, body),
            }
            kind[0] = bits as u8;
            1 + (values.len() * bits as usize).div_ceil(8) as u32
        },
    )
}

/// Undoes `compact_bytes`.
#[napi(catch_unwind)]
pub fn expand_bytes(packed: In<u8>, mut values: Out<u8>) {
    let (bits, body, values) = (packed[0], &packed[1..], &mut values[..]);
    assert_eq!(body.len(), (values.len() * usize::from(bits)).div_ceil(8), "the sizes differ");
    simd().dispatch(
        #[inline(always)]
        || match bits {
            1 => part::<8>(body, values),
            2 => part::<4>(body, values),
            4 => part::<2>(body, values),
            _ => part::<1>(body, values),
        },
    );
}
