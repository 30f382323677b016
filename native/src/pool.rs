//! Threads that do not sleep while kernels follow one another. On a busy virtual machine, waking one takes as long as
//! a kernel does, and halves the speed.

use rayon::iter::IndexedParallelIterator;
use rayon::iter::plumbing::{Producer, ProducerCallback};
use rayon::{ThreadPool, ThreadPoolBuilder, Yield};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// How long a helper without work stays awake.
const LINGER: Duration = Duration::from_millis(2);
/// A thread takes this fraction of its share of the items that are left, so all finish at nearly the same time.
const BITES: usize = 4;

pub fn new_threads(threads: usize) -> ThreadPool {
    ThreadPoolBuilder::new().num_threads(threads).build().expect("threads can be started")
}

/// Runs one of the pool's jobs if there is any, and else lets other programs have the core. True if there was.
fn help() -> bool {
    let helped = rayon::yield_now() == Some(Yield::Executed);
    if !helped {
        std::thread::yield_now();
    }
    helped
}

fn linger() {
    let mut since = Instant::now();
    while since.elapsed() < LINGER {
        if help() {
            since = Instant::now();
        }
    }
}

pub struct Pool {
    threads: ThreadPool,
    /// The threads beside the calling one; 0 if that one is not of the pool.
    helpers: usize,
    /// How many of them are awake, or have been told to wake.
    awake: Arc<AtomicUsize>,
}

impl Pool {
    /// The calling thread is the first of `threads`. It can join only one pool in its life, and waits beside later ones.
    pub fn new(threads: usize) -> Self {
        let joined = ThreadPoolBuilder::new().num_threads(threads).use_current_thread().build().ok();
        let helpers = joined.as_ref().map_or(0, |pool| pool.current_num_threads() - 1);
        Self { threads: joined.unwrap_or_else(|| new_threads(threads)), helpers, awake: Arc::default() }
    }

    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        if self.helpers > 0 && self.awake.compare_exchange(0, self.helpers, Relaxed, Relaxed).is_ok() {
            let awake = Arc::clone(&self.awake);
            self.threads.spawn_broadcast(move |thread| {
                if thread.index() > 0 {
                    linger();
                    awake.fetch_sub(1, Relaxed);
                }
            });
            // This thread's own copy of that job would keep the pool from ever ending.
            self.threads.yield_local();
        }
        self.threads.install(work)
    }
}

pub trait ShareOut: IndexedParallelIterator {
    /// As `for_each`, but the thread that finishes first waits awake.
    fn share_out(self, work: impl Fn(Self::Item) + Sync) {
        let count = self.len();
        self.with_producer(Sharing { count, work });
    }
}

impl<Items: IndexedParallelIterator> ShareOut for Items {}

struct Sharing<Work> {
    count: usize,
    work: Work,
}

impl<Item, Work: Fn(Item) + Sync> ProducerCallback<Item> for Sharing<Work> {
    type Output = ();

    fn callback<Items: Producer<Item = Item>>(self, items: Items) {
        let (threads, least, most) = (rayon::current_num_threads(), items.min_len().max(1), items.max_len().max(1));
        let (left, work) = (Mutex::new(Some((items, self.count))), &self.work);
        let bite = || {
            let mut left = left.lock().expect("no work is done under the lock");
            let (items, count) = left.take().filter(|(_, count)| *count > 0)?;
            let size = (count / (BITES * threads)).min(most).max(least).min(count);
            let (taken, rest) = items.split_at(size);
            *left = Some((rest, count - size));
            Some(taken)
        };
        let drain = || std::iter::from_fn(bite).for_each(|taken| taken.into_iter().for_each(work));
        // Each helper's job holds one count, which a panic gives up too.
        let unfinished = Arc::new(());
        rayon::in_place_scope(|scope| {
            for _ in 1..threads.min(self.count.div_ceil(least)) {
                let held = Arc::clone(&unfinished);
                scope.spawn(move |_| {
                    drain();
                    drop(held);
                });
            }
            drain();
            while Arc::strong_count(&unfinished) > 1 {
                help();
            }
        });
    }
}
