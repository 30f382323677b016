//! Integer codes and scales that are stored as separate tensors, as compressed-tensors and FP8 checkpoints do.

use crate::args::{In, Out};
use napi_derive::napi;

fn unpack<const PER_BYTE: usize>(bytes: &[u8], row: &mut [f32]) {
    let bits = 8 / PER_BYTE;
    for (run, byte) in row.chunks_mut(PER_BYTE).zip(bytes) {
        for (place, value) in run.iter_mut().enumerate() {
            *value = ((i32::from(*byte) >> (place * bits) & ((1 << bits) - 1)) - (1 << (bits - 1))) as f32;
        }
    }
}

fn row_bytes(bits: u32, (rows, cols): (usize, usize), bytes: usize) -> usize {
    let per_row = (cols * bits as usize).div_ceil(32) * 4;
    assert!(matches!(bits, 2 | 4 | 8) && cols > 0 && rows * per_row == bytes, "the sizes differ");
    per_row
}

#[napi(catch_unwind)]
pub fn unpack_fields(bits: u32, packed: In<u8>, mut values: Out<f32>) {
    let (per_row, cols) = (row_bytes(bits, values.shape(), packed.len()), values.cols);
    for (row, bytes) in values.chunks_exact_mut(cols).zip(packed.chunks_exact(per_row)) {
        match bits {
            2 => unpack::<4>(bytes, row),
            4 => unpack::<2>(bytes, row),
            _ => unpack::<1>(bytes, row),
        }
    }
}

#[napi(catch_unwind)]
pub fn pack_fields(bits: u32, codes: In<u8>, mut packed: Out<u8>) {
    let per_row = row_bytes(bits, codes.shape(), packed.len());
    for (bytes, row) in packed.chunks_exact_mut(per_row).zip(codes.chunks_exact(codes.cols)) {
        for (byte, run) in bytes.iter_mut().zip(row.chunks(8 / bits as usize)) {
            *byte = run.iter().zip(0..).fold(0, |byte, (code, place)| byte | code << (place * bits));
        }
    }
}

#[napi(catch_unwind)]
pub fn apply_scales(mut values: Out<f32>, scales: In<f32>, zeros: In<f32>, row_tiles: In<i32>, column_tiles: In<i32>) {
    assert!(values.shape() == (row_tiles.len(), column_tiles.len()) && scales.shape() == zeros.shape());
    for (row, tile) in values.chunks_exact_mut(column_tiles.len()).zip(row_tiles.iter()) {
        let start = *tile as usize * scales.cols;
        let (scales, zeros) = (&scales[start..][..scales.cols], &zeros[start..][..scales.cols]);
        for (value, tile) in row.iter_mut().zip(column_tiles.iter()) {
            *value = (*value - zeros[*tile as usize]) * scales[*tile as usize];
        }
    }
}
