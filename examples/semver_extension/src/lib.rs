use rquickjs::{Ctx, Exception, Function, Object, Result};
use semver::{Version, VersionReq};

pub fn register(ctx: &Ctx<'_>) -> Result<()> {
    let semver = Object::new(ctx.clone())?;
    semver.set("satisfies", Function::new(ctx.clone(), satisfies)?)?;
    ctx.globals().set("semver", semver)
}

fn satisfies(ctx: Ctx<'_>, version: String, requirement: String) -> Result<bool> {
    let throw = |error: semver::Error| Exception::throw_type(&ctx, &error.to_string());
    Ok(VersionReq::parse(&requirement).map_err(throw)?.matches(&Version::parse(&version).map_err(throw)?))
}
