//! The loops of the sparse plus low-rank methods.

use crate::args::{In, Out};
use crate::elementwise::dot_slices;
use crate::runtime::{parallel, simd, threads_for};
use dense::Real;
use dense::reborrow::{Reborrow, ReborrowMut};
use napi_derive::napi;

/// Sets `a` to `known` wherever `free` is 0. Returns the sum of the squared changes.
#[napi(catch_unwind)]
pub fn pin_entries(mut a: Out<f32>, known: In<f32>, free: In<u8>) -> f64 {
    assert!(a.shape() == known.shape() && free.len() == a.len(), "the shapes differ");
    const RUN: usize = 1024;
    simd().dispatch(
        #[inline(always)]
        || {
            let (mut changes, mut sum) = ([0.0; RUN], 0.0);
            for ((a, known), free) in a.chunks_mut(RUN).zip(known.chunks(RUN)).zip(free.chunks(RUN)) {
                for (((a, known), free), change) in a.iter_mut().zip(known).zip(free).zip(&mut changes) {
                    let (old, known) = (*a, *known);
                    *a = if *free == 0 { known } else { old };
                    *change = *a - old;
                }
                sum += dot_slices(&changes[..a.len()], &changes[..a.len()]);
            }
            sum
        },
    )
}

/// Counts |a| in equal bins from its least to its largest value, and returns those two.
#[napi(catch_unwind)]
pub fn magnitude_histogram(mut counts: Out<f64>, a: In<f32>) -> Vec<f64> {
    assert!(!counts.is_empty() && !a.is_empty(), "there is nothing to count");
    let (least, most) = simd().dispatch(
        #[inline(always)]
        || a.iter().map(|a| a.abs().to_bits()).fold((u32::MAX, 0), |(least, most), a| (least.min(a), most.max(a))),
    );
    let (least, most) = (f64::from(f32::from_bits(least)), f64::from(f32::from_bits(most)));
    let per_unit = if most > least { counts.len() as f64 / (most - least) } else { 0.0 };
    let mut bins = vec![0u32; counts.len()];
    let last = bins.len() as u32 - 1;
    a.iter().for_each(|a| bins[(((f64::from(a.abs()) - least) * per_unit) as u32).min(last) as usize] += 1);
    counts.iter_mut().zip(bins).for_each(|(count, bin)| *count = f64::from(bin));
    vec![least, most]
}

/// The gradient of ½ tr((T − B A) C (T − B A)ᵀ), given `pulled` = T C. `factors` and `gradient` hold [Bᵀ | A].
/// `work` is [rank, in + 2 rank]; it is left holding [A C | A C Aᵀ | Bᵀ B].
#[napi(catch_unwind)]
pub fn factor_gradient(mut gradient: Out<f32>, mut work: Out<f32>, factors: In<f32>, pulled: In<f32>, c: In<f32>) {
    let ((m, n), rank) = (pulled.shape(), factors.rows);
    assert!(factors.cols == m + n && gradient.shape() == factors.shape(), "the factors have the wrong size");
    assert!(c.shape() == (n, n) && work.shape() == (rank, n + 2 * rank), "the shapes differ");
    parallel(|| {
        let par = threads_for(rank);
        let (b, a) = factors.view().split_at_col(m);
        let (mut to_b, mut to_a) = gradient.view_mut().split_at_col_mut(m);
        let (mut ac, squares) = work.view_mut().split_at_col_mut(n);
        let (mut aca, mut bb) = squares.split_at_col_mut(rank);
        f32::gemm(ac.rb_mut(), a, c.view(), 1.0, false, par);
        f32::gemm(aca.rb_mut(), ac.rb(), a.transpose(), 1.0, false, par);
        f32::gemm(bb.rb_mut(), b, b.transpose(), 1.0, false, par);
        f32::gemm(to_b.rb_mut(), a, pulled.view().transpose(), -1.0, false, par);
        f32::gemm(to_b, aca.rb(), b, 1.0, true, par);
        f32::gemm(to_a.rb_mut(), b, pulled.view(), -1.0, false, par);
        f32::gemm(to_a, bb.rb(), ac.rb(), 1.0, true, par);
    });
}
