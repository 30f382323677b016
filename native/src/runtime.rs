//! Threads and vector instructions, both chosen at run time.

use crate::pool::{Pool, new_threads};
use dense::{Par, all_threads};
use napi_derive::napi;
use pulp::Arch;
use rayon::ThreadPool;
use std::cell::RefCell;
use std::sync::{LazyLock, Once};

thread_local! {
    /// One pool per JavaScript thread, so that tiles do not queue behind a solver.
    static POOL: RefCell<Option<Pool>> = const { RefCell::new(None) };
}

/// Runs `work` on this thread's pool, which rayon's iterators and `dense::all_threads` then use.
pub fn parallel<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    POOL.with_borrow_mut(|pool| pool.get_or_insert_with(|| Pool::new(0)).run(work))
}

/// Runs `work` on one thread. For faer's routines whose sums are split by the thread count, which would change the bits.
pub fn serial<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    thread_local! {
        static ONE_THREAD: ThreadPool = new_threads(1);
    }
    ONE_THREAD.with(|pool| pool.install(work))
}

/// The threads for a product or solve with this many vectors. faer splits the sums of a single one by the thread count.
pub fn threads_for(vectors: usize) -> Par {
    if vectors == 1 { Par::Seq } else { all_threads() }
}

/// Sets the thread count for the calling JavaScript thread.
#[napi(catch_unwind)]
pub fn set_threads(threads: u32) {
    POOL.set(Some(Pool::new(threads as usize)));
}

/// A panic reaches the user as an exception, so the default hook's backtrace would only be noise.
#[napi]
pub fn silence_panics() {
    static SILENCED: Once = Once::new();
    SILENCED.call_once(|| std::panic::set_hook(Box::new(|_| {})));
}

static ARCH: LazyLock<Arch> = LazyLock::new(|| {
    #[cfg(target_arch = "x86_64")]
    if std::env::var("SPARSELENS_SIMD").is_ok_and(|level| level == "avx2") {
        return pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3);
    }
    Arch::new()
});

/// The widest vector instructions of this processor; `SPARSELENS_SIMD=avx2` caps them.
/// Code inlined into `simd().dispatch(...)` is compiled once for each level.
pub fn simd() -> Vectors {
    Vectors(*ARCH)
}

#[derive(Clone, Copy)]
pub struct Vectors(pub Arch);

impl Vectors {
    /// The `FnOnce` bound matters. pulp's own lets a closure be `Fn`, and such a closure is reached through a shim
    /// that is not inlined, so a large one silently stays at the baseline instructions.
    #[inline(always)]
    pub fn dispatch<R>(self, work: impl FnOnce() -> R) -> R {
        self.0.dispatch(work)
    }
}
