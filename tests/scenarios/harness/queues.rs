//! What the kernel holds for one end of a connection, by sock_diag(7). Reading `/proc/net/tcp` can take seconds.

use std::net::SocketAddr;

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketType, netlink, recv, send, socket};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const ESTABLISHED: u8 = 1;

pub struct Queues {
    pub unread_bytes: u32,
    pub unacknowledged_bytes: u32,
}

impl Queues {
    /// `None` unless the connection is established. Only for IPv4.
    pub fn of(local: SocketAddr, remote: SocketAddr) -> Option<Self> {
        let (SocketAddr::V4(local), SocketAddr::V4(remote)) = (local, remote) else { return None };
        let request = [
            // nlmsghdr: length, type, flags, sequence, port.
            &72_u32.to_ne_bytes()[..],
            &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
            &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
            &[0; 8],
            // inet_diag_req_v2: family, protocol, extensions, padding, states.
            &[libc::AF_INET as u8, libc::IPPROTO_TCP as u8, 0, 0],
            &u32::MAX.to_ne_bytes(),
            // inet_diag_sockid: ports, addresses, interface, no cookie.
            &local.port().to_be_bytes(),
            &remote.port().to_be_bytes(),
            &local.ip().octets(),
            &[0; 12],
            &remote.ip().octets(),
            &[0; 12 + 4],
            &[0xff; 8],
        ];
        let link = socket(AddressFamily::NETLINK, SocketType::DGRAM, Some(netlink::SOCK_DIAG)).unwrap();
        send(&link, &request.concat(), SendFlags::empty()).unwrap();
        let mut reply = [0; 1024];
        recv(&link, &mut reply, RecvFlags::empty()).unwrap();
        // inet_diag_msg follows the 16 bytes of nlmsghdr.
        let number = |offset: usize| u32::from_ne_bytes(reply[16 + offset..][..4].try_into().unwrap());
        let is_found = reply[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes() && reply[17] == ESTABLISHED;
        is_found.then(|| Self { unread_bytes: number(56), unacknowledged_bytes: number(60) })
    }
}
