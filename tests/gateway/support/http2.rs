//! A client for HTTP/2, which the gateway serves only over TLS.

use std::fs;
use std::io::{Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use h2::client::SendRequest;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Framing, Gateway, Keystone, Request, Response};

/// A gateway that listens with TLS.
pub struct TlsGateway {
    pub gateway: Gateway,
    certificate: CertificateDer<'static>,
    _folder: TempDir,
}

/// One connection, which can carry several requests at once.
#[derive(Clone)]
pub struct Connection(SendRequest<Bytes>);

/// Starts a mock, and a gateway with TLS in front of it.
pub fn start(settings: &str) -> (TlsGateway, Keystone) {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("server.pem");
    let issued = rcgen::generate_simple_self_signed(["id.example".into()]).unwrap();
    fs::write(
        &file,
        issued.cert.pem() + &issued.signing_key.serialize_pem(),
    )
    .unwrap();
    let tls = format!("server.tls = {{ cert_file = {file:?}, key_file = {file:?} }}");
    let (gateway, keystone) = super::start(&format!("{tls}\n{settings}"));
    let gateway = TlsGateway {
        gateway,
        certificate: issued.cert.into(),
        _folder: folder,
    };
    (gateway, keystone)
}

impl TlsGateway {
    fn client_config(&self, protocol: &str) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate.clone()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config)
    }

    /// Opens a TLS connection for HTTP/1.1.
    pub fn connect_with_http1(&self) -> impl Read + Write + use<> {
        let name = "id.example".try_into().unwrap();
        let tls = ClientConnection::new(self.client_config("http/1.1"), name).unwrap();
        let tcp = std::net::TcpStream::connect(self.gateway.address).unwrap();
        tcp.set_nodelay(true).unwrap();
        StreamOwned::new(tls, tcp)
    }

    pub async fn connect(&self) -> Connection {
        let tcp = TcpStream::connect(self.gateway.address).await.unwrap();
        tcp.set_nodelay(true).unwrap();
        let name = "id.example".try_into().unwrap();
        let tls = TlsConnector::from(self.client_config("h2"))
            .connect(name, tcp)
            .await;
        let (requests, connection) = h2::client::handshake(tls.unwrap()).await.unwrap();
        tokio::spawn(connection);
        Connection(requests)
    }
}

impl Connection {
    pub async fn get(self, target: &str, token: &str) -> Response {
        self.send(Request::get(target).token(token)).await
    }

    pub async fn send(self, request: Request) -> Response {
        let url = format!("https://id.example{}", request.target);
        let mut head = http::Request::builder().method(&*request.method).uri(url);
        for (name, value) in &request.headers.0 {
            if name != "Host" {
                head = head.header(name, value);
            }
        }
        let has_body = !request.body.is_empty();
        let mut requests = self.0.ready().await.unwrap();
        let (reply, mut stream) = requests
            .send_request(head.body(()).unwrap(), !has_body)
            .unwrap();
        if has_body {
            stream.send_data(request.body.into(), true).unwrap();
        }
        let (head, mut body) = reply.await.unwrap().into_parts();

        let mut response = Response::new(head.status.as_u16(), "");
        for (name, value) in &head.headers {
            response.headers.add(name.as_str(), value.to_str().unwrap());
        }
        while let Some(part) = body.data().await {
            let Ok(part) = part else {
                return response.framing(Framing::CutOff);
            };
            body.flow_control().release_capacity(part.len()).unwrap();
            response.body.extend(part);
        }
        response
    }
}
