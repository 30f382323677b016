//! Which weight the greedy loop takes next. Ties go to the lower input.

use crate::float::Float;
use crate::grid::{CodeRange, Level, value_of};

/// Stands in for the input of a position that can no longer be taken.
pub const CLOSED: i32 = -1;

/// A row's levels, with the tile column of each input.
pub type RowGrid<'a> = (CodeRange, &'a [Level], &'a [i32]);

pub struct Picker<'a> {
    pub unit: usize,
    /// N:M takes `.1` of every `.0` inputs.
    quota: (usize, u32),
    taken: Vec<u32>,
    grid: Option<RowGrid<'a>>,
    /// The scales, zero points and offsets by position.
    levels: [Vec<f32>; 3],
    /// By position; never negative, so their bits order as they do.
    scores: Vec<f32>,
    excesses: Vec<f32>,
    block: Vec<f64>,
}

/// The open position with the least key, and that key. Inputs and positions are below 2¹⁶.
#[inline(always)]
fn least(keys: impl Iterator<Item = u32>, inputs: &[i32]) -> (usize, u32) {
    // CLOSED widens to all ones, which no open position can match.
    let packed = keys
        .zip(inputs)
        .enumerate()
        .map(|(position, (key, input))| (u64::from(key) << 32) | ((i64::from(*input) as u64) << 16) | position as u64);
    let best = packed.fold(u64::MAX, u64::min);
    ((best & 0xffff) as usize, (best >> 32) as u32)
}

impl<'a> Picker<'a> {
    pub fn new(n: usize, unit: usize, quota: (usize, u32), grid: Option<RowGrid<'a>>, order: &[i32]) -> Self {
        assert!(n <= 1 << 16 && n.is_multiple_of(unit), "the row cannot be cut into units");
        let mut taken = vec![0; n.checked_div(quota.0).unwrap_or(0)];
        if quota.0 > 0 {
            order.iter().for_each(|input| taken[*input as usize / quota.0] += 1);
        }
        let (scores, excesses, block) = (vec![f32::INFINITY; n], vec![0.0; n], vec![0.0; (unit + 1) * unit]);
        Self { unit, quota, taken, grid, levels: Default::default(), scores, excesses, block }
    }

    pub fn begin_round(&mut self, inputs: &[i32]) {
        let Some((_, levels, groups)) = self.grid else { return };
        for (part, values) in self.levels.iter_mut().enumerate() {
            values.clear();
            values.extend(inputs.iter().map(|input| levels[groups[*input as usize] as usize][part]));
        }
    }

    pub fn level_at(&self, position: usize) -> Option<(CodeRange, Level)> {
        self.grid.map(|(range, ..)| (range, self.levels.each_ref().map(|values| values[position])))
    }

    /// The weights that a full group keeps can no longer change any choice, so they are closed with it.
    #[inline(always)]
    pub fn close_full_group(&mut self, input: usize, inputs: &mut [i32]) {
        let (size, remove) = self.quota;
        let Some(group) = input.checked_div(size) else { return };
        self.taken[group] += 1;
        if self.taken[group] == remove {
            let members = (group * size) as i32..((group + 1) * size) as i32;
            inputs.iter_mut().for_each(|input| *input = if members.contains(input) { CLOSED } else { *input });
        }
    }

    /// wᵀ (C_PP)⁻¹ w for the unit P that begins at `first`, by elimination on C_PP with w as its last row.
    fn block_score<T: Float>(&mut self, weights: &[T], band: &[T], first: usize) -> f32 {
        let (unit, block) = (self.unit, &mut self.block);
        for i in 0..unit {
            (0..=i).for_each(|j| block[i * unit + j] = band[(i - j) * weights.len() + first + i].into());
            block[unit * unit + i] = weights[first + i].into();
        }
        let mut score = 0.0;
        for k in 0..unit {
            let reciprocal = 1.0 / block[k * unit + k];
            score += block[unit * unit + k].powi(2) * reciprocal;
            for i in k + 1..=unit {
                let share = block[i * unit + k] * reciprocal;
                (k + 1..unit.min(i + 1)).for_each(|j| block[i * unit + j] -= share * block[j * unit + k]);
            }
        }
        score as f32
    }

    /// OBQ: exact zeros first, so that they never move; then any weight more than half a step off the grid.
    #[inline(always)]
    fn pick_to_round<T: Float>(&mut self, range: CodeRange, weights: &[T], diagonal: &[T], inputs: &[i32]) -> usize {
        let open = weights.len();
        let [scales, zeros, offsets] = self.levels.each_ref().map(|values| &values[..open]);
        let (scores, excesses) = (&mut self.scores[..open], &mut self.excesses[..open]);
        for j in 0..open {
            let (weight, level) = (weights[j].into() as f32, [scales[j], zeros[j], offsets[j]]);
            let error = (weight - value_of(range.nearest(weight, level), level)).abs();
            let score = error * error / diagonal[j].into() as f32;
            scores[j] = if weight == 0.0 { score } else { score.max(f32::MIN_POSITIVE) };
            excesses[j] = if error > scales[j].abs() / 2.0 { error } else { 0.0 };
        }
        let (cheapest, score) = least(scores.iter().map(|score| score.to_bits()), inputs);
        let (outlier, excess) = least(excesses.iter().map(|excess| i32::MAX as u32 - excess.to_bits()), inputs);
        if score != 0 && excess < i32::MAX as u32 { outlier } else { cheapest }
    }

    /// The first position of the next unit. `band` holds C[j, j − d] in its row d. None if an open C_jj ≤ 0.
    #[inline(always)]
    pub fn pick<T: Float>(&mut self, weights: &[T], band: &[T], inputs: &[i32]) -> Option<usize> {
        let diagonal = &band[..weights.len()];
        let sound = diagonal.iter().zip(inputs).map(|(entry, input)| (*entry > T::default()) | (*input == CLOSED));
        if !sound.fold(true, |all, sound| all & sound) {
            return None;
        }
        if let Some((range, ..)) = self.grid {
            return Some(self.pick_to_round(range, weights, diagonal, inputs));
        }
        if self.unit == 1 {
            for (score, (weight, entry)) in self.scores.iter_mut().zip(weights.iter().zip(diagonal)) {
                *score = (*weight * *weight / *entry).into() as f32;
            }
        } else {
            for first in (0..weights.len()).step_by(self.unit).filter(|first| inputs[*first] != CLOSED) {
                self.scores[first] = self.block_score(weights, band, first);
            }
        }
        let (position, _) = least(self.scores.iter().map(|score| score.to_bits()), inputs);
        Some(position - position % self.unit)
    }
}
