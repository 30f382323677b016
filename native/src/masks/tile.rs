//! Groups of M weights turned on their side, so that each vector lane works on one group.

use napi_derive::napi;

/// Groups per tile.
pub const LANES: usize = 64;
/// Tiles per task.
pub const TILES: usize = 64;

/// One value for each group of a tile.
pub type Lanes = [f32; LANES];

#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct Groups {
    pub keep: u32,
    pub of: u32,
}

impl Groups {
    /// N and M, checked against the lengths of a kernel's arrays.
    pub fn sizes(self, lengths: &[usize]) -> (usize, usize) {
        let (keep, of) = (self.keep as usize, self.of as usize);
        assert!(0 < keep && keep < of && lengths[0].is_multiple_of(of), "the groups do not fit");
        assert!(lengths.iter().all(|length| *length == lengths[0]), "the shapes differ");
        (keep, of)
    }
}

pub fn rows(count: usize) -> Vec<Lanes> {
    vec![[0.0; LANES]; count]
}

/// `tile[j][g]` = entry j of group g. In a short tile the other lanes keep what they held.
#[inline(always)]
pub fn spread(tile: &mut [Lanes], flat: &[f32]) {
    if let ([a, b, c, d], true) = (&mut *tile, flat.len() == 4 * LANES) {
        for g in 0..LANES {
            (a[g], b[g], c[g], d[g]) = (flat[4 * g], flat[4 * g + 1], flat[4 * g + 2], flat[4 * g + 3]);
        }
        return;
    }
    for (g, group) in flat.chunks_exact(tile.len()).enumerate() {
        tile.iter_mut().zip(group).for_each(|(row, value)| row[g] = *value);
    }
}

/// The inverse of `spread`.
#[inline(always)]
pub fn collect(flat: &mut [f32], tile: &[Lanes]) {
    if let ([a, b, c, d], true) = (tile, flat.len() == 4 * LANES) {
        for g in 0..LANES {
            (flat[4 * g], flat[4 * g + 1], flat[4 * g + 2], flat[4 * g + 3]) = (a[g], b[g], c[g], d[g]);
        }
        return;
    }
    for (g, group) in flat.chunks_exact_mut(tile.len()).enumerate() {
        group.iter_mut().zip(tile).for_each(|(value, row)| *value = row[g]);
    }
}
