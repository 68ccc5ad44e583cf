//! Tasks that can panic without taking their worker along.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use futures_lite::FutureExt;

use super::{Flight, Tick};

/// Runs `work` on this worker. A panic drops the task, and with it whatever it held, and nothing else.
pub fn spawn(work: impl Future<Output = ()> + 'static) {
    // Shared state is behind guards that unwinding releases; the panic hook has logged the cause.
    #[expect(clippy::disallowed_methods, reason = "this is the wrapper")]
    monoio::spawn(AssertUnwindSafe(work).catch_unwind());
}

/// The same for work whose result is wanted. Dropping the handle ends the task.
pub fn start<T: 'static>(work: impl Future<Output = T> + 'static) -> Task<T> {
    let cancellation = Rc::new(Flight::default());
    let theirs = Rc::clone(&cancellation);
    let cancelled = async move {
        theirs.wait(Tick::NEVER).await;
        None
    };
    let work = async { AssertUnwindSafe(work).catch_unwind().await.ok() };
    #[expect(clippy::disallowed_methods, reason = "this is the wrapper")]
    Task { handle: monoio::spawn(cancelled.or(work)), cancellation }
}

pub struct Task<T> {
    handle: monoio::task::JoinHandle<Option<T>>,
    cancellation: Rc<Flight<()>>,
}

impl<T> Task<T> {
    /// `None` after a panic.
    pub async fn result(mut self) -> Option<T> {
        (&mut self.handle).await
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.cancellation.land(());
    }
}

/// `Box::pin` would make a large future on the stack first, and then copy it.
#[inline(always)]
pub fn boxed<F>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

type Work<T> = Pin<Box<dyn Future<Output = T>>>;

/// Runs `work` in the caller's task. If the caller stops waiting, `goes_on` is asked. Whatever it returns is
/// held while the work goes on in a task of its own.
pub fn outlasting<T: 'static, P: 'static>(
    work: Work<T>,
    goes_on: impl FnOnce() -> Option<P>,
) -> impl Future<Output = T> {
    struct Unfinished<T: 'static, P: 'static, G: FnOnce() -> Option<P>>(Option<(Work<T>, G)>);

    impl<T, P, G: FnOnce() -> Option<P>> Drop for Unfinished<T, P, G> {
        fn drop(&mut self) {
            if let Some((work, goes_on)) = self.0.take().filter(|_| !std::thread::panicking())
                && let Some(held) = goes_on()
            {
                spawn(async move { drop((work.await, held)) });
            }
        }
    }

    let mut unfinished = Unfinished(Some((work, goes_on)));
    std::future::poll_fn(move |context| {
        let unfinished = &mut unfinished;
        let poll = unfinished.0.as_mut().map_or(Poll::Pending, |(work, _)| work.as_mut().poll(context));
        if poll.is_ready() {
            unfinished.0 = None;
        }
        poll
    })
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpStream;

    use crate::runtime::*;

    async fn echo_or_panic(socket: Socket) {
        let (mut input, mut output) = (Input::default(), Output::default());
        while socket.read(&mut input, BufferSize::Small).await.is_ok_and(|count| count > 0) {
            assert_ne!(input.bytes(), b"panic");
            output.buffer().extend_from_slice(input.take(input.bytes().len()));
            socket.flush(&mut output, std::time::Duration::from_secs(10)).await.unwrap();
        }
    }

    #[test]
    fn a_panic_costs_only_its_connection() {
        for choice in [IoChoice::Auto, IoChoice::Epoll] {
            let (address, mut sockets) = bind_group("127.0.0.1:0".parse().unwrap(), 1).unwrap();
            std::thread::spawn(move || {
                run_worker(Driver::select(choice).unwrap().0, async {
                    let listener = Listener::new(sockets.remove(0)).unwrap();
                    while listener.ready().await.is_ok() {
                        while let Some((socket, _)) = listener.accept().unwrap() {
                            spawn(echo_or_panic(socket));
                        }
                    }
                })
            });
            let mut bystander = TcpStream::connect(address).unwrap();
            let mut victim = TcpStream::connect(address).unwrap();
            victim.write_all(b"panic").unwrap();
            assert_eq!(victim.read(&mut [0]).unwrap(), 0);

            let mut echo = [0; 5];
            bystander.write_all(b"alive").unwrap();
            bystander.read_exact(&mut echo).unwrap();
            assert_eq!(&echo, b"alive");
        }
    }
}
