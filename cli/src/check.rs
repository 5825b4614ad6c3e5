//! `larder check`.

use crate::{
    counted,
    manifests::{Files, Kind, Manifests},
    say,
};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    files: Files,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let manifests = Manifests::parse(&options.files.read()).accept()?;
    let count = |kind: Kind| counted(manifests.of(kind).count(), kind.name());
    say!("ok: {}, {}, {}", count(Kind::Rule), count(Kind::Config), count(Kind::Invalidation));
    Ok(())
}
