//! Stored bytes to float32 and back, for every storage type that src/formats/storage-types.ts decodes.

mod blocks;
pub mod fields;
pub mod floats;
mod k_quants;

use crate::args::{In, Out};
use crate::runtime::simd;
use napi_derive::napi;

/// Runs `$decode` on each block; its signature gives the block's size in bytes and in values.
macro_rules! decode_with {
    ($bytes:expr, $values:expr, $decode:expr) => {{
        let ((blocks, spare_bytes), (runs, spare_values)) = ($bytes.as_chunks(), $values.as_chunks_mut());
        assert!(blocks.len() == runs.len() && spare_bytes.is_empty() && spare_values.is_empty(), "the sizes differ");
        simd().dispatch(
            #[inline(always)]
            || {
                for (block, run) in blocks.iter().zip(runs) {
                    *run = $decode(block);
                }
            },
        )
    }};
}

macro_rules! integer {
    ($t:ty) => {
        |bytes: &[u8; size_of::<$t>()]| [<$t>::from_le_bytes(*bytes) as f32]
    };
}

#[napi(catch_unwind)]
pub fn decode_stored(kind: String, bytes: In<u8>, mut values: Out<f32>) {
    match kind.as_str() {
        "F64" => decode_with!(bytes, values, |b: &[u8; 8]| [f64::from_le_bytes(*b) as f32]),
        "F32" => decode_with!(bytes, values, |b: &[u8; 4]| [f32::from_le_bytes(*b)]),
        "F16" => decode_with!(bytes, values, |b: &[u8; 2]| [floats::from_f16(b)]),
        "BF16" => decode_with!(bytes, values, |b: &[u8; 2]| [floats::from_bf16(b)]),
        "I64" => decode_with!(bytes, values, integer!(i64)),
        "I32" => decode_with!(bytes, values, integer!(i32)),
        "I16" => decode_with!(bytes, values, integer!(i16)),
        "I8" => decode_with!(bytes, values, integer!(i8)),
        "U64" => decode_with!(bytes, values, integer!(u64)),
        "U32" => decode_with!(bytes, values, integer!(u32)),
        "U16" => decode_with!(bytes, values, integer!(u16)),
        "U8" | "BOOL" => decode_with!(bytes, values, integer!(u8)),
        "Q4_0" => decode_with!(bytes, values, blocks::q4_0),
        "Q4_1" => decode_with!(bytes, values, blocks::q4_1),
        "Q5_0" => decode_with!(bytes, values, blocks::q5_0),
        "Q5_1" => decode_with!(bytes, values, blocks::q5_1),
        "Q8_0" => decode_with!(bytes, values, blocks::q8_0),
        "IQ4_NL" => decode_with!(bytes, values, blocks::iq4_nl),
        "IQ4_XS" => decode_with!(bytes, values, k_quants::iq4_xs),
        "Q2_K" => decode_with!(bytes, values, k_quants::q2_k),
        "Q3_K" => decode_with!(bytes, values, k_quants::q3_k),
        "Q4_K" => decode_with!(bytes, values, k_quants::q4_k),
        "Q5_K" => decode_with!(bytes, values, k_quants::q5_k),
        "Q6_K" => decode_with!(bytes, values, k_quants::q6_k),
        "Q8_K" => decode_with!(bytes, values, k_quants::q8_k),
        _ => {
            let table = floats::float8_table(&kind);
            decode_with!(bytes, values, |b: &[u8; 1]| [table[usize::from(b[0])]]);
        }
    }
}

fn encode_with<const VALUES: usize, const BYTES: usize>(
    values: &[f32],
    bytes: &mut [u8],
    encode: impl Fn(&[f32; VALUES]) -> [u8; BYTES],
) {
    assert!(values.len().is_multiple_of(VALUES) && values.len() / VALUES * BYTES == bytes.len(), "the sizes differ");
    simd().dispatch(
        #[inline(always)]
        || {
            for (block, run) in bytes.as_chunks_mut().0.iter_mut().zip(values.as_chunks().0) {
                *block = encode(run);
            }
        },
    );
}

/// Rounds floats to nearest, ties to even, and blocks as ggml's reference encoders do, except that zeros stay zero.
#[napi(catch_unwind)]
pub fn encode_stored(kind: String, values: In<f32>, mut bytes: Out<u8>) {
    match kind.as_str() {
        "F64" => encode_with(&values, &mut bytes, |&[value]| f64::from(value).to_le_bytes()),
        "F32" => encode_with(&values, &mut bytes, |&[value]| value.to_le_bytes()),
        "F16" => encode_with(&values, &mut bytes, |&[value]| half::f16::from_f32(value).to_le_bytes()),
        "BF16" => encode_with(&values, &mut bytes, |&[value]| half::bf16::from_f32(value).to_le_bytes()),
        "Q4_0" => encode_with(&values, &mut bytes, blocks::round_q4_0),
        "Q4_1" => encode_with(&values, &mut bytes, blocks::round_q4_1),
        "Q8_0" => encode_with(&values, &mut bytes, blocks::round_q8_0),
        _ => panic!("{kind} cannot be encoded"),
    }
}

/// Gives each value the nearest code under the scale and offset that its block in `bytes` already holds.
#[napi(catch_unwind)]
pub fn recode_blocks(kind: String, values: In<f32>, mut bytes: Out<u8>) {
    fn each<const BYTES: usize>(values: &[f32], bytes: &mut [u8], recode: impl Fn(&[f32; 32], &mut [u8; BYTES])) {
        assert!(values.len() * BYTES == bytes.len() * 32 && values.len().is_multiple_of(32), "the sizes differ");
        bytes.as_chunks_mut().0.iter_mut().zip(values.as_chunks().0).for_each(|(block, run)| recode(run, block));
    }
    match kind.as_str() {
        "Q4_0" => each(&values, &mut bytes, blocks::recode_q4_0),
        "Q4_1" => each(&values, &mut bytes, blocks::recode_q4_1),
        "Q5_0" => each(&values, &mut bytes, blocks::recode_q5_0),
        "Q8_0" => each(&values, &mut bytes, blocks::recode_q8_0),
        _ => panic!("{kind} cannot be recoded"),
    }
}

#[napi(catch_unwind)]
pub fn clamp_finite(mut values: Out<f32>, limit: f64) -> bool {
    let limit = limit as f32;
    let mut clamped = false;
    for value in values.iter_mut() {
        let outside = value.is_finite() & (value.abs() > limit);
        *value = if outside { limit.copysign(*value) } else { *value };
        clamped |= outside;
    }
    clamped
}
