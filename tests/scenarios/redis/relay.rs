//! A managed service's address for its primary. New connections go to the target, and open ones stay.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use crate::harness::Service;

pub struct Relay {
    listener: TcpListener,
    target: Arc<Mutex<SocketAddr>>,
}

impl Relay {
    pub fn to(service: &Service) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let target = Arc::new(Mutex::new(service.address));
        let relay = Self { listener: listener.try_clone().unwrap(), target: Arc::clone(&target) };
        std::thread::spawn(move || {
            for near in listener.incoming().map_while(Result::ok) {
                let Ok(far) = TcpStream::connect(*target.lock().unwrap()) else { continue };
                copy(near.try_clone().unwrap(), far.try_clone().unwrap());
                copy(far, near);
            }
        });
        relay
    }

    pub fn switch_to(&self, service: &Service) {
        *self.target.lock().unwrap() = service.address;
    }

    pub fn provider(&self) -> String {
        format!("redis:sesame@{}", self.listener.local_addr().unwrap())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Read);
    }
}

fn copy(mut source: TcpStream, mut sink: TcpStream) {
    let _ = sink.set_nodelay(true);
    std::thread::spawn(move || {
        let _ = std::io::copy(&mut source, &mut sink);
        let _ = sink.shutdown(Shutdown::Both);
    });
}
