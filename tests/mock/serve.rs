//! Runs the mock Keystone as a program, for the tests that are written in Python.

#[expect(dead_code, reason = "only the Rust tests script the mock")]
#[path = "mod.rs"]
mod mock;

use std::net::{SocketAddr, TcpListener};

use clap::Parser;

#[derive(Parser)]
struct Options {
    /// The address to listen on
    listen: SocketAddr,
}

fn main() -> std::io::Result<()> {
    let options = Options::parse();
    mock::Keystone::serve(TcpListener::bind(options.listen)?);
    loop {
        std::thread::park();
    }
}
