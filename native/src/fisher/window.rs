//! Passes over stored gradients, one in each row, with sums in float64; and moves between a tensor and its kept entries.

use crate::args::{In, Out};
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

const LANES: usize = 32;
const STRIP: usize = 2048;

#[inline(always)]
fn wide_dot(a: &[f32], b: &[f32]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0f64; LANES];
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|lane| sums[lane] + f64::from(a[lane]) * f64::from(b[lane]));
    }
    a_rest.iter().zip(b_rest).map(|(a, b)| f64::from(*a) * f64::from(*b)).chain(sums).sum()
}

/// sums += G x.
#[napi(catch_unwind)]
pub fn add_row_products(mut sums: Out<f64>, rows: In<f32>, x: In<f32>) {
    assert_eq!(rows.shape(), (sums.len(), x.len()), "the factors do not multiply");
    let add = |(sum, row): (&mut f64, &[f32])| {
        *sum += simd().dispatch(
            #[inline(always)]
            || wide_dot(row, &x),
        );
    };
    parallel(|| sums.par_iter_mut().zip(rows.par_chunks(x.len().max(1))).for_each(add));
}

/// result = Gᵀ shares.
#[napi(catch_unwind)]
pub fn combine_rows(mut result: Out<f32>, rows: In<f32>, shares: In<f64>) {
    assert_eq!(rows.shape(), (shares.len(), result.len()), "the factors do not multiply");
    let combine = |(index, strip): (usize, &mut [f32])| {
        simd().dispatch(
            #[inline(always)]
            || {
                let mut sums = [0f64; STRIP];
                for (row, share) in rows.chunks_exact(rows.cols).zip(shares.iter()) {
                    sums.iter_mut()
                        .zip(&row[index * STRIP..])
                        .for_each(|(sum, entry)| *sum += share * f64::from(*entry));
                }
                strip.iter_mut().zip(sums).for_each(|(entry, sum)| *entry = sum as f32);
            },
        );
    };
    parallel(|| result.par_chunks_mut(STRIP).enumerate().for_each(combine));
}

/// Fills `packed` with the kept values, in order.
#[napi(catch_unwind)]
pub fn pack_kept(mut packed: Out<f32>, values: In<f32>, kept: In<u8>) {
    assert_eq!(kept.len(), values.len(), "the mask has the wrong size");
    let mut at = 0;
    for (value, kept) in values.iter().zip(kept.iter()) {
        // Writing every value, kept or not, spares a branch that cannot be predicted.
        if let Some(slot) = packed.get_mut(at) {
            *slot = *value;
        }
        at += usize::from(*kept);
    }
    assert_eq!(at, packed.len(), "the mask keeps another number of values");
}

/// The inverse of `pack_kept`, with zeros where nothing is kept.
#[napi(catch_unwind)]
pub fn unpack_kept(mut values: Out<f32>, packed: In<f32>, kept: In<u8>) {
    assert_eq!(kept.len(), values.len(), "the mask has the wrong size");
    let mut at = 0;
    for (value, kept) in values.iter_mut().zip(kept.iter()) {
        let bits = packed.get(at).map_or(0, |next| next.to_bits());
        *value = f32::from_bits(bits * u32::from(*kept));
        at += usize::from(*kept);
    }
    assert_eq!(at, packed.len(), "the mask keeps another number of values");
}
