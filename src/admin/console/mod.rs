//! The console's files. They hold no data, so anyone may have them; the page asks the API.

use axum::Router;
use axum::http::header;
use axum::routing::get;

pub(crate) const STYLE: &str = include_str!("console.css");
pub(crate) const LADDER_SCRIPT: &str = include_str!("ladder.js");

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/console/console.css", "text/css; charset=utf-8", STYLE),
    ("/console/ladder.js", SCRIPT, LADDER_SCRIPT),
    ("/console/console.js", SCRIPT, include_str!("console.js")),
    ("/console/api.js", SCRIPT, include_str!("api.js")),
    ("/console/graphs.js", SCRIPT, include_str!("graphs.js")),
    ("/console/trace.js", SCRIPT, include_str!("trace.js")),
];

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, content)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get(async move || (headers, content)))
    })
}
