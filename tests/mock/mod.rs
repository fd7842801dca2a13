//! A mock Keystone on loopback. `cloud.rs` has its users and its usual answers, and a test can
//! replace the answer on any [`Route`].

pub mod cloud;
pub mod wire;

use std::collections::HashMap;
use std::io::{BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use cloud::Cloud;
pub use cloud::Route;
use wire::{Framing, Request, Response};

/// Turns the usual answer to a request into the one that is sent.
type Script = Arc<dyn Fn(&Request, Response) -> Response + Send + Sync>;

/// A running mock. It serves until the process ends.
pub struct Keystone {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    cloud: Cloud,
    scripts: Mutex<HashMap<Route, Script>>,
    received: Mutex<Vec<Request>>,
}

impl Keystone {
    /// Starts a mock on a free port.
    pub fn start() -> Self {
        Self::serve(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    /// Starts a mock on `listener`, with a thread for each connection.
    pub fn serve(listener: TcpListener) -> Self {
        let keystone = Self {
            address: listener.local_addr().unwrap(),
            shared: Arc::default(),
        };
        let shared = keystone.shared.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let shared = shared.clone();
                thread::spawn(move || shared.serve_connection(stream));
            }
        });
        keystone
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Returns the users and tokens, for a change that does not pass through the gateway.
    pub fn cloud(&self) -> &Cloud {
        &self.shared.cloud
    }

    /// From now on, lets `script` answer on `route`. It gets the request and the usual answer.
    pub fn on(
        &self,
        route: Route,
        script: impl Fn(&Request, Response) -> Response + Send + Sync + 'static,
    ) {
        let mut scripts = self.shared.scripts.lock().unwrap();
        scripts.insert(route, Arc::new(script));
    }

    /// From now on, gives the usual answer on `route`.
    pub fn restore(&self, route: Route) {
        self.on(route, |_, usual| usual);
    }

    /// Returns the requests that have arrived on `route`, in their order.
    pub fn received(&self, route: Route) -> Vec<Request> {
        let received = self.shared.received.lock().unwrap();
        let on_route = received.iter().filter(|it| Route::of(it) == route);
        on_route.cloned().collect()
    }

    /// Returns the route of each request so far, except for the health checks.
    pub fn calls(&self) -> Vec<Route> {
        let received = self.shared.received.lock().unwrap();
        let routes = received.iter().map(Route::of);
        routes.filter(|route| *route != Route::Health).collect()
    }
}

impl Shared {
    fn serve_connection(&self, mut stream: TcpStream) {
        stream.set_nodelay(true).unwrap();
        let mut input = BufReader::new(stream.try_clone().unwrap());
        while let Some(request) = Request::read(&mut input) {
            let response = self.answer(&request);
            let is_sent = stream.write_all(&response.to_bytes(&request)).is_ok();
            let must_close = request.headers.get("Connection") == Some("close")
                || matches!(response.framing, Framing::Close | Framing::CutOff);
            if !is_sent || must_close {
                return;
            }
        }
    }

    fn answer(&self, request: &Request) -> Response {
        self.received.lock().unwrap().push(request.clone());
        let usual = self.cloud.answer(request);
        let route = Route::of(request);
        let script = self.scripts.lock().unwrap().get(&route).cloned();
        match script {
            Some(script) => script(request, usual),
            None => usual,
        }
    }
}
