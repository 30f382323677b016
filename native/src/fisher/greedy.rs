//! Greedy OBS inside one block, as a pivoted Cholesky factorization of C = F⁻¹.

use crate::greedy::subtract_pending;

const CHUNK: usize = 32;

#[derive(Default)]
pub struct Greedy {
    /// C, as a column-major lower triangle.
    pub inverse: Vec<f64>,
    /// [steps, size rounded up to `CHUNK`]: C[:, p] / √C_pp of each step.
    panel: Vec<f64>,
    weights: Vec<f64>,
    diagonal: Vec<f64>,
    /// 0 where a weight may be taken next, else infinite.
    barriers: Vec<f64>,
    costs: Vec<f64>,
    taken: Vec<usize>,
}

impl Greedy {
    /// Removes weight p, and returns the rise in loss. None if rounding has made C indefinite.
    #[inline(always)]
    fn remove(&mut self, p: usize) -> Option<f64> {
        let (size, pending) = (self.weights.len(), self.panel.len());
        self.panel.extend((0..p).map(|j| self.inverse[j * size + p]));
        self.panel.extend_from_slice(&self.inverse[p * size..][p..size]);
        self.panel.resize(pending + size.next_multiple_of(CHUNK), 0.0);
        let (earlier, u) = self.panel.split_at_mut(pending);
        subtract_pending::<f64, CHUNK>(u, earlier, p);
        let scale = (u[p] > 0.0).then(|| 1.0 / u[p].sqrt())?;
        let error = self.weights[p] * scale;
        for ((u, weight), diagonal) in u.iter_mut().zip(&mut self.weights).zip(&mut self.diagonal) {
            *u *= scale;
            *weight -= *u * error;
            *diagonal -= *u * *u;
        }
        Some(error * error / 2.0)
    }

    #[inline(always)]
    fn cheapest(&mut self) -> Option<usize> {
        let entries = self.weights.iter().zip(&self.diagonal).zip(&self.barriers);
        self.costs.clear();
        self.costs.extend(entries.map(|((w, c), barrier)| w * w / c.max(f64::MIN_POSITIVE) + barrier));
        // Costs are not negative, so they order as their bits do, whose minimum can be vectorized.
        let least = self.costs.iter().map(|cost| cost.to_bits()).min()?;
        self.costs.iter().position(|cost| cost.to_bits() == least).filter(|p| self.costs[*p].is_finite())
    }

    /// Scores each weight by the block's loss once it is gone, taking at most `remove` of every `group` weights.
    /// Scores rise strictly from step to step, so the lowest ones are always a prefix of the order. A weight that
    /// is not `kept` scores 0, and must be uncoupled from the others. One that stays scores as if it went next.
    #[inline(always)]
    pub fn score(
        &mut self,
        scores: &mut [f32],
        weights: &[f32],
        kept: &[u8],
        (group, remove): (usize, usize),
    ) -> Option<()> {
        let size = weights.len();
        self.panel.clear();
        self.weights.clear();
        self.weights.extend(weights.iter().map(|weight| f64::from(*weight)));
        self.diagonal.clear();
        self.diagonal.extend(self.inverse.iter().step_by(size + 1));
        self.taken.clear();
        self.taken.extend(kept.chunks(group).map(|kept| kept.iter().filter(|kept| **kept == 0).count()));
        self.barriers.clear();
        let is_open = |j: usize| kept[j] != 0 && self.taken[j / group] < remove;
        self.barriers.extend((0..size).map(|j| if is_open(j) { 0.0 } else { f64::INFINITY }));
        scores.fill(0.0);
        let (mut total, mut last) = (0.0, 0f32);
        while let Some(p) = self.cheapest() {
            total += self.remove(p)?;
            last = (total as f32).max(last.next_up());
            (scores[p], self.barriers[p]) = (last, f64::INFINITY);
            self.taken[p / group] += 1;
            if self.taken[p / group] == remove {
                self.barriers.chunks_mut(group).nth(p / group)?.fill(f64::INFINITY);
            }
        }
        for j in (0..size).filter(|j| kept[*j] != 0) {
            if scores[j] == 0.0 {
                let next = self.weights[j].powi(2) / (2.0 * self.diagonal[j]);
                scores[j] = ((total + next) as f32).max(last.next_up());
            }
        }
        Some(())
    }
}
