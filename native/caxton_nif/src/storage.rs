//! What the stores need that OTP lacks: SQLite, and a lock on a file.

use crate::{atoms, decode::binary};
use caxton_sandbox::lock;
use caxton_sqlite::{Answer, Database, OpenError, Operation};
use rustler::{Atom, Binary, Encoder, Env, NifTaggedEnum, Resource, ResourceArc, Term};
use std::{
    ffi::OsStr,
    fs::{File, TryLockError},
    os::unix::ffi::OsStrExt,
    sync::Mutex,
};

struct Sqlite(Mutex<Option<Database>>);

#[rustler::resource_impl]
impl Resource for Sqlite {
    fn destructor(self, _: Env<'_>) {
        // Closing writes to the disk, which must not hold up a scheduler.
        caxton_sandbox::drop_in_background(self);
    }
}

#[derive(NifTaggedEnum)]
enum Request<'a> {
    Get(Binary<'a>),
    Put(Binary<'a>, Binary<'a>, Binary<'a>, Option<i64>),
    PutIf(Binary<'a>, Binary<'a>, Binary<'a>, Option<i64>, Option<Binary<'a>>),
    Delete(Binary<'a>),
    List(Binary<'a>, Binary<'a>, u32),
    Sweep,
}

#[derive(NifTaggedEnum)]
enum Refusal {
    ForeignTables(Vec<String>),
    NewerFormat(i64),
    Sqlite(String),
}

/// Gives the database, and the names of any tables that another program keeps in it.
#[rustler::nif(schedule = "DirtyIo")]
fn sqlite_open(path: Binary, max_pages: Option<u32>) -> Result<(ResourceArc<Sqlite>, Vec<String>), Refusal> {
    match Database::open(OsStr::from_bytes(&path).as_ref(), max_pages) {
        Ok((database, foreign_tables)) => Ok((ResourceArc::new(Sqlite(Some(database).into())), foreign_tables)),
        Err(OpenError::ForeignTables(tables)) => Err(Refusal::ForeignTables(tables)),
        Err(OpenError::NewerFormat(format)) => Err(Refusal::NewerFormat(format)),
        Err(OpenError::Sqlite(error)) => Err(Refusal::Sqlite(error.to_string())),
    }
}

#[rustler::nif(schedule = "DirtyIo")]
fn sqlite_close(database: ResourceArc<Sqlite>) -> Atom {
    lock(&database.0).take();
    atoms::ok()
}

#[rustler::nif(schedule = "DirtyIo")]
fn sqlite_apply<'a>(
    env: Env<'a>,
    database: ResourceArc<Sqlite>,
    requests: Vec<Request<'a>>,
    now: i64,
) -> Result<Vec<Term<'a>>, String> {
    let operations = requests.iter().map(|request| match request {
        Request::Get(key) => Operation::Get(key),
        Request::Put(key, value, version, expiry) => Operation::Put(key, value, version, *expiry),
        Request::PutIf(key, value, version, expiry, old) => {
            Operation::PutIf(key, value, version, *expiry, old.as_deref())
        }
        Request::Delete(key) => Operation::Delete(key),
        Request::List(from, below, limit) => Operation::List(from, below, *limit),
        Request::Sweep => Operation::Sweep,
    });
    let answers =
        lock(&database.0).as_mut().ok_or("the database is closed")?.apply(&Vec::from_iter(operations), now)?;
    let terms = answers.iter().map(|answer| match answer {
        Answer::Done => atoms::ok().encode(env),
        Answer::Conflict => atoms::conflict().encode(env),
        Answer::Found(found) => {
            found.as_ref().map(|(value, version)| (binary(env, value), binary(env, version))).encode(env)
        }
        Answer::Keys(keys) => Vec::from_iter(keys.iter().map(|key| binary(env, key))).encode(env),
    });
    Ok(terms.collect())
}

/// A lock that excludes other OS processes too. It is released when the resource is freed.
struct FileLock(Mutex<Option<File>>);

#[rustler::resource_impl]
impl Resource for FileLock {}

/// Gives `nil` if another holds the lock.
#[rustler::nif(schedule = "DirtyIo")]
fn lock_file(path: Binary) -> Result<Option<ResourceArc<FileLock>>, String> {
    let file =
        File::options().create(true).append(true).open(OsStr::from_bytes(&path)).map_err(|error| error.to_string())?;
    match file.try_lock() {
        Ok(()) => Ok(Some(ResourceArc::new(FileLock(Some(file).into())))),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(error) => Err(error.to_string()),
    }
}

#[rustler::nif]
fn unlock_file(held: ResourceArc<FileLock>) -> Atom {
    lock(&held.0).take();
    atoms::ok()
}
