//! Tasks that can panic without taking their worker along.

use std::panic::AssertUnwindSafe;

use futures_lite::FutureExt;

/// Runs `work` on this worker. A panic drops the task, and with it whatever it held, and nothing else.
pub fn spawn(work: impl Future<Output = ()> + 'static) {
    // Shared state is behind guards that unwinding releases; the panic hook has logged the cause.
    #[expect(clippy::disallowed_methods, reason = "this is the wrapper")]
    monoio::spawn(AssertUnwindSafe(work).catch_unwind());
}

/// The same for work whose result is wanted. Dropping the handle leaves the task running.
pub fn start<T: 'static>(work: impl Future<Output = T> + 'static) -> Task<T> {
    #[expect(clippy::disallowed_methods, reason = "this is the wrapper")]
    Task(monoio::spawn(AssertUnwindSafe(work).catch_unwind()))
}

pub struct Task<T>(monoio::task::JoinHandle<std::thread::Result<T>>);

impl<T> Task<T> {
    /// `None` after a panic.
    pub async fn result(self) -> Option<T> {
        self.0.await.ok()
    }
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
