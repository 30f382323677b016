//! The greedy loop of ExactOBS and OBQ: in each row, fix the cheapest weight and refit the others.
//!
//! Each row downdates its own copy C of H⁻¹, which is a pivoted Cholesky factorization of it. A step reads only one
//! column and the diagonal, so the rank-one updates wait in a panel and reach C in one product, which also drops the
//! closed inputs. A row can be left after any such round and taken up again.

use crate::args::{In, Out};
use crate::float::Float;
use crate::greedy_pick::{CLOSED, Picker};
use crate::grid::{CodeRange, byte_of, value_of};
use crate::runtime::{parallel, simd};
use dense::{MatMut, MatRef, Par};
use napi_derive::napi;
use rayon::prelude::*;

/// Steps per round.
const PANEL: usize = 48;
const CHUNK: usize = 64;

#[napi(object, object_to_js = false)]
pub struct GreedyGrid {
    pub codes: Out<u8>,
    pub levels: In<f32>,
    pub groups: In<i32>,
    pub range: CodeRange,
}

#[napi(object, object_to_js = false)]
pub struct GreedyJob {
    /// [rows, in]
    pub weights: In<f32>,
    /// How many consecutive weights go together as one unit.
    pub unit: u32,
    /// If not 0, only `remove` of every `group` weights are taken.
    pub group: u32,
    pub remove: u32,
    /// Weights are fixed at zero, or on this grid.
    pub grid: Option<GreedyGrid>,
    /// [rows, steps]: the unit that each step takes, and by how much it raises the row's loss.
    pub order: Out<i32>,
    pub losses: Out<f32>,
    /// [rows, in]: the inputs that are still open.
    pub inputs: Out<i32>,
    /// [rows, 2]: the steps taken, and the inputs left.
    pub counts: Out<i32>,
}

/// A row between two rounds. Its first `open` positions are in use.
struct Row<'a, T> {
    /// The lower triangle of C.
    matrix: &'a mut [T],
    stride: usize,
    weights: &'a mut [T],
    inputs: &'a mut [i32],
    open: usize,
    steps: usize,
    order: &'a mut [i32],
    losses: &'a mut [f32],
    codes: &'a mut [u8],
}

/// column −= Σ u · u[p] over the rows u of the panel, whose length is a multiple of `LANES`.
#[inline(always)]
pub fn subtract_pending<T: Float, const LANES: usize>(column: &mut [T], panel: &[T], p: usize) {
    let width = column.len();
    for (index, chunk) in column.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let mut sums = *chunk;
        for u in panel.chunks_exact(width) {
            let (share, part) = (u[p], &u.as_chunks::<LANES>().0[index]);
            sums = std::array::from_fn(|lane| sums[lane] - part[lane] * share);
        }
        *chunk = sums;
    }
}

impl<T: Float> Row<'_, T> {
    /// Fixes position p at `value`, and appends u = C[:, p] / √C_pp to the panel. Returns the loss, if C_pp > 0.
    #[inline(always)]
    fn step(&mut self, p: usize, value: T, panel: &mut Vec<T>, band: &mut [T]) -> Option<f64> {
        let (open, pending) = (self.open, panel.len());
        panel.extend_from_slice(&self.matrix[p * self.stride..][..p]);
        panel.extend((p..open).map(|i| self.matrix[i * self.stride + p]));
        panel.resize(pending + open.next_multiple_of(CHUNK), T::default());
        let (earlier, u) = panel.split_at_mut(pending);
        subtract_pending::<T, CHUNK>(u, earlier, p);
        let pivot: f64 = u[p].into();
        if !(pivot > 0.0 && pivot.is_finite()) {
            return None;
        }
        let error = (self.weights[p] - value).into() / pivot.sqrt();
        let (scale, shift) = (T::of(1.0 / pivot.sqrt()), T::of(error));
        for (u, weight) in u[..open].iter_mut().zip(self.weights.iter_mut()) {
            *u = *u * scale;
            *weight = *weight - *u * shift;
        }
        for (offset, diagonal) in band.chunks_exact_mut(open).enumerate() {
            for (entry, (a, b)) in diagonal[offset..].iter_mut().zip(u[offset..].iter().zip(u.iter())) {
                *entry = *entry - *a * *b;
            }
        }
        self.inputs[p] = CLOSED;
        Some(error * error)
    }

    /// Fills the closed positions from the end, and subtracts the panel's updates from what is left of C.
    fn flush(&mut self, panel: &mut [T]) {
        let (open, stride, width) = (self.open, self.stride, self.open.next_multiple_of(CHUNK));
        let left = self.inputs[..open].iter().filter(|input| **input != CLOSED).count();
        let holes = (0..left).filter(|j| self.inputs[*j] == CLOSED);
        let moves: Vec<(usize, usize)> = holes.zip((left..open).filter(|j| self.inputs[*j] != CLOSED)).collect();
        let (head, tail) = self.matrix.split_at_mut(left * stride);
        let moved = |from: usize, j: usize| tail[(from.max(j) - left) * stride + from.min(j)];
        let mut passed = 0;
        for (i, row) in head.chunks_exact_mut(stride).enumerate() {
            let mut source = i;
            if let Some(&(_, from)) = moves.get(passed).filter(|(hole, _)| *hole == i) {
                row[..i].copy_from_slice(&tail[(from - left) * stride..][..i]);
                (source, passed) = (from, passed + 1);
            }
            moves[..passed].iter().for_each(|&(hole, from)| row[hole] = moved(from, source));
        }
        for &(hole, from) in &moves {
            (self.weights[hole], self.inputs[hole]) = (self.weights[from], self.inputs[from]);
            panel.chunks_exact_mut(width).for_each(|u| u[hole] = u[from]);
        }
        let updates = MatRef::from_row_major_slice(panel, panel.len() / width, width).subcols(0, left);
        let matrix = MatMut::from_row_major_slice_mut(head, left, stride).subcols_mut(0, left);
        T::gemm_lower(matrix, updates.transpose(), updates, T::of(-1.0), true, Par::Seq);
        self.open = left;
    }

    /// Takes up to a panel of steps. None if rounding has made C indefinite.
    #[inline(always)]
    fn round(&mut self, picker: &mut Picker, panel: &mut Vec<T>, band: &mut Vec<T>) -> Option<()> {
        let (open, unit) = (self.open, picker.unit);
        band.clear();
        for offset in 0..unit {
            band.extend((0..open).map(|j| self.matrix[j * self.stride + j.saturating_sub(offset)]));
        }
        panel.clear();
        picker.begin_round(&self.inputs[..open]);
        for _ in 0..PANEL.div_ceil(unit).min(self.order.len() - self.steps) {
            let first = picker.pick(&self.weights[..open], band, &self.inputs[..open])?;
            let input = self.inputs[first] as usize;
            let mut value = 0.0;
            if let Some((range, level)) = picker.level_at(first) {
                let code = range.nearest(self.weights[first].into() as f32, level);
                (self.codes[input], value) = (byte_of(code), value_of(code, level));
            }
            let mut loss = 0.0;
            for p in first..first + unit {
                loss += self.step(p, T::of(value.into()), panel, band)?;
            }
            (self.order[self.steps], self.losses[self.steps]) = ((input / unit) as i32, loss as f32);
            self.steps += 1;
            picker.close_full_group(input, &mut self.inputs[..open]);
        }
        if self.steps < self.order.len() {
            self.flush(panel);
        }
        Some(())
    }

    fn begin(&mut self, inverse: &[T], weights: &[f32]) {
        self.open = weights.len();
        for (i, (row, from)) in
            self.matrix.chunks_exact_mut(self.stride).zip(inverse.chunks_exact(self.open)).enumerate()
        {
            row[..=i].copy_from_slice(&from[..=i]);
            (self.weights[i], self.inputs[i]) = (T::of(weights[i].into()), i as i32);
        }
    }
}

/// Takes each row up to `rounds` rounds further; a row with no steps taken begins afresh.
fn advance<T: Float>(
    matrices: &mut Out<T>,
    weights: &mut Out<T>,
    inverse: &In<T>,
    job: &mut GreedyJob,
    rounds: u32,
) -> bool {
    let GreedyJob { weights: dense, unit, group, remove, grid, order, losses, inputs, counts } = job;
    let ((rows, n), stride, steps) = (dense.shape(), matrices.cols, order.cols);
    assert!(inverse.shape() == (n, n) && matrices.rows == rows * n && stride >= n, "the matrices have the wrong size");
    assert!(
        weights.shape() == (rows, n) && inputs.len() == rows * n && counts.len() == 2 * rows,
        "the state has the wrong size"
    );
    assert!(order.rows == rows && losses.shape() == (rows, steps), "the trace has the wrong size");
    let (codes, levels) =
        grid.as_mut().map(|grid| (&mut *grid.codes, (grid.range, &grid.levels, &*grid.groups))).unzip();
    let mut codes = codes.unwrap_or_default().chunks_mut(n);
    let state = matrices.chunks_mut(n * stride).zip(weights.chunks_mut(n)).zip(inputs.chunks_mut(n));
    let trace = order.chunks_mut(steps).zip(losses.chunks_mut(steps)).zip(counts.as_chunks_mut::<2>().0);
    let mut work = Vec::new();
    for (((matrix, weights), inputs), ((order, losses), counts)) in state.zip(trace) {
        let ([steps, open], codes) = (counts.map(|count| count as usize), codes.next().unwrap_or_default());
        work.push((Row { matrix, stride, weights, inputs, open, steps, order, losses, codes }, counts));
    }
    let run = |(i, (mut row, counts)): (usize, (Row<T>, &mut [i32; 2]))| {
        if row.steps == 0 {
            row.begin(inverse, &dense[i * n..][..n]);
        }
        let grid = levels.map(|(range, levels, groups)| (range, levels[i * levels.cols..].as_chunks().0, groups));
        let mut picker = Picker::new(n, *unit as usize, (*group as usize, *remove), grid, &row.order[..row.steps]);
        let (mut panel, mut band) = (Vec::with_capacity(PANEL * (n + CHUNK)), Vec::new());
        let sound = (0..rounds).all(|_| {
            row.steps == steps
                || simd().dispatch(
                    #[inline(always)]
                    || row.round(&mut picker, &mut panel, &mut band).is_some(),
                )
        });
        *counts = [row.steps as i32, row.open as i32];
        sound
    };
    parallel(|| work.into_par_iter().enumerate().all(run))
}

/// False if rounding has made a row's C indefinite.
#[napi(catch_unwind)]
pub fn advance_greedy32(
    mut matrices: Out<f32>,
    mut weights: Out<f32>,
    inverse: In<f32>,
    mut job: GreedyJob,
    rounds: u32,
) -> bool {
    advance(&mut matrices, &mut weights, &inverse, &mut job, rounds)
}

#[napi(catch_unwind)]
pub fn advance_greedy64(
    mut matrices: Out<f64>,
    mut weights: Out<f64>,
    inverse: In<f64>,
    mut job: GreedyJob,
    rounds: u32,
) -> bool {
    advance(&mut matrices, &mut weights, &inverse, &mut job, rounds)
}
