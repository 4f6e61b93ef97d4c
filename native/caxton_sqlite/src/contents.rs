//! Finds out whose tables a database file holds, before anything is written to it.

use crate::{BUSY_TIMEOUT, FORMAT, OpenError};
use rusqlite::{Connection, OpenFlags, config::DbConfig};
use std::{os::unix::ffi::OsStrExt, path::Path};

const OUR_TABLE: &str = "caxton_store";
/// How the tables of SQLite itself and of replication tools are named.
const BOOKKEEPING_PREFIXES: [&str; 3] = ["sqlite_", "_litestream_", "__marmot__"];

pub struct Contents {
    pub user_version: i64,
    /// The tables and views of other programs, in order of name.
    pub foreign_tables: Vec<String>,
    has_our_table: bool,
}

impl Contents {
    pub fn read(connection: &Connection) -> rusqlite::Result<Self> {
        let user_version = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        let mut query =
            connection.prepare("SELECT name FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY name")?;
        let names = query.query_map([], |row| Ok(String::from_utf8_lossy(row.get_ref(0)?.as_bytes()?).into_owned()))?;
        let mut tables: Vec<String> = names.collect::<Result<_, _>>()?;
        let has_our_table = tables.iter().any(|name| name == OUR_TABLE);
        tables.retain(|name| name != OUR_TABLE && !BOOKKEEPING_PREFIXES.iter().any(|prefix| name.starts_with(prefix)));
        Ok(Self { user_version, foreign_tables: tables, has_our_table })
    }

    /// Reads the file without writing to it, or gives `None` if it is absent or cannot be read so.
    ///
    /// The host application may have the file open in its own copy of SQLite, whose locks our copy cannot see. An
    /// ordinary connection would take itself for the only one. It would reset the `-shm` file when it opens, and
    /// delete the `-wal` file when it closes, and the application would lose what it writes from then on.
    pub fn peek(path: &Path) -> Option<Self> {
        let path = path.canonicalize().ok()?;
        let parameter = match (has_sibling(&path, "-wal"), has_sibling(&path, "-shm")) {
            // Everything is in the main file. This mode makes no files beside it.
            (false, _) => "immutable=1",
            (true, true) => "readonly_shm=1",
            // A log without a `-shm` file is shared with no connection. SQLite makes that file to read the log.
            (true, false) => "mode=ro",
        };
        let escaped: String = path.as_os_str().as_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
        let connection = Connection::open_with_flags(format!("file:{escaped}?{parameter}"), flags).ok()?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).ok()?;
        connection.busy_timeout(BUSY_TIMEOUT).ok()?;
        Self::read(&connection).ok()
    }

    /// Refuses a file that is another program's, or that of a later release.
    pub fn check(&self) -> Result<(), OpenError> {
        // A later release may add tables, which it names like ours. Beside any other table, the version is not ours.
        let all_named_like_ours = self.foreign_tables.iter().all(|name| name.starts_with("caxton_"));
        if !self.has_our_table && !self.foreign_tables.is_empty() {
            Err(OpenError::ForeignTables(self.foreign_tables.clone()))
        } else if self.user_version > FORMAT && all_named_like_ours {
            Err(OpenError::NewerFormat(self.user_version))
        } else {
            Ok(())
        }
    }
}

fn has_sibling(path: &Path, suffix: &str) -> bool {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    Path::new(&name).exists()
}
