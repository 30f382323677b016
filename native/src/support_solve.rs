//! One exact least-squares solve per row, each on its own subset of the inputs.

use crate::args::{In, Out};
use crate::runtime::parallel;
use dense::reborrow::{Reborrow, ReborrowMut};
use dense::{MatMut, Par, Real};
use napi_derive::napi;
use rayon::prelude::*;

/// Replaces each row b by the x that is zero where `support` is not `wanted`, and elsewhere solves x · a = b.
/// False if a part of `a` is not positive definite.
#[napi(catch_unwind)]
pub fn solve_on_support(mut b: Out<f64>, a: In<f64>, support: In<u8>, wanted: u8) -> bool {
    let n = b.cols;
    assert!(a.shape() == (n, n) && support.len() == b.len(), "the shapes differ");
    let solve = |part: &mut Vec<f64>, (row, support): (&mut [f64], &[u8])| {
        let chosen: Vec<usize> = (0..n).filter(|j| support[*j] == wanted).collect();
        let size = chosen.len();
        let mut x: Vec<f64> = chosen.iter().map(|j| row[*j]).collect();
        part.resize(size * size, 0.0);
        for (k, column) in part.chunks_exact_mut(size.max(1)).enumerate() {
            let from = &a[chosen[k] * n..][..n];
            column[k..].iter_mut().zip(&chosen[k..]).for_each(|(to, j)| *to = from[*j]);
        }
        let mut factor = MatMut::from_column_major_slice_mut(part, size, size);
        if f64::cholesky_in_place(factor.rb_mut(), Par::Seq).is_err() {
            return false;
        }
        let mut solution = MatMut::from_column_major_slice_mut(&mut x, size, 1);
        f64::solve_lower_in_place(factor.rb(), solution.rb_mut(), Par::Seq);
        f64::solve_upper_in_place(factor.rb().transpose(), solution, Par::Seq);
        row.fill(0.0);
        chosen.iter().zip(x).for_each(|(j, x)| row[*j] = x);
        true
    };
    parallel(|| b.par_chunks_mut(n).zip(support.par_chunks(n)).map_init(Vec::new, solve).all(|solved| solved))
}
