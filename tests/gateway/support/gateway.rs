//! The built program, with its log and its metrics.

use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::Child;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{PATIENCE, Request, Response, TOKENS, login_body, program, wait_for, wait_until};

/// A running gateway, which is killed when this is dropped.
pub struct Gateway {
    pub address: SocketAddr,
    admin_address: SocketAddr,
    process: Process,
}

struct Process {
    child: Child,
    folder: TempDir,
}

/// A request that has been sent, and whose reply has not been read yet.
pub struct Pending {
    stream: TcpStream,
    request: Request,
}

impl Gateway {
    /// Starts a gateway in front of `urls`, and waits for their first health checks.
    pub fn start(urls: &[String], settings: &str) -> Self {
        Self::start_with(&[], urls, settings)
    }

    /// Does the same with these environment variables.
    pub fn start_with(variables: &[(&str, &str)], urls: &[String], settings: &str) -> Self {
        let gateway = Self::spawn(variables, urls, settings);
        wait_until("the first health checks", || {
            let failed = gateway.lines(json!({"message": "backend is unhealthy"}));
            failed.len() + gateway.metric("backend_healthy") >= urls.len()
        });
        gateway
    }

    /// Starts a gateway in front of `urls`, and waits until it listens.
    pub fn start_unchecked(urls: &[String], settings: &str) -> Self {
        Self::spawn(&[], urls, settings)
    }

    fn spawn(variables: &[(&str, &str)], urls: &[String], settings: &str) -> Self {
        let config = format!(
            "server.listen = '127.0.0.1:0'\n\
             server.admin_listen = '127.0.0.1:0'\n\
             keystone.urls = {urls:?}\n\
             {settings}"
        );
        let process = Process::start(&config, variables);
        let listening = process.logged(&json!({"message": "listening"}));
        let address = |key: &str| listening[key].as_str().unwrap().parse().unwrap();
        Self {
            address: address("listen"),
            admin_address: address("admin_listen"),
            process,
        }
    }

    /// Sends `request` on a new connection, and does not wait for the reply.
    pub fn begin(&self, request: Request) -> Pending {
        Pending::send(self.address, request)
    }

    pub fn send(&self, request: Request) -> Response {
        self.begin(request).reply()
    }

    pub fn get(&self, target: &str, token: &str) -> Response {
        self.send(Request::get(target).token(token))
    }

    /// Logs `user` in through the gateway, and returns the new token.
    pub fn log_in(&self, user: &str) -> String {
        let reply = self.send(Request::new("POST", TOKENS).body(login_body(user)));
        reply.headers.get("X-Subject-Token").unwrap().into()
    }

    /// Gets `path` from the admin listener.
    pub fn admin(&self, path: &str) -> Response {
        Pending::send(self.admin_address, Request::get(path)).reply()
    }

    /// Returns the sum of the series of `trustgate_<name>`. A name may be followed by labels, as
    /// in `decisions_total outcome="deny"`.
    pub fn metric(&self, selector: &str) -> usize {
        let mut words = selector.split(' ');
        let name = format!("trustgate_{}", words.next().unwrap());
        let mut sum = 0;
        for line in self.admin("/metrics").text().lines() {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let has_labels = words.clone().all(|label| series.contains(label));
            if series.split('{').next() == Some(&name) && has_labels {
                sum += value.parse::<usize>().unwrap();
            }
        }
        sum
    }

    /// Returns the output of `trustgate report <command>` on the log so far.
    pub fn report(&self, command: &str) -> String {
        let mut report = program();
        report
            .arg("report")
            .args(command.split(' '))
            .arg(self.process.folder.path().join("log"));
        String::from_utf8(report.output().unwrap().stdout).unwrap()
    }

    /// Stops the gateway with SIGTERM, and waits for its exit.
    pub fn stop(&mut self) {
        let child = &mut self.process.child;
        kill_process(Pid::from_child(child), Signal::TERM).unwrap();
        assert!(child.wait().unwrap().success());
    }

    /// Returns the log lines so far that have these fields.
    pub fn lines(&self, fields: Value) -> Vec<Value> {
        self.process.lines(&fields)
    }

    /// Waits for a log line that has these fields, and returns the last one.
    #[track_caller]
    pub fn logged(&self, fields: Value) -> Value {
        self.process.logged(&fields)
    }
}

impl Process {
    fn start(config: &str, variables: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("trustgate.toml");
        fs::write(&file, config).unwrap();
        let child = program()
            .arg("--config")
            .arg(file)
            .env_remove("RUST_LOG")
            .envs(variables.iter().copied())
            .stderr(File::create(folder.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        Self { child, folder }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    fn lines(&self, fields: &Value) -> Vec<Value> {
        let log = self.log();
        let whole_lines = log.split_inclusive('\n').filter(|it| it.ends_with('\n'));
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("no JSON: {line}"));
        let fields = fields.as_object().unwrap();
        let has_fields = |line: &Value| fields.iter().all(|(key, value)| line[key] == *value);
        whole_lines.map(parse).filter(has_fields).collect()
    }

    #[track_caller]
    fn logged(&self, fields: &Value) -> Value {
        wait_for(&format!("the line {fields}"), || self.lines(fields).pop())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("The gateway's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

impl Pending {
    fn send(address: SocketAddr, request: Request) -> Self {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&request.to_bytes()).unwrap();
        Self { stream, request }
    }

    /// Ends the connection with a reset.
    pub fn reset(self) {
        let socket = socket2::SockRef::from(&self.stream);
        socket.set_linger(Some(Duration::ZERO)).unwrap();
    }

    /// Closes the connection for writing only.
    pub fn half_close(&self) {
        self.stream.shutdown(Shutdown::Write).unwrap();
    }

    #[track_caller]
    pub fn reply(self) -> Response {
        let reply = Response::read(&mut BufReader::new(self.stream), &self.request);
        reply.expect("the gateway has sent no reply")
    }
}
