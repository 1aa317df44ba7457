//! Servers in the guest, and their clients on the host.

use crate::harness::{Scratch, text};
use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    process::{Child, Stdio},
    thread,
};

/// Sends each of as many clients as its argument says all that the client sent, and ends at once.
const ECHO: &str = r#"
    use Socket; $| = 1;
    socket S, PF_INET, SOCK_STREAM, 0; bind S, pack_sockaddr_in 7, INADDR_LOOPBACK or die; listen S, 9;
    print "listening\n";
    for (1..shift) { accept C, S; local $/; my $all = <C>; print C $all; close C }"#;

pub fn free_ports() -> [u16; 2] {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port())
}

pub fn serve(scratch: &Scratch, flags: &str, clients: usize) -> Child {
    let mut record = scratch.command(&format!(
        "record --interval 50ms --out rec {flags} -- perl -e"
    ));
    record
        .args([ECHO, &clients.to_string()])
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut child = record.spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stdout.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    assert_eq!(line, "listening\n");
    child
}

pub fn ask(port: u16, question: &[u8]) -> Vec<u8> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    let mut answer = Vec::new();
    stream.write_all(question).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_to_end(&mut answer).unwrap();
    answer
}

#[test]
fn a_server_answers_several_clients_in_full_and_replays() {
    let scratch = Scratch::new();
    let [port, _] = free_ports();
    let mut server = serve(&scratch, &format!("--forward {port}:7"), 3);
    thread::scope(|scope| {
        for bytes in [1, 300_000, 1_000_000] {
            scope.spawn(move || assert!(ask(port, &text(bytes)) == text(bytes)));
        }
    });
    assert!(server.wait().unwrap().success());
    scratch.run("replay rec").succeeded().verified();
}

#[test]
fn a_client_of_a_port_without_a_server_is_turned_away() {
    let scratch = Scratch::new();
    let [open, closed] = free_ports();
    let mut server = serve(
        &scratch,
        &format!("--forward {open}:7 --forward {closed}:8"),
        1,
    );
    assert_eq!(ask(closed, b""), b"");
    assert_eq!(ask(open, b"still there"), b"still there");
    assert!(server.wait().unwrap().success());
}

#[test]
fn without_a_forward_there_is_only_loopback() {
    assert_eq!(
        Scratch::new()
            .run("record -- ls /sys/class/net")
            .succeeded()
            .text(),
        "lo\n"
    );
}

#[test]
fn a_port_that_is_taken_is_named() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    Scratch::new()
        .run(&format!("record --forward {port}:80 -- true"))
        .failed(125, &[&port, "in use"]);
}
