//! `mix caxton.engine` replaces this file with one that calls each extension.

pub fn register(_ctx: &rquickjs::Ctx<'_>) -> rquickjs::Result<()> {
    Ok(())
}
