//! Who may use the API.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use subtle::ConstantTimeEq;

use super::Failure;
use crate::secret::Secret;

pub(super) fn admit(
    headers: &HeaderMap,
    token: Option<&Secret>,
    on_loopback: bool,
) -> Result<(), Failure> {
    let forbidden = |reason: &str| Err(Failure(StatusCode::FORBIDDEN, reason.to_owned()));
    match token {
        _ if is_from_another_site(headers) => {
            forbidden("a page of another origin cannot use the API")
        }
        Some(token) if bears(headers, token) => Ok(()),
        Some(_) => Err(Failure(
            StatusCode::UNAUTHORIZED,
            "the API needs the token of [admin], as Authorization: Bearer".to_owned(),
        )),
        None if on_loopback && names_loopback(headers) => Ok(()),
        None => forbidden("without a token in [admin], the API is served on loopback only"),
    }
}

fn bears(headers: &HeaderMap, token: &Secret) -> bool {
    let given =
        headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("Bearer")
            && bool::from(given.as_bytes().ct_eq(token.expose().as_bytes()))
    })
}

/// Browsers send Origin with every POST, and Sec-Fetch-Site with a GET too. A form, which an old
/// one would post with neither, shows by its type.
fn is_from_another_site(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let is_form = |kind: &str| {
        !kind.starts_with("application/json")
            && text("user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"))
    };
    text("origin").is_some_and(|origin| {
        origin.split_once("://").is_none_or(|(_, site)| Some(site) != text("host"))
    }) || text("sec-fetch-site").is_some_and(|site| !["same-origin", "none"].contains(&site))
        || text("content-type").is_some_and(is_form)
}

/// A web page whose DNS name has been pointed at loopback still sends that name as Host.
fn names_loopback(headers: &HeaderMap) -> bool {
    let authority =
        headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    })
}

#[test]
fn beyond_loopback_only_the_token_admits_whatever_host_is_named() {
    let token: Secret = serde_json::from_str(r#""a-long-enough-token""#).unwrap();
    let mut headers = HeaderMap::new();
    headers.insert(header::HOST, "localhost:9868".parse().unwrap());
    let refusal = |headers: &HeaderMap, token, on_loopback| {
        admit(headers, token, on_loopback).err().map(|Failure(status, _)| status)
    };
    assert_eq!(refusal(&headers, None, true), None);
    assert_eq!(refusal(&headers, None, false), Some(StatusCode::FORBIDDEN));
    assert_eq!(refusal(&headers, Some(&token), false), Some(StatusCode::UNAUTHORIZED));
    headers.insert(header::AUTHORIZATION, "Bearer a-long-enough-token".parse().unwrap());
    assert_eq!(refusal(&headers, Some(&token), false), None);
}
