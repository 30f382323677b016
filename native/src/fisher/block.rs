//! One diagonal block of F = λ I + Gᵀ G / m, factored in float64.
//!
//! A block no wider than m is factored itself. A wider one goes through Woodbury's identity,
//! F⁻¹ = (I − Gᵀ K⁻¹ G) / λ with K = λ m I + G Gᵀ, a tile of G's columns at a time.

use super::Fisher;
use dense::reborrow::{Reborrow, ReborrowMut};
use dense::{MatMut, MatRef, Par, Real};
use std::ops::Range;

const TILE: usize = 512;

/// Buffers that one thread uses for block after block. Square ones are column-major lower triangles.
#[derive(Default)]
pub struct Scratch {
    tile: Vec<f64>,
    factor: Vec<f64>,
    inverted: Vec<f64>,
    product: Vec<f64>,
}

pub struct Block<'a> {
    pub fisher: &'a Fisher,
    pub columns: Range<usize>,
    pub scratch: &'a mut Scratch,
    pub par: Par,
}

pub fn square(buffer: &mut Vec<f64>, size: usize) -> MatMut<'_, f64> {
    buffer.resize(size * size, 0.0);
    MatMut::from_column_major_slice_mut(buffer, size, size)
}

fn column(values: &mut [f64]) -> MatMut<'_, f64> {
    let length = values.len();
    MatMut::from_column_major_slice_mut(values, length, 1)
}

/// Some columns of the gradients, in float64; zero where `kept` is.
pub fn widen<'a>(
    tile: &'a mut Vec<f64>,
    from: MatRef<f32>,
    columns: Range<usize>,
    kept: Option<&[u8]>,
) -> MatMut<'a, f64> {
    tile.clear();
    for row in from.subcols(columns.start, columns.len()).row_iter() {
        let values = row.try_as_row_major().expect("gradients are stored by rows").as_slice().iter();
        match kept {
            Some(kept) => tile.extend(values.zip(kept).map(|(value, kept)| f64::from(*value) * f64::from(*kept))),
            None => tile.extend(values.map(|value| f64::from(*value))),
        }
    }
    MatMut::from_row_major_slice_mut(tile, from.nrows(), columns.len())
}

impl<'a> Block<'a> {
    /// The gradients, if Woodbury's identity is the cheaper way.
    fn few_gradients(&self) -> Option<MatRef<'a, f32>> {
        let gradients = self.fisher.gradients.as_ref().filter(|gradients| gradients.rows < self.columns.len())?;
        Some(gradients.view().subcols(self.columns.start, self.columns.len()))
    }

    fn tiles(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let size = self.columns.len();
        (0..size).step_by(TILE).map(move |start| start..size.min(start + TILE))
    }

    /// Writes F where its factor will be.
    fn form(&mut self) {
        let (Fisher { gradients, sums, count, size, damping, .. }, width) = (self.fisher, self.columns.len());
        let Scratch { tile, factor, .. } = self.scratch;
        let (matrix, share) = (square(factor, width), 1.0 / f64::from(*count));
        if let Some(gradients) = gradients {
            let g = widen(tile, gradients.view(), self.columns.clone(), None);
            f64::gemm_lower(matrix, g.rb().transpose(), g.rb(), share, false, self.par);
        } else if let Some(sums) = sums {
            let mut packed = sums[self.columns.start / *size as usize * sums.cols..].iter();
            for (j, column) in factor.chunks_exact_mut(width).enumerate() {
                column[j..].iter_mut().zip(&mut packed).for_each(|(entry, sum)| *entry = sum * share);
            }
        }
        factor.iter_mut().step_by(width + 1).for_each(|entry| *entry += damping);
    }

    /// Writes K, over the kept columns, where its factor will be.
    fn form_kernel(&mut self, g: MatRef<f32>, kept: Option<&[u8]>) {
        for part in self.tiles() {
            let tile = widen(&mut self.scratch.tile, g, part.clone(), kept.map(|kept| &kept[part.clone()]));
            let kernel = square(&mut self.scratch.factor, g.nrows());
            f64::gemm_lower(kernel, tile.rb(), tile.rb().transpose(), 1.0, part.start > 0, self.par);
        }
        let shift = self.fisher.damping * f64::from(self.fisher.count);
        self.scratch.factor.iter_mut().step_by(g.nrows() + 1).for_each(|entry| *entry += shift);
    }

    fn factor_in_place(&mut self) -> Option<()> {
        let size = self.scratch.factor.len().isqrt();
        f64::cholesky_in_place(square(&mut self.scratch.factor, size), self.par).ok()
    }

    /// Comes before `diagonal` and `times_inverse`. None if rounding has made the matrix indefinite.
    pub fn factor(&mut self) -> Option<()> {
        match self.few_gradients() {
            Some(g) => self.form_kernel(g, None),
            None => self.form(),
        }
        self.factor_in_place()
    }

    fn solve(factor: &[f64], x: &mut [f64]) {
        let lower = MatRef::from_column_major_slice(factor, x.len(), x.len());
        f64::solve_lower_in_place(lower, column(x), Par::Seq);
        f64::solve_upper_in_place(lower.transpose(), column(x), Par::Seq);
    }

    /// x = keep · x + scale · Gᵀ K⁻¹ G x.
    fn through_kernel(&mut self, g: MatRef<f32>, x: &mut [f64], keep: f64, scale: f64) {
        let (tiles, refills) = (self.tiles(), self.tiles());
        let Scratch { tile, factor, product, .. } = self.scratch;
        product.resize(g.nrows(), 0.0);
        for part in tiles {
            let tile = widen(tile, g, part.clone(), None);
            f64::gemm(column(product), tile.rb(), column(&mut x[part.clone()]).rb(), 1.0, part.start > 0, Par::Seq);
        }
        Self::solve(factor, product);
        x.iter_mut().for_each(|entry| *entry *= keep);
        for part in refills {
            let tile = widen(tile, g, part.clone(), None);
            f64::gemm(column(&mut x[part]), tile.rb().transpose(), column(product).rb(), scale, true, Par::Seq);
        }
    }

    pub fn times_inverse(&mut self, x: &mut [f64]) {
        match self.few_gradients() {
            Some(g) => self.through_kernel(g, x, 1.0 / self.fisher.damping, -1.0 / self.fisher.damping),
            None => Self::solve(&self.scratch.factor, x),
        }
    }

    fn invert_factor(&mut self) {
        let size = self.scratch.factor.len().isqrt();
        let Scratch { factor, inverted, .. } = self.scratch;
        f64::invert_lower(square(inverted, size), square(factor, size).rb(), self.par);
    }

    /// The diagonal of F⁻¹. None if cancellation has left an entry that is not positive.
    pub fn diagonal(&mut self, diagonal: &mut [f64]) -> Option<()> {
        if let Some(g) = self.few_gradients() {
            diagonal.fill(1.0);
            for part in self.tiles() {
                let Scratch { tile, factor, .. } = self.scratch;
                f64::solve_lower_in_place(square(factor, g.nrows()).rb(), widen(tile, g, part.clone(), None), self.par);
                for row in tile.chunks_exact(part.len()) {
                    diagonal[part.clone()].iter_mut().zip(row).for_each(|(entry, z)| *entry -= z * z);
                }
            }
            diagonal.iter_mut().for_each(|entry| *entry /= self.fisher.damping);
        } else {
            self.invert_factor();
            for (j, column) in self.scratch.inverted.chunks_exact(diagonal.len()).enumerate() {
                diagonal[j] = column[j..].iter().map(|entry| entry * entry).sum();
            }
        }
        diagonal.iter().all(|entry| *entry > 0.0).then_some(())
    }

    /// The lower triangle of F⁻¹.
    pub fn inverse(&mut self, inverse: &mut Vec<f64>) -> Option<()> {
        let size = self.columns.len();
        self.form();
        self.factor_in_place()?;
        self.invert_factor();
        f64::inverse_from_inverted_factor(
            square(inverse, size),
            square(&mut self.scratch.inverted, size).rb(),
            self.par,
        );
        Some(())
    }

    /// Takes x, which is zero on the kept set K, to (F_KK)⁻¹ (F x)_K there. Its other entries mean nothing after.
    pub fn compensate(&mut self, x: &mut [f64], kept: &[u8]) -> Option<()> {
        if let Some(g) = self.few_gradients() {
            self.form_kernel(g, Some(kept));
            self.factor_in_place()?;
            self.through_kernel(g, x, 0.0, 1.0);
            return Some(());
        }
        self.form();
        let size = kept.len();
        let Scratch { factor, inverted: part, product, .. } = self.scratch;
        let (chosen, gone): (Vec<usize>, Vec<usize>) = (0..size).partition(|j| kept[*j] != 0);
        let entry = |i: usize, j: usize| factor[i.min(j) * size + i.max(j)];
        product.clear();
        product.extend(chosen.iter().map(|i| gone.iter().map(|j| entry(*i, *j) * x[*j]).sum::<f64>()));
        let mut matrix = square(part, chosen.len());
        for (k, j) in chosen.iter().enumerate() {
            chosen.iter().enumerate().skip(k).for_each(|(l, i)| matrix[(l, k)] = entry(*i, *j));
        }
        f64::cholesky_in_place(matrix.rb_mut(), self.par).ok()?;
        Self::solve(part, product);
        chosen.iter().zip(product).for_each(|(j, change)| x[*j] = *change);
        Some(())
    }
}
