use std::os::unix::fs::PermissionsExt;

use super::*;

fn named(name: &str) -> Subscriber {
    Subscriber { name: name.to_owned(), ..Subscriber::default() }
}

#[test]
fn a_failed_transaction_leaves_nothing_behind() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path()).unwrap();
    let failed: anyhow::Result<()> = store.write(|tables| {
        tables.put_subscriber(&named("alice"))?;
        anyhow::bail!("a later step failed")
    });
    assert!(failed.is_err());
    assert!(store.read(|tables| tables.subscriber("alice")).unwrap().is_none());
}

#[test]
fn every_field_survives_reopening_and_text_stays_text() {
    let dir = tempfile::tempdir().unwrap();
    let secret = |byte| Some(vec![byte; 16].into());
    let subscriber = Subscriber {
        password: secret(1),
        address: Some([192, 0, 2, 255].into()),
        pool: Some("main".into()),
        k: secret(2),
        opc: secret(3),
        mip_spi: Some(u32::MAX),
        mip_key: secret(4),
        ..named("007'); DROP TABLE subscriber; --")
    };
    Store::open(dir.path()).unwrap().write(|tables| tables.put_subscriber(&subscriber)).unwrap();
    let found = Store::open(dir.path()).unwrap().read(|tables| tables.subscriber(&subscriber.name));
    assert!(found.unwrap() == Some(subscriber));
}

#[test]
fn an_expired_session_is_not_found_and_is_swept() {
    let dir = tempfile::tempdir().unwrap();
    let session = Session {
        id: "nas;1".into(),
        subscriber: "alice".into(),
        origin_host: "nas".into(),
        origin_realm: "visited".into(),
        via: None,
        started: 10,
        authorized_until: 15,
        expires: 20,
    };
    let check = |tables: &Tables<'_>| {
        tables.put_session(&session)?;
        assert_eq!(tables.session("nas;1", 19)?.as_ref(), Some(&session));
        assert_eq!(tables.session("nas;1", 20)?, None);
        assert_eq!(tables.remove_expired_sessions(19, 10)?, 0);
        assert_eq!(tables.remove_expired_sessions(20, 10)?, 1);
        Ok(())
    };
    Store::open(dir.path()).unwrap().write(check).unwrap();
}

#[test]
fn the_database_is_for_its_owner_alone() {
    let dir = tempfile::tempdir().unwrap();
    let _open = Store::open(dir.path()).unwrap();
    for file in std::fs::read_dir(dir.path()).unwrap() {
        assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_newer_schema_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    Store::open(dir.path()).unwrap().0.pragma_update(None, "user_version", 99).unwrap();
    let error = format!("{:#}", Store::open(dir.path()).err().unwrap());
    assert!(error.contains("its schema is version 99"), "{error}");
}
