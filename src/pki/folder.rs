//! The files in an authority's folder.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rcgen::KeyPair;
use serde::Serialize;
use zeroize::Zeroizing;

/// The name of the authority's own files.
const CA: &str = "ca";

/// The two files of a certificate.
#[derive(Serialize)]
pub(crate) struct Files {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Files {
    pub fn of(dir: &Path, name: &str) -> Self {
        Self { cert: dir.join(format!("{name}.pem")), key: dir.join(format!("{name}.key")) }
    }

    pub fn of_authority(dir: &Path) -> Self {
        Self::of(dir, CA)
    }

    pub(super) fn ensure_absent(&self) -> anyhow::Result<()> {
        ensure_absent(&self.cert).and_then(|()| ensure_absent(&self.key))
    }

    pub(super) fn write(self, certificate: &str, key: &KeyPair) -> anyhow::Result<Self> {
        create_key(&self.key, key)?;
        create(&self.cert, certificate)?;
        Ok(self)
    }
}

pub(super) fn ensure_absent(path: &Path) -> anyhow::Result<()> {
    ensure!(
        !path.exists(),
        "{} exists already; move it away to make another, and first revoke a lost one",
        path.display()
    );
    Ok(())
}

pub(super) fn create_folder(dir: &Path) -> anyhow::Result<()> {
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))
}

pub(super) fn create(path: &Path, text: &str) -> anyhow::Result<()> {
    create_with_mode(path, 0o644, text)
}

pub(super) fn create_key(path: &Path, key: &KeyPair) -> anyhow::Result<()> {
    create_with_mode(path, 0o600, &Zeroizing::new(key.serialize_pem()))
}

fn create_with_mode(path: &Path, mode: u32, text: &str) -> anyhow::Result<()> {
    (OpenOptions::new().write(true).create_new(true).mode(mode).open(path))
        .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// A node that reloads meanwhile reads the old file or the new one, whole.
pub(super) fn replace(path: &Path, text: &str) -> anyhow::Result<()> {
    let write = || {
        let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file = tempfile::Builder::new()
            .permissions(PermissionsExt::from_mode(0o644))
            .tempfile_in(dir)?;
        file.write_all(text.as_bytes()).and_then(|()| file.as_file().sync_all())?;
        file.persist(path).map(drop).map_err(|error| error.error)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
