//! ARMOR's passes over A S B, for block-diagonal A and B. The core S is stored tile after tile, by block rows.

mod band;
pub mod regroup;
mod small;

use crate::adam::{AdamStep, Moments};
use crate::args::{In, Out};
use crate::linalg::transpose_into;
use crate::runtime::{parallel, simd};
use band::{Band, CoreAdam, Shared};
use napi_derive::napi;
use pulp::{Arch, Simd, WithSimd};
use rayon::prelude::*;
use regroup::Regroup;
use small::Left::{Plain, Transposed};
use small::{Aligned, Onto, any_product, product};

#[napi(object, object_to_js = false)]
pub struct ArmorFactors {
    /// [rows, height]
    pub left: In<f32>,
    pub core: Out<f32>,
    pub kept: Out<u8>,
    /// [cols, width]
    pub right: In<f32>,
}

impl ArmorFactors {
    /// The height and the width of a tile.
    fn tile(&self) -> (usize, usize) {
        let ((rows, height), (cols, width)) = (self.left.shape(), self.right.shape());
        assert!(self.core.shape() == (rows, cols) && self.kept.len() == rows * cols, "the factors do not multiply");
        assert!(rows * cols > 0 && rows.is_multiple_of(height) && cols.is_multiple_of(width), "the blocks do not fit");
        (height, width)
    }
}

#[napi(object, object_to_js = false)]
pub struct ArmorLoss {
    /// √d
    pub roots: In<f32>,
    /// −T √D, in tiles.
    pub offset: In<f32>,
    /// For a loss that is E · weighted, with `weighted` linear in E: that matrix, in rows.
    pub weighted: Option<In<f32>>,
}

#[napi(object, object_to_js = false)]
pub struct ArmorGradients {
    pub left: Out<f32>,
    /// Receives the next core instead, if the sweep takes Adam's step.
    pub core: Out<f32>,
    pub right: Out<f32>,
    /// [bands, cols · width]: a fixed number of partial sums, so that threads do not change the result.
    pub shares: Out<f32>,
}

#[napi(object, object_to_js = false)]
pub struct ArmorCoreStep {
    pub moments: Moments,
    pub next_kept: Out<u8>,
    pub step: AdamStep,
    pub latent: Option<ArmorLatent>,
}

/// The step moves these unmasked values instead of the core, and leaves the next mask to the caller.
#[napi(object, object_to_js = false)]
pub struct ArmorLatent {
    pub values: Out<f32>,
    /// For each row, the gradient that a removed entry gains per unit of its value.
    pub decay: In<f32>,
}

impl ArmorCoreStep {
    fn bands(&mut self, band_rows: usize, rows: usize, cols: usize) -> impl Iterator<Item = CoreAdam<'_>> {
        let Self { moments: Moments { mean, square }, next_kept, step, latent } = self;
        assert_eq!([mean.len(), square.len(), next_kept.len()], [rows * cols; 3], "a moment has the wrong size");
        let size = band_rows * cols;
        let mut latents = latent.as_mut().map(|ArmorLatent { values, decay }| {
            assert!(values.len() == rows * cols && decay.len() == rows, "the latent core has the wrong size");
            values.chunks_mut(size).zip(decay.chunks(band_rows))
        });
        let parts = mean.chunks_mut(size).zip(square.chunks_mut(size)).zip(next_kept.chunks_mut(size));
        parts.map(move |((mean, square), next_kept)| CoreAdam {
            mean,
            square,
            next_kept,
            step: *step,
            latent: latents.as_mut().and_then(Iterator::next),
        })
    }
}

/// The widest vectors that a row of a tile fills.
fn simd_for(width: usize) -> Arch {
    match (simd().0, width % 16) {
        #[cfg(target_arch = "x86_64")]
        (Arch::V4(wide), 1..) => Arch::V3(*wide),
        (arch, _) => arch,
    }
}

/// to = block · diag(roots).
fn scale_block(to: &mut [f32], block: &[f32], roots: &[f32]) {
    for (to, row) in to.chunks_exact_mut(roots.len()).zip(block.chunks_exact(roots.len())) {
        to.iter_mut().zip(row).zip(roots).for_each(|((to, value), root)| *to = value * root);
    }
}

/// For each block column: B̃ = B √D, B̃ᵀ and B̃ B̃ᵀ.
fn block_columns(right: &In<f32>, roots: &[f32]) -> Aligned {
    let (w, mut columns) = (right.cols, Aligned::new(3 * right.len()));
    assert_eq!(roots.len(), right.rows, "one weight per column is needed");
    columns.par_chunks_mut(3 * w * w).enumerate().with_min_len(8).for_each(|(j, column)| {
        let (b, rest) = column.split_at_mut(w * w);
        let (transposed, q) = rest.split_at_mut(w * w);
        scale_block(b, &right[j * w * w..], &roots[j * w..][..w]);
        transpose_into(b, transposed, w, w);
        any_product(q, Onto::Zero, Plain(b), transposed, (w, w, w));
    });
    columns
}

/// Updates one group of every tile if asked to, then returns L and writes the gradients of L / 2.
#[napi(catch_unwind)]
pub fn armor_sweep(
    mut factors: ArmorFactors,
    loss: ArmorLoss,
    gradients: ArmorGradients,
    regroup: Option<Regroup>,
    mut adam: Option<ArmorCoreStep>,
) -> f64 {
    let ((height, width), (rows, cols)) = (factors.tile(), factors.core.shape());
    let ArmorGradients { mut left, mut core, mut right, mut shares } = gradients;
    let weighted = loss.weighted.as_deref();
    let lengths = [loss.offset.len(), weighted.unwrap_or(&loss.offset).len(), core.len()];
    assert_eq!(lengths, [rows * cols; 3], "a matrix has the wrong size");
    assert!(left.len() == rows * height && right.len() == cols * width, "a gradient has the wrong size");
    assert!(shares.rows > 0 && shares.cols == right.len(), "the partial sums have the wrong size");
    let fits = |Regroup { keep, of, .. }| (1..=of).contains(&keep) && width.is_multiple_of(of as usize);
    assert!(regroup.is_none_or(fits), "the groups do not fit");
    let band_rows = (rows / height).div_ceil(shares.rows) * height;
    let size = band_rows * cols;
    parallel(|| {
        let columns = block_columns(&factors.right, &loss.roots);
        let shared = Shared { height, width, cols, columns: &columns, regroup };
        let mut adams = adam.as_mut().map(|adam| adam.bands(band_rows, rows, cols));
        let inputs = factors.core.chunks_mut(size).zip(factors.kept.chunks_mut(size)).zip(loss.offset.chunks(size));
        let outputs =
            left.chunks_mut(band_rows * height).zip(shares.chunks_mut(cols * width)).zip(core.chunks_mut(size));
        let bands: Vec<Band> = (inputs.zip(outputs).enumerate())
            .map(|(index, (((core, kept), offset), ((left_gradient, right_gradient), output)))| Band {
                shared: &shared,
                first_tile: index * size / (height * width),
                left: &factors.left[index * band_rows * height..][..left_gradient.len()],
                core,
                kept,
                offset,
                weighted: weighted.map(|weighted| &weighted[index * size..]),
                left_gradient,
                right_gradient,
                output,
                adam: adams.as_mut().and_then(Iterator::next),
            })
            .collect();
        let losses: Vec<f64> =
            bands.into_par_iter().with_max_len(1).map(|band| simd_for(width).dispatch(band)).collect();
        right.par_chunks_mut(width * width).enumerate().with_min_len(8).for_each_init(Vec::new, |sum, (j, block)| {
            sum.clear();
            sum.resize(block.len(), 0.0);
            for share in shares.chunks(cols * width).take(losses.len()) {
                sum.iter_mut().zip(&share[j * block.len()..]).for_each(|(sum, part)| *sum += part);
            }
            scale_block(block, sum, &loss.roots[j * width..][..width]);
        });
        losses.iter().sum()
    })
}

struct BlockRow<'a> {
    residual: &'a mut [f32],
    a: &'a [f32],
    core: &'a [f32],
    offset: &'a [f32],
    right: &'a [f32],
    weights: &'a [f32],
    tile: (usize, usize),
}

impl WithSimd for BlockRow<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let ((h, w), cols) = (self.tile, self.right.len() / self.tile.1);
        let (mut v, mut e) = (Aligned::new(h * w), Aligned::new(h * w));
        let tiles = self.core.chunks_exact(h * w).zip(self.offset.chunks_exact(h * w));
        for (j, ((s, offset), b)) in tiles.zip(self.right.chunks_exact(w * w)).enumerate() {
            product(simd, &mut v, Onto::Zero, Plain(self.a), s, (h, h, w));
            product(simd, &mut e, Onto::Other(offset), Plain(&v), b, (h, w, w));
            for ((to, row), weight) in self.residual.chunks_exact_mut(cols).zip(e.chunks_exact(w)).zip(self.weights) {
                let ((to, to_rest), (row, rest)) = (S::as_mut_simd_f32s(&mut to[j * w..][..w]), S::as_simd_f32s(row));
                to.iter_mut().zip(row).for_each(|(to, e)| *to = simd.mul_f32s(*e, simd.splat_f32s(*weight)));
                to_rest.iter_mut().zip(rest).for_each(|(to, e)| *to = e * weight);
            }
        }
    }
}

/// residual = diag(weights) (A S B + offset), in rows; `offset` is in tiles.
#[napi(catch_unwind)]
pub fn armor_residual(mut residual: Out<f32>, factors: ArmorFactors, offset: In<f32>, weights: In<f32>) {
    let (h, w) = factors.tile();
    assert!(residual.shape() == factors.core.shape() && offset.len() == residual.len(), "the shapes differ");
    let size = h * residual.cols;
    parallel(|| {
        residual.par_chunks_mut(size).enumerate().for_each(|(i, residual)| {
            let (core, offset) = (&factors.core[i * size..][..size], &offset[i * size..][..size]);
            let (a, weights) = (&factors.left[i * h * h..][..h * h], &weights[i * h..][..h]);
            simd_for(w).dispatch(BlockRow { residual, a, core, offset, right: &factors.right, weights, tile: (h, w) });
        });
    });
}

fn norm(a: &[f32]) -> f64 {
    crate::elementwise::dot_slices(a, a).sqrt()
}

/// Bounds on the curvature of L / 2 in A, in B and in S: the inverse step sizes of sequential descent (Appendix D).
#[napi(catch_unwind)]
pub fn armor_curvatures(factors: ArmorFactors, roots: In<f32>) -> Vec<f64> {
    let ((h, w), cols) = (factors.tile(), factors.core.cols);
    let d: Vec<f32> = roots.iter().map(|root| root * root).collect();
    parallel(|| {
        let columns = block_columns(&factors.right, &roots);
        let block_row = |(a, core): (&[f32], &[f32])| {
            let (mut tile, mut flipped) = (vec![0.0; h * w], vec![0.0; h * w]);
            let mut square = vec![0.0; h.max(w).pow(2)];
            let mut gram_norm = |x: &[f32], rows: usize, cols: usize| {
                any_product(&mut square[..cols * cols], Onto::Zero, Transposed(x), x, (cols, rows, cols));
                norm(&square[..cols * cols])
            };
            let mut sums = [0.0, 0.0, gram_norm(a, h, h).powi(2)];
            for ((s, column), d) in core.chunks(h * w).zip(columns.chunks(3 * w * w)).zip(d.chunks(w)) {
                any_product(&mut tile, Onto::Zero, Plain(s), &column[..w * w], (h, w, w));
                transpose_into(&tile, &mut flipped, h, w);
                sums[0] += gram_norm(&flipped, w, h);
                any_product(&mut tile, Onto::Zero, Plain(a), s, (h, h, w));
                sums[1] += gram_norm(&tile, h, w) * norm(d);
            }
            sums
        };
        let rows: Vec<[f64; 3]> =
            factors.left.par_chunks(h * h).zip(factors.core.par_chunks(h * cols)).map(block_row).collect();
        let total = |index: usize| rows.iter().map(|sums| sums[index]).sum::<f64>();
        let right: f64 = columns.chunks(3 * w * w).map(|column| norm(&column[2 * w * w..]).powi(2)).sum();
        vec![total(0), total(1), (total(2) * right).sqrt()]
    })
}

/// Reorders a matrix of bytes from rows into tiles of `height` × `width`, or back.
#[napi(catch_unwind)]
pub fn armor_retile(mut to: Out<u8>, from: In<u8>, height: u32, width: u32, back: bool) {
    let ((rows, cols), h, w) = (from.shape(), height as usize, width as usize);
    assert!(to.len() == from.len() && rows.is_multiple_of(h) && cols.is_multiple_of(w), "the tiles do not fit");
    for row in 0..rows {
        for j in 0..cols / w {
            let (in_rows, in_tiles) = (row * cols + j * w, row / h * h * cols + (j * h + row % h) * w);
            let (target, source) = if back { (in_rows, in_tiles) } else { (in_tiles, in_rows) };
            to[target..][..w].copy_from_slice(&from[source..][..w]);
        }
    }
}

/// How many values of `array` come before the first that starts a cache line.
#[napi(catch_unwind)]
pub fn armor_misalignment(array: In<f32>) -> u32 {
    small::misalignment(&array) as u32
}
