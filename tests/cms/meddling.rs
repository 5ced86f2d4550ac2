//! A broker that reads, edits, drops, adds, reorders and replays.

use caliper::diameter::Flags;

use super::*;

const LEGACY: &str = "require = '*'\nsuite = 'legacy'\n";

/// Every small change to a message, but for those to the signature's own AVP.
fn changes_to(message: &Message) -> Vec<(String, Message)> {
    let (whole, mut all) = (Parts::of(message), Vec::new());
    let mut add = |name: String, change: &dyn Fn(&mut Parts)| {
        let mut parts = whole.clone();
        change(&mut parts);
        all.push((name, parts.join()));
    };
    let signed: Vec<_> =
        (0..whole.avps.len()).filter(|at| whole.avps[*at][4] & SIGNED != 0).collect();
    for (order, &at) in signed.iter().enumerate() {
        let code = u32::from_be_bytes(whole.avps[at][..4].try_into().unwrap());
        add(format!("edit {code}"), &|parts| parts.avps[at][11] ^= 1);
        add(format!("drop {code}"), &|parts| _ = parts.avps.remove(at));
        add(format!("repeat {code}"), &|parts| parts.avps.push(parts.avps[at].clone()));
        add(format!("unsign {code}"), &|parts| parts.avps[at][4] &= !SIGNED);
        add(format!("clear M of {code}"), &|parts| parts.avps[at][4] ^= 0x40);
        if let Some(&next) = signed.get(order + 1) {
            add(format!("move {code}"), &|parts| parts.avps.swap(at, next));
        }
    }
    let extra = whole.clone().with(|avps| _ = avps.put(avp::FILTER_ID, "everything"));
    add("add".into(), &|parts| *parts = extra.clone());
    add("add as signed".into(), &|parts| {
        *parts = extra.clone();
        parts.avps.last_mut().unwrap()[4] |= SIGNED;
    });
    let signature = whole.find(avp::CMS_SIGNED_DATA.id());
    add("strip the signature".into(), &|parts| _ = parts.avps.remove(signature));
    add("spoil the signature".into(), &|parts| {
        let at = parts.avps[signature].len() - 20;
        parts.avps[signature][at] ^= 1;
    });
    add("sign with nonsense".into(), &|parts| parts.set(avp::CMS_SIGNED_DATA.id(), b"\x30\x80"));
    all
}

#[test]
fn it_learns_no_secret_in_either_suite() {
    for keys in [REQUIRED, LEGACY] {
        let mut rig = Rig::new(keys, keys);
        // The first carries its key by RSA, and the others reuse that.
        for _ in 0..3 {
            let [request, answer, received] = rig.exchange(&good_login(&rig.nas));
            assert_eq!(received.get(avp::FRAMED_IP_ADDRESS), Some(&[10, 64, 0, 7][..]));
            assert_eq!(received.get(avp::ORIGIN_HOST), Some(HOME));
            assert!(!is_signed(&received) && received.get(avp::E2E_SEQUENCE).is_none());
            for seen in [request, answer] {
                assert!(
                    !shows(&seen, PASSWORD)
                        && !shows(&seen, "alice")
                        && !shows(&seen, [10, 64, 0, 7])
                );
                assert_eq!(seen.get(avp::SESSION_ID), received.get(avp::SESSION_ID));
            }
        }
        let [.., wrong] = rig.exchange(&login(&rig.nas, "guess").build().unwrap());
        assert_eq!(wrong.result_code(), Some(result::AUTHENTICATION_REJECTED));
        let suite = if keys == LEGACY { "legacy" } else { "modern" };
        assert_eq!(associations(&rig.home)[0]["suite"], suite);
    }
}

#[test]
fn no_change_to_a_request_is_accepted() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let request = rig.intercept(&good_login(&rig.nas));
    let mut changes = changes_to(&request);
    for (name, at) in [("command", 7), ("application", 11), ("End-to-End id", 19)] {
        let mut parts = Parts::of(&request);
        parts.header[at] ^= 2;
        changes.push((name.into(), parts.join()));
    }
    assert!(changes.len() > 50);
    for (name, changed) in changes {
        let answer = rig.deliver(&changed);
        let code = answer.result_code().unwrap();
        assert!(matches!(code, 3001..=3007 | 5005..=5023) && !is_signed(&answer), "{name}: {code}");
    }
    assert_eq!(associations(&rig.home)[0]["requests"], 1);

    let mut parts = Parts::of(&request).with(|avps| _ = avps.put(avp::ROUTE_RECORD, "x.example"));
    parts.avps.last_mut().unwrap()[4] |= SIGNED;
    assert_refused(&rig.deliver(&parts.join()), result::INVALID_AVP_BIT_COMBO, "Route-Record");
    assert_eq!(rig.deliver(&request).result_code(), SUCCESS);
}

#[test]
fn no_change_to_an_answer_is_passed_on() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let [_, sample, _] = rig.exchange(&good_login(&rig.nas));
    for at in 0..changes_to(&sample).len() {
        let request = rig.intercept(&good_login(&rig.nas));
        let (name, changed) = changes_to(&rig.deliver(&request)).remove(at);
        rig.near.send(&changed);
        let answer = rig.nas.receive();
        assert!(
            matches!(answer.result_code(), Some(5019 | 5021)),
            "{name}: {:?}",
            answer.result_code()
        );
        assert!(
            answer.get(avp::FILTER_ID).is_none() && answer.get(avp::FRAMED_IP_ADDRESS).is_none()
        );
    }
    assert_eq!(rig.log_in().result_code(), SUCCESS);
}

#[test]
fn a_reject_cannot_be_made_an_accept() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let [_, accept, _] = rig.exchange(&good_login(&rig.nas));
    for (way, code) in [("edit", 5019), ("replay", 5019), ("invent", 5021), ("invent 1001", 5021)] {
        let request = rig.intercept(&login(&rig.nas, "guess").build().unwrap());
        let mut parts = Parts::of(&rig.deliver(&request));
        match way {
            "edit" => parts.set(avp::RESULT_CODE.id(), &2001_u32.to_be_bytes()),
            "replay" => parts.avps = Parts::of(&accept).avps,
            "invent" => parts = Parts::of(&rig.far.answer(&request, 2001).build().unwrap()),
            _ => parts = Parts::of(&rig.far.answer(&request, 1001).build().unwrap()),
        }
        rig.near.send(&parts.join());
        assert_refused(&rig.nas.receive(), code, "its answer is refused");
    }
}

#[test]
fn an_answer_is_bound_to_its_request_even_under_the_same_identifiers() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let mut parts = Parts::of(&good_login(&rig.nas));
    let [_, accept, _] = rig.exchange(&parts.join());
    parts.set(avp::USER_PASSWORD.id(), b"guess");
    let request = rig.intercept(&parts.join());
    let mut replayed = Parts::of(&accept);
    replayed.header[12..16].copy_from_slice(&request.as_bytes()[12..16]);
    rig.near.send(&replayed.join());
    assert_refused(&rig.nas.receive(), 5019, "it answers another request");
}

#[test]
fn its_own_error_is_passed_on_with_nothing_beside_it() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let request = rig.intercept(&good_login(&rig.nas));
    let mut error = rig.near.answer(&request, result::REALM_NOT_SERVED);
    error.put(avp::ERROR_MESSAGE, "no agreement").put(avp::FILTER_ID, "everything");
    rig.near.send(&error.build().unwrap());
    let answer = rig.nas.receive();
    assert_refused(&answer, result::REALM_NOT_SERVED, "no agreement");
    assert_eq!((answer.get(avp::ORIGIN_HOST), answer.get(avp::FILTER_ID)), (Some(BROKER), None));
}

#[test]
fn a_repeat_gets_the_first_answer_and_does_nothing() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let [request, answer, _] = rig.exchange(&good_login(&rig.nas));
    let session = request.get(avp::SESSION_ID).unwrap();
    let mut end =
        rig.nas.request(command::SESSION_TERMINATION, application::NASREQ, session, "home.example");
    end.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::TERMINATION_CAUSE, 1);
    assert_eq!(rig.exchange(&end.build().unwrap())[2].result_code(), SUCCESS);

    let mut failed_over = Parts::of(&request);
    failed_over.header[4] |= 0x10;
    failed_over.header[15] ^= 1;
    assert!(failed_over.join().header().flags.contains(Flags::RETRANSMITTED));
    for repeat in [request.clone(), failed_over.join()] {
        assert_eq!(Parts::of(&rig.deliver(&repeat)).avps, Parts::of(&answer).avps);
    }
    let sessions = rig.lab.caliper(&format!("sessions --json -c {HOME}.toml")).stdout;
    assert!(!sessions.contains(&format!("\"{session}\"")) && sessions.contains(NAS), "{sessions}");
}

#[test]
fn a_message_that_is_held_back_is_refused() {
    let mut rig = Rig::established(REQUIRED, &format!("{REQUIRED}clock_tolerance = '2s'"));
    let request = rig.intercept(&good_login(&rig.nas));
    let stale = support::wait_for("its time to pass", || {
        Some(rig.deliver(&request)).filter(|answer| answer.result_code() != SUCCESS)
    });
    assert_refused(&stale, 5019, "s from our time");
}

#[test]
fn a_request_cannot_be_reflected_or_sent_in_the_clear() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let mut reflected = Parts::of(&rig.intercept(&good_login(&rig.nas)));
    reflected.header[4] &= 0x7f;
    rig.near.send(&reflected.join());
    assert_refused(&rig.nas.receive(), 5019, "its header is not the one that was signed");
    assert_refused(&rig.deliver(&good_login(&rig.nas)), 5021, "must be protected with CMS");
}

#[test]
fn it_cannot_have_its_own_request_signed() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let forged = good_login(&rig.nas);
    let answer = rig.near.ask(&forged);
    assert!(!answer.header().is_request() && answer.result_code() != SUCCESS);
    let mut other = Wire::open(rig.visited.address(), "second.broker.example");
    assert_refused(&other.ask(&forged), 5021, "not in cms.clients");
    rig.near.assert_quiet();
}

#[test]
fn no_change_to_a_set_up_is_accepted() {
    let mut rig = Rig::new(REQUIRED, REQUIRED);
    rig.nas.send(&good_login(&rig.nas));
    let dsar = rig.near.receive();
    for (name, changed) in changes_to(&dsar) {
        assert!(rig.deliver(&changed).result_code().unwrap() >= 3000, "{name}");
    }
    let code_for = |rig: &mut Rig, wanted: &str| {
        let (_, changed) = changes_to(&dsar).into_iter().find(|(name, _)| name == wanted).unwrap();
        rig.deliver(&changed).result_code().unwrap()
    };
    assert_eq!(["edit 362", "unsign 362"].map(|name| code_for(&mut rig, name)), [4012, 4013]);
    assert!(associations(&rig.home).is_empty());

    let mut dsaa = Parts::of(&rig.deliver(&dsar));
    dsaa.set(avp::DSA_TTL.id(), &60_u32.to_be_bytes());
    rig.near.send(&dsaa.join());
    assert_refused(&rig.nas.receive(), 5021, "what it signs has been changed");
    rig.near.assert_quiet();
}
