//! The waker of a pooled connection, which outlives the tasks that drive it.
//!
//! hyper keeps the wakers that it is given. With a task's own, each request would wake the connection's
//! last user for nothing, and a body that is read would wake its reader again.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use futures_util::task::AtomicWaker;

pub struct Relay {
    user: Arc<User>,
    waker: Waker,
}

#[derive(Default)]
struct User(AtomicWaker);

impl Wake for User {
    fn wake(self: Arc<Self>) {
        self.0.wake();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.wake();
    }
}

impl Relay {
    pub fn new() -> Relay {
        let user = Arc::<User>::default();
        Relay { waker: user.clone().into(), user }
    }

    /// A context that wakes the task of `cx`, until the relay is lent to another or given back.
    pub fn lend(&self, cx: &Context<'_>) -> Context<'_> {
        self.user.0.register(cx.waker());
        Context::from_waker(&self.waker)
    }

    pub fn give_back(&self) {
        self.user.0.take();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[derive(Default)]
    struct Task(AtomicUsize);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn a_kept_waker_wakes_only_the_present_user() {
        let (relay, tasks) = (Relay::new(), [Arc::<Task>::default(), Arc::default()]);
        let lend = |task: &Arc<Task>| relay.lend(&Context::from_waker(&task.clone().into())).waker().clone();
        let kept = lend(&tasks[0]);
        relay.give_back();
        kept.wake_by_ref();
        lend(&tasks[1]);
        kept.wake();
        assert_eq!(tasks.map(|task| task.0.load(Relaxed)), [0, 1]);
    }
}
