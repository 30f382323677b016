//! The elementwise halves of ADMM and of conjugate gradients on a mask; a matrix product lies between them.

use crate::args::{In, Out};
use crate::elementwise::dot_slices;
use crate::pool::ShareOut;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

/// Entries per task.
const SHARE: usize = 1 << 14;

/// With D = z on the mask and V = `last_rho` · z off it: pull = rho (D − dense) − V, and z = dense + V / rho.
#[napi(catch_unwind)]
pub fn admm_pull(mut pull: Out<f32>, mut z: Out<f32>, dense: In<f32>, kept: In<u8>, rho: f64, last_rho: f64) {
    assert!(pull.shape() == dense.shape() && z.shape() == dense.shape() && kept.len() == z.len(), "the shapes differ");
    let (ratio, rho) = ((last_rho / rho) as f32, rho as f32);
    parallel(|| {
        (pull.par_chunks_mut(SHARE), z.par_chunks_mut(SHARE), dense.par_chunks(SHARE), kept.par_chunks(SHARE))
            .into_par_iter()
            .share_out(|(pull, z, dense, kept)| {
                simd().dispatch(
                    #[inline(always)]
                    || {
                        for (((pull, z), dense), kept) in pull.iter_mut().zip(z).zip(dense).zip(kept) {
                            let (sparse, dual) = if *kept == 0 { (0.0, ratio * *z) } else { (*z, 0.0) };
                            *z = dense + dual;
                            *pull = rho * (sparse - *z);
                        }
                    },
                );
            });
    });
}

/// Divides entry (i, j) by `down[i]` · `across[j]` + rho: the inverse of G ⊗ A + rho I in their eigenbases.
#[napi(catch_unwind)]
pub fn divide_by_spectrum(mut a: Out<f32>, down: In<f32>, across: In<f32>, rho: f64) {
    assert!(a.cols > 0 && a.shape() == (down.len(), across.len()), "one eigenvalue per row and column is needed");
    simd().dispatch(
        #[inline(always)]
        || {
            for (row, down) in a.chunks_mut(across.len()).zip(down.iter()) {
                row.iter_mut().zip(across.iter()).for_each(|(entry, across)| *entry /= down * across + rho as f32);
            }
        },
    );
}

#[napi(catch_unwind)]
pub fn count_different(a: In<u8>, b: In<u8>) -> f64 {
    assert_eq!(a.len(), b.len(), "the masks differ in size");
    simd().dispatch(
        #[inline(always)]
        || {
            let count = |(a, b): (&[u8], &[u8])| a.iter().zip(b).map(|(a, b)| u32::from(a != b)).sum::<u32>();
            a.chunks(SHARE).zip(b.chunks(SHARE)).map(count).map(f64::from).sum()
        },
    )
}

/// Kept out of line, so that its loop is vectorized by itself.
#[inline(never)]
pub fn dot(a: &[f32], b: &[f32]) -> f64 {
    simd().dispatch(
        #[inline(always)]
        || dot_slices(a, b),
    )
}

/// One step for one row, given `product` = p A. `squares` holds ‖r‖². Returns how far the loss fell.
#[inline(always)]
fn conjugate_row(x: &mut [f32], r: &mut [f32], p: &mut [f32], squares: &mut f64, product: &[f32], kept: &[u8]) -> f64 {
    let curvature = dot(p, product);
    if curvature <= 0.0 || *squares == 0.0 {
        *squares = 0.0;
        return 0.0;
    }
    let length = *squares / curvature;
    let step = length as f32;
    x.iter_mut().zip(p.iter()).for_each(|(x, p)| *x += step * p);
    for ((r, product), kept) in r.iter_mut().zip(product).zip(kept) {
        *r = f32::from(*kept) * (*r - step * product);
    }
    let before = std::mem::replace(squares, dot(r, r));
    let carry = (*squares / before) as f32;
    p.iter_mut().zip(r.iter()).for_each(|(p, r)| *p = r + carry * *p);
    length * before
}

/// A step of conjugate gradients on every row, each with its own scalars. Lowers each row's entry of `losses`.
#[napi(catch_unwind)]
pub fn conjugate_step(
    mut x: Out<f32>,
    mut residual: Out<f32>,
    mut direction: Out<f32>,
    mut squares: Out<f64>,
    mut losses: Out<f64>,
    product: In<f32>,
    kept: In<u8>,
) {
    let shapes = [residual.shape(), direction.shape(), product.shape()];
    assert!(shapes == [x.shape(); 3] && kept.len() == x.len(), "the shapes differ");
    assert!(squares.len() == x.rows && losses.len() == x.rows, "one sum per row is needed");
    let cols = x.cols.max(1);
    parallel(|| {
        let written = (x.par_chunks_mut(cols), residual.par_chunks_mut(cols), direction.par_chunks_mut(cols));
        (written, squares.par_iter_mut(), losses.par_iter_mut(), product.par_chunks(cols), kept.par_chunks(cols))
            .into_par_iter()
            .for_each(|((x, r, p), squares, loss, product, kept)| {
                *loss -= simd().dispatch(
                    #[inline(always)]
                    || conjugate_row(x, r, p, squares, product, kept),
                );
            });
    });
}
